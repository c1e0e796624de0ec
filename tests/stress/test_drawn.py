"""Experiments whose datasets must be drawn, against twins whose datasets are integrated."""

import json
from pathlib import Path

import numpy as np
import pymc as pm
import pytest

import patro_sim
from patro_sim._scenario.loading import load
from patro_sim._stress.among import Budget
from patro_sim._stress.request import Request
from patro_sim._stress.worst import find_worst
from tests.cases import NORMAL, PAYOFFS, scenario

pytestmark = pytest.mark.filterwarnings("ignore::patro_sim.Caution")

STRAYS = {"contaminate": 0.2, "lower": -1, "upper": 2}
OWN = {"prior": NORMAL, "payoff": PAYOFFS["newsvendor"] | {"sigma": 1.0}}


class Paired(patro_sim.Experiment):
    """The paper's experiment with n = 4, but for a baseline that is nearly flat. No estimate."""

    def model(self, effect):
        return pm.Normal("y", pm.Normal("baseline", 0, 100) + effect * self.treated, 1)


def assert_near(found, name, expected, largest_error=0.03):
    error = found[f"{name}_mcse"].item()
    assert found[name].item() == pytest.approx(expected, abs=4 * error)
    assert 0 < error < largest_error * expected


@pytest.mark.slow
def test_a_users_experiment_has_the_worst_case_of_its_twin_within_its_error():
    twin = patro_sim.stress(scenario(n=4), rule="bayes", **STRAYS)
    found = patro_sim.stress(OWN, experiment=Paired(n=4), rule="bayes", **STRAYS, out="out")
    assert_near(found, "worst_gap", twin["worst_gap"].item())
    assert found["worst_place"] == pytest.approx(twin["worst_place"].item(), abs=0.1)
    assert not found["exact"] and "fresh ones" in Path("out/report.html").read_text()


@pytest.mark.slow
def test_a_users_experiment_is_hedged_as_its_twin_is():
    twin = patro_sim.hedge(scenario(n=4), **STRAYS)
    found = patro_sim.hedge(OWN, experiment=Paired(n=4), **STRAYS)
    for name in "unhedged_gap_to_bayes", "lower_bound":
        assert_near(found, name, twin[name].item())
    # The belief was fitted to drawn datasets; its true worst gap is that in the twin.
    believed = scenario(n=4, belief=json.loads(found["belief"].item()))
    true = patro_sim.stress(believed, rule="bayes", **STRAYS)["worst_gap"].item()
    assert_near(found, "gap_to_bayes", true)
    assert true < 1.1 * twin["gap_to_bayes"]


@pytest.mark.slow
def test_student_t_noise_with_many_degrees_of_freedom_is_hedged_as_normal_noise_is(cli):
    noise = "--set", "experiment.outcome=student_t", "--set", "experiment.nu=1000"
    strays = "--contaminate", 0.1, "--lower", -3, "--upper", 3
    found = cli.json("hedge", "newsvendor", *noise, *strays)
    for key, expected in ("unhedged_gap_to_bayes", 1.294), ("lower_bound", 0.3135):
        assert found[key] == pytest.approx(expected, abs=4 * found[f"{key}_mcse"])
        assert found[f"{key}_mcse"] < 0.03 * expected
    assert found["rules"]["patro"]["gap_to_bayes_mcse"] > 0


@pytest.mark.slow
def test_a_search_on_drawn_datasets_reports_the_true_gap_of_what_it_found():
    study = load(OWN, experiment=Paired(n=4))
    found = find_worst(study, Request("pto", "any"), lambda done: None, Budget(1, 10))
    solved = patro_sim.solve(scenario(json.loads(found["prior"].item()), n=4))
    true = solved["gap_to_bayes"].sel(rule="pto").item()
    assert_near(found, "worst_gap", true, largest_error=0.1)
    assert np.isfinite(found["own_gap"]) and true > found["own_gap"]


def test_a_rule_that_needs_an_estimate_is_refused_without_one():
    with pytest.raises(patro_sim.InputError, match="naive needs the experiment to define"):
        patro_sim.stress(OWN, experiment=Paired(n=4), rule="naive", **STRAYS)
