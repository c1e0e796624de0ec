import csv

import numpy as np
import pytest

import patro_sim
from patro_sim._evaluation.tuning.lineup import Lineup
from patro_sim._regret.scores import score_directly
from patro_sim._scenario.loading import load
from patro_sim._study.study import Study
from tests.cases import PAYOFFS, REFERENCE, SPIKE, STUDENT, UNEVEN, by_rule, scenario

PAPER = list(csv.DictReader((REFERENCE / "paper_table.csv").read_text().splitlines()))


@pytest.mark.parametrize("row", PAPER, ids=lambda row: f"row {row['row']}, n = {row['n']}")
def test_the_papers_table(row):
    keys = {
        key: float(value) for key, value in (pair.split("=") for pair in row["settings"].split())
    }
    prior = {"dist": "Normal", "mu": 0, "variance": float(row["prior_variance"])}
    results = patro_sim.solve(
        scenario(prior, PAYOFFS[row["kind"]] | keys, int(row["n"]), float(row["sigma"]))
    )
    found = {
        "exact_pct": by_rule(results, "improvement_over_pto_pct")["patro"],
        "delta_r_alone": by_rule(results, "delta_r")["rollout_only"],
        "delta_r_dual": by_rule(results, "delta_r")["patro"],
        "delta_o": by_rule(results, "delta_o")["patro"],
    }
    assert found == pytest.approx({name: float(row[name]) for name in found}, abs=1e-5)
    assert by_rule(results, "gap_to_bayes_pct")["patro"] < 1e-7


@pytest.mark.parametrize(
    "tables",
    [
        {},
        {"prior": STUDENT | {"upper": 3}},
        {"prior": SPIKE},
        {"heterogeneity": UNEVEN | {"upper": 3.0}},
    ],
    ids=str,
)
@pytest.mark.parametrize("kind", ["newsvendor", "service"])
def test_on_every_dataset_no_rule_expects_more_than_bayes(kind, tables):
    study, rng = Study.of(load(scenario(payoff=kind, **tables)).cells[0]), np.random.default_rng(4)
    data = study.world.draw_data(rng, study.world.draw_truth(rng, 300))
    scores, _ = score_directly(study, Lineup.of(study).entries, data)
    gains = np.where(scores.margin > 0, scores.gain, 0)
    assert (gains <= gains[:, :1] + 1e-10 * np.abs(gains).max()).all()


@pytest.mark.parametrize(
    "prior",
    [
        STUDENT,
        SPIKE,
        {"dist": "Laplace", "mu": 0.1, "b": 0.25},
        {"dist": "Moyal", "mu": -0.3, "sigma": 0.12},
        {"dist": "Gumbel", "mu": -1, "beta": 0.4},
    ],
    ids=lambda prior: prior["dist"],
)
@pytest.mark.parametrize("kind", ["loglinear_pricing", "plain"])
def test_with_a_fixed_action_patro_is_bayes_under_any_prior(kind, prior):
    assert by_rule(patro_sim.solve(scenario(prior, kind)), "gap_to_bayes_pct")["patro"] < 1e-6


def test_a_tiny_best_shift_is_still_found():
    payoff = PAYOFFS["loglinear_pricing"] | {"rollout_cost": 15.1}
    document = scenario({"dist": "Uniform", "lower": -0.298, "upper": 0.596}, payoff, 1590, 0.223)
    assert by_rule(patro_sim.solve(document), "gap_to_bayes_pct")["patro"] < 1e-6
