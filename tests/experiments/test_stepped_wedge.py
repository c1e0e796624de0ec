import numpy as np
import pytest

import patro_sim
from patro_sim._experiments.stepped_wedge import SteppedWedgeExperiment
from patro_sim._scenario.loading import load


def test_the_estimate_is_least_squares_with_two_sets_of_dummies():
    sales = np.random.default_rng(0).normal(size=(4, 5))
    live = np.arange(5) >= np.array([[4], [3], [2], [1]])
    design = np.c_[live.ravel(), np.eye(4).repeat(5, axis=0), np.tile(np.eye(5), (4, 1))[:, 1:]]
    slopes, (squares,), *_ = np.linalg.lstsq(design, sales.ravel())
    se = np.sqrt(squares / (20 - 9) * np.linalg.inv(design.T @ design)[0, 0])
    found = SteppedWedgeExperiment(n=4, weeks=5).estimate(sales)
    assert found == pytest.approx((slopes[0], se))


def test_a_plugin_may_still_call_its_own_experiment_a_stepped_wedge(tmp_path):
    plugin = tmp_path / "own.py"
    plugin.write_text(
        "import patro_sim\n"
        "class Own(patro_sim.Experiment):\n"
        "    kind = 'stepped_wedge'\n"
        "    steps: int = 3\n"
    )
    scenario = {"experiment": {"kind": "stepped_wedge", "n": 6, "steps": 2}}
    scenario |= {"payoff": {"kind": "plain"}}
    assert load(scenario, plugin=plugin).cells[0].experiment.steps == 2


@pytest.mark.slow
def test_the_bundled_scenario_passes_its_checks():
    results = patro_sim.solve("stepped_wedge", overrides={"simulation.datasets": 2000})
    assert not results["warnings"].item()
    assert (results["fit_finding"] == "agrees").sum() >= 10
