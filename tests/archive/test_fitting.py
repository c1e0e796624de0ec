import json
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import patro_sim
from patro_sim._archive.marginals import CANDIDATES
from patro_sim._evaluation.study import Study
from patro_sim._experiments.normal import Summaries
from patro_sim._scenario.loading import load
from tests.cases import scenario

COLUMNS = "--effect", "lift_pct", "--se", "lift_se_pct"


def test_the_asos_fits(cli, shared_data):
    pd.read_csv(shared_data / "asos_effects.csv").query("metric_id == 1").to_csv("asos.csv")
    found = cli.json("fit-prior", "asos", *COLUMNS)
    normal, student = found["fits"]["Normal"], found["fits"]["StudentT"]
    assert normal["prior"] == pytest.approx(
        {"dist": "Normal", "mu": 0.11026, "sigma": 0.61024}, abs=1e-5
    )
    expected = {"nu": 1.0276, "mu": 0.01985, "sigma": 0.10518}
    assert {key: student["prior"][key] for key in expected} == pytest.approx(expected, rel=3e-4)
    assert (normal["log_likelihood"], student["log_likelihood"]) == pytest.approx(
        (-99.2356, -63.0062), abs=1e-4
    )
    assert found["rows"] == 99 and "too small to tell" in found["warnings"][0]
    assert Path("reports/asos/prior_fit.png").read_bytes().startswith(b"\x89PNG")
    printed = cli("fit-prior", "asos", *COLUMNS).stdout
    assert (
        load(scenario() | tomllib.loads(printed[printed.index("[prior]") :])).cells[0].prior.dist
        == found["best"]
    )


def test_where_picks_rows_and_unusable_ones_are_counted():
    rng = np.random.default_rng(5)
    frame = pd.DataFrame(
        {
            "d": rng.laplace(1e-4, 3e-4, 4000) + rng.normal(0, 1e-4, 4000),
            "s": 1e-4,
            "metric": [1, 2] * 2000,
        }
    )
    frame.loc[[0, 2], "s"] = 0, np.nan
    frame.loc[frame["metric"] == 2, "d"] = 5
    result = patro_sim.fit_prior(frame, effect="d", se="s", where={"metric": 1})
    assert (result["rows"], result["rows_left_out"]) == (1998, 2)
    best = json.loads(result["prior"].values[0])
    assert best == pytest.approx(
        {"dist": "Laplace", "mu": 1e-4, "b": 3e-4}, abs=4 * 3e-4 / np.sqrt(1998)
    )


@pytest.mark.parametrize("name", CANDIDATES)
def test_each_marginal_is_the_quadrature_engines_evidence(name):
    candidate, d = CANDIDATES[name], np.array([-40, -1, 0.1, 3, 12])
    parameters = 0.2, 0.4, *candidate.shapes[:1]
    study = Study.of(load(scenario(candidate.table(*parameters), n=16)).cells[0])
    expected = study.fit(Summaries(d))[1].log_evidence
    np.testing.assert_allclose(
        candidate.log_marginal(d, np.full(5, 0.5), *parameters), expected, atol=1e-5
    )
