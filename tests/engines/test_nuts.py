import numpy as np
import pytest

import patro_sim
from patro_sim._engines.nuts.engine import Nuts
from patro_sim._scenario.loading import load
from patro_sim._study.study import Study
from tests.cases import NORMAL, SPIKE, STUDENT, UNEVEN, scenario, slow, summaries

pytestmark = pytest.mark.xdist_group("nuts")  # these share compiled models


@pytest.mark.parametrize(
    "tables",
    [
        {"prior": NORMAL},
        slow({"prior": STUDENT}),
        {"prior": SPIKE},
        slow({"prior": NORMAL | {"lower": 0.0, "upper": 1.0}, "heterogeneity": UNEVEN}),
    ],
    ids=["normal", "student", "mixture", "bounded and heterogeneous"],
)
def test_nuts_agrees_with_the_exact_engine_within_mcmc_error(tables):
    study, rng = Study.of(load(scenario(**tables)).cells[0]), np.random.default_rng(3)
    for d in -0.4, 1.2, 4.0:
        data = summaries(np.array([d]), np.array([2.5]) if study.mixes_curves else None)
        sampled, exact = study.infer(data, rng, "nuts"), study.infer(data)
        fit, point = sampled.true.diagnostics, np.array([0.5])
        error = 4 * np.hypot(exact.true.nodes.sd, 0.05) / np.sqrt(fit["fit_ess"])
        assert not fit["fit_flagged"]
        assert abs(sampled.true.nodes.mean - exact.true.nodes.mean) < error
        assert abs(sampled.true.cdf(point) - exact.true.cdf(point)) < 2 / np.sqrt(fit["fit_ess"])
        assert abs(sampled.scoring.bayes_action - exact.scoring.bayes_action) < 2 * error


def by_nuts(datasets):
    return scenario(simulation={"engine": "nuts", "datasets": datasets})


@pytest.mark.slow
def test_the_whole_comparison_runs_on_nuts_and_repeats():
    results, exact = patro_sim.run(by_nuts(104)), patro_sim.solve(scenario())
    assert results["engine"].item() == "nuts"
    assert (abs(results["regret"] - exact["regret"]) < 4 * results["regret_mcse"]).all()
    assert results["fit_r_hat"].count() == 104 and results["fit_ess"].min() > 400
    assert np.array_equal(patro_sim.run(by_nuts(8))["fit_ess"], results["fit_ess"][:, :8])


@pytest.mark.parametrize("every", [1, 3])
def test_a_failed_fit_is_counted_and_shown(cli, monkeypatch, every):
    calls, sample = iter(range(100)), Nuts.sample

    def sometimes(*arguments):
        if next(calls) % every == 0:
            raise RuntimeError("no valid starting point")
        return sample(*arguments)

    monkeypatch.setattr(Nuts, "sample", sometimes)
    settings = "--set", "simulation.engine=nuts", "--set", "simulation.datasets=12"
    (cell,) = cli.json("run", "newsvendor", "--no-report", *settings)["cells"]
    assert (cell["datasets"], cell["fits"]["failed"]) == (12, 12 // every)
    assert any(f"{12 // every} of 12 NUTS fits failed" in text for text in cell["warnings"])
