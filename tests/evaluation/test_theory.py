import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import patro_sim
from patro_sim._evaluation.theory import derivatives
from patro_sim._evaluation.theory.assumptions import check_theory
from patro_sim._scenario.loading import load
from patro_sim._study.study import Study
from tests.cases import scenario


def theory(kind, n=10):
    return json.loads(patro_sim.solve(scenario(payoff=kind, n=n))["theory"].item())


@pytest.mark.parametrize(
    ("kind", "broken", "relation"),
    [
        ("newsvendor", [], "substitutes"),
        ("service", ["iv"], "complements"),
        ("linear_pricing", [], "independent"),
        ("loglinear_pricing", ["i", "iv"], "independent"),
    ],
)
def test_the_theory_is_checked_on_each_payoff(kind, broken, relation):
    found = theory(kind)
    assert [name for name, item in found["assumptions"].items() if not item["holds"]] == broken
    assert (found["relation"], found["algorithm"]["converged"]) == (relation, True)


class Kinked(patro_sim.Payoff):
    """A newsvendor who knows demand once the effect is known."""

    price: float = 10.0
    shortage: float = 15.0

    def expected_payoff(self, action, effect, sigma):
        excess = action - 10 - effect
        return (
            self.price * effect
            - 15 * np.maximum(excess, 0)
            - self.shortage * np.maximum(-excess, 0)
        )


class Capped(patro_sim.Payoff):
    def expected_payoff(self, action, effect, sigma):
        return np.minimum(effect, 1.5) - 0.1 * (action - effect) ** 2


class Well(patro_sim.Payoff):
    def expected_payoff(self, action, effect, sigma):
        return effect + np.exp(-((action - effect) ** 2))


def own_theory(payoff, scores=(0.0, 0.0)):
    document = {"experiment": {"n": 10, "sigma": 1.0}, "prior": scenario()["prior"]}
    study = Study.of(load(document, payoff=payoff).cells[0])
    return check_theory(study.problem, study.growth, study.firm_engine, np.array([scores]), 0.0)


@pytest.mark.parametrize("shortage", [15.0, 20.0])
def test_a_kink_breaks_smoothness_but_not_the_rise_of_the_best_value(shortage):
    found = own_theory(Kinked(shortage=shortage))
    assert [name for name, item in found["assumptions"].items() if not item["holds"]] == ["i"]
    assert np.isnan(list(found["first_order"].values())).all()


def test_a_best_value_that_levels_off_does_not_rise():
    assert not own_theory(Capped())["assumptions"]["iii"]["holds"]


def test_shifts_that_reach_past_a_well_break_concavity_and_miss_the_crossing():
    assert all(own_theory(Well())["assumptions"][name]["holds"] for name in ("ii", "v"))
    assert not own_theory(Well(), (0.0, 4.0))["assumptions"]["ii"]["holds"]
    assert not own_theory(Well(), (9.0, 0.0))["assumptions"]["v"]["holds"]


def test_first_order_shifts_match_their_formulas():
    found, z = theory("newsvendor", 2000), stats.norm.ppf(1 / 6)
    half = found["posterior_variance"] / 2
    shifts = [found["first_order"][name] for name in ("delta_r", "delta_o")]
    assert_allclose(shifts, [-3 * stats.norm.pdf(z) * half, z * half], rtol=1e-9)
    assert_allclose(shifts, [found["exact"][name] for name in ("delta_r", "delta_o")], rtol=1e-3)


@pytest.mark.parametrize("shortest", [1e-2, 1e-7])
def test_derivatives_match_their_formulas_however_short_the_first_step(shortest):
    problem = Study.of(load(scenario(payoff="service")).cells[0]).problem
    effect = np.array([-0.5, 0.0, 1.0])
    found = derivatives.differentiate(problem, effect, shortest, 0.05)
    size = 2 * problem.status_quo * np.exp(2 * effect)
    for name, sign in ("d20", -1), ("d01", 1), ("d02", 1), ("d12", 1):
        assert_allclose(getattr(found, name), sign * size, rtol=1e-6)
