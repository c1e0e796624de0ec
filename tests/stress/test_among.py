import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import patro_sim
from patro_sim._report.stress import words as stress_words
from patro_sim._rules.registry import STANDARD
from patro_sim._scenario.loading import load
from patro_sim._stress.among import Budget, Search
from patro_sim._stress.classes import CLASSES, Candidate
from patro_sim._stress.request import Request
from patro_sim._stress.worst import find_worst
from patro_sim._study.study import Study
from tests import brute_force, mixtures
from tests.cases import NORMAL, PAYOFFS, REFERENCE, STUDENT, scenario, slow
from tests.own_payoffs import OwnNewsvendor
from tests.stress.witness import EXPECTED, SCENARIO, confirm

DELTA = {"dist": "DiracDelta", "c": 0.5}


class Cautious(patro_sim.Rule):
    k: float

    def decide(self, posterior, problem):
        rollout = posterior.mean - self.k * posterior.sd > problem.break_even
        return rollout, problem.best_action(posterior.mean)


def briefly(document, request, **keywords):
    return find_worst(load(document, **keywords), request, lambda done: None, Budget(1, 8))


def moments(prior):
    """Mean, variance and range, by SciPy."""
    rows = []
    for part in prior["components"]:
        if part["dist"] == "DiracDelta":
            rows.append((part["c"], 0, part["c"], part["c"]))
        else:
            ends = np.array([part.get("lower", -np.inf), part.get("upper", np.inf)])
            twin = stats.truncnorm(*(ends - part["mu"]) / part["sigma"], part["mu"], part["sigma"])
            rows.append((twin.mean(), twin.var(), *ends))
    means, variances, lows, highs = np.array(rows).T
    mean = np.dot(prior["w"], means)
    return mean, np.dot(prior["w"], variances + (means - mean) ** 2), lows.min(), highs.max()


@pytest.mark.slow
@pytest.mark.parametrize(("among", "size"), [("bell", 2), ("any", 3)])
def test_the_reference_values_are_reached_with_few_components(cli, among, size):
    found = cli.json("stress", SCENARIO, "--among", among, "--out", "out")
    least = EXPECTED[among]["gap_to_bayes_at_least"]
    assert found["gap_to_bayes"] >= least and len(found["prior"]["w"]) == size
    assert (found["exact"], found["warnings"]) == (False, [])
    assert min(found["starts"]) > 0.95 * least
    assert "lower bound" in Path("out/report.html").read_text()
    mean, variance, *_ = moments(found["prior"])
    assert abs(mean) < 1e-12 and variance <= 1
    confirm(cli, found, "out")
    # A gap would be overstated if better quantiles existed than the tuner found.
    best = mixtures.Mixture.of(scenario(found["prior"])).best()
    rounding = 37.5 * (2 / 10**0.5 / 25) ** 2 / 12  # it acts on effects rounded to se / 25
    assert -1e-4 * least < best["patro"] - found["rules"]["patro"]["regret"] < rounding


@pytest.mark.parametrize("among", CLASSES)
@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (-0.5, 4)])
@settings(max_examples=25)
@given(st.lists(st.floats(-8, 8), min_size=7, max_size=7))
def test_every_vector_gives_a_member_of_the_class(among, bounds, numbers):
    priors = CLASSES[among](Study.of(load(scenario()).cells[0]), 0.3, 0.2, *bounds)
    candidate = priors.decode(np.array(numbers[among == "any" :]))
    mean, variance, low, high = moments(priors.table(candidate))
    assert mean == pytest.approx(0.3, abs=1e-9) and variance <= 0.2 * (1 + 1e-9)
    assert bounds[0] <= low and high <= bounds[1] and (candidate.weights > 0).all()


def test_a_search_repeats_for_a_seed_and_a_dense_grid_bears_it_out():
    request, document = Request("pto", "any", None, -2, 2), scenario(payoff="service")
    first, again, other = (
        briefly(document, request, overrides={"simulation.seed": seed}) for seed in (5, 5, 6)
    )
    assert first.identical(again) and first["prior"] != other["prior"]
    prior = json.loads(first["prior"].item())
    places = np.array([part["c"] for part in prior["components"]])
    regret = brute_force.regrets(places, np.array(prior["w"]), PAYOFFS["service"], 10)
    assert first["worst_gap"].item() == pytest.approx(regret["pto"] - regret["bayes"], rel=2e-3)
    assert first["worst_gap"] > first["own_gap"] and np.abs(places).max() <= 2


@pytest.mark.parametrize(
    ("name", "among"),
    [
        ("binary", "any"),
        slow("count", "bell"),
        slow("heterogeneous", "any"),
        slow("unknown_sigma", "bell"),
    ],
)
def test_other_experiments_are_searched_and_solve_bears_the_search_out(name, among):
    path = REFERENCE / "wrong_prior" / f"{name}.toml"
    found = briefly(path, Request("pto", among, None, -2, 2))
    assert "The search put" not in found["warnings"].item()
    assert found["worst_gap"] > found["own_gap"] > 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["count", "binary", "heterogeneous", "unknown_sigma"])
def test_the_datasets_that_the_starts_climb_on_give_nearly_the_true_gap(name):
    path = REFERENCE / "wrong_prior" / f"{name}.toml"
    study = Study.of(load(path).cells[0])
    bell = CLASSES["bell"](study, 0.0, 0.16, -np.inf, np.inf)
    candidate = Candidate(np.array([0.4, 0.6]), np.array([0.0, 0.5]))
    search = Search(bell, "naive", STANDARD["naive"], Budget(), bell.rough, 0)
    prior = {"prior": bell.table(candidate)}
    solved = patro_sim.solve(path, overrides=prior)
    true = solved["gap_to_bayes"].sel(rule="naive").item()
    assert search._judge(candidate, []).gap == pytest.approx(true, rel=0.05)


@pytest.mark.slow
def test_a_users_rule_is_tuned_to_each_prior():
    """With no action to set, the tuned rule can copy Bayes, and the fixed one cannot."""
    rules = {"tuned": Cautious(k="tune"), "fixed": Cautious(k=1)}
    document = scenario(payoff="loglinear_pricing")
    tuned, fixed = (briefly(document, Request(name), rules=rules) for name in rules)
    assert tuned["worst_gap_pct"] < 0.5 and fixed["worst_gap_pct"] > 50


@pytest.mark.slow
def test_a_users_payoff_has_the_worst_case_of_its_built_in_twin():
    found = patro_sim.stress(scenario(), among="any", payoff=OwnNewsvendor())
    assert found["worst_gap"] > 0.98 * EXPECTED["any"]["gap_to_bayes_at_least"]


@pytest.mark.parametrize("among", CLASSES)
def test_a_rule_that_is_bayes_is_said_to_be(among):
    found = briefly(scenario(payoff="plain", belief=STUDENT), Request(among=among))
    assert "prior under which PATRO differs" in stress_words.verdict(found)
    assert moments(json.loads(found["prior"].item()))[:2] == pytest.approx((0, 1))
    assert found["warnings"].item().startswith("[belief] is left out")


@pytest.mark.parametrize(
    ("document", "keywords", "message"),
    [
        (scenario(), {"contaminate": 10, "lower": 0, "upper": 1}, "between 0 and 1.*write 0.1"),
        (scenario(), {"contaminate": 0, "lower": 0, "upper": 1}, "between 0 and 1"),
        (scenario(), {"contaminate": np.nan, "lower": 0, "upper": 1}, "must be a number"),
        (scenario(), {"contaminate": 0.1, "upper": 1}, "needs a finite --lower and --upper"),
        (scenario(), {"contaminate": 0.1, "among": "any"}, "either --contaminate"),
        (scenario(payoff="service"), {"contaminate": 0.1, "lower": 0, "upper": 900}, "extreme"),
        (scenario(), {"lower": 1, "upper": -1}, "must be below --upper"),
        (scenario(), {"lower": 1}, "either side of the prior's mean"),
        (scenario(), {"among": "bel"}, "Did you mean 'bell'"),
        (scenario(), {"rule": "patr"}, "not a known rule. Did you mean 'patro'"),
        (scenario(), {"rule": "bayes_true"}, "what gaps are measured from"),
        (scenario(DELTA), {}, "no variance"),
        (scenario(STUDENT | {"nu": 2}), {}, "no finite variance"),
        (scenario(payoff="service"), {"lower": -3}, "infinite in this class.*--upper"),
        (scenario(NORMAL, sweep={"experiment.n": [10, 20]}), {}, "stress needs one cell"),
    ],
)
def test_bad_requests_are_refused_by_name(document, keywords, message):
    with pytest.raises(patro_sim.InputError, match=message):
        patro_sim.stress(document, **keywords)
