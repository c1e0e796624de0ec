from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, logit

import patro_sim
from patro_sim import InputError
from tests.cases import PAYOFFS, STUDENT, UNEVEN, by_rule, scenario
from tests.mixtures import Mixture


def test_test_and_roll(cli):
    found = cli.json("design", "plain", "--population", 100_000)
    bayes = found["rules"]["bayes"]
    assert (bayes["n"], round(bayes["expected_gain"]), round(bayes["error_rate"], 3)) == (
        2 * 2284,
        1536,
        0.1,
    )
    assert found["value_of_perfect_information"] == pytest.approx(1e5 * np.sqrt(0.0018 / 2 / np.pi))
    assert Path("reports/plain/design.png").read_bytes().startswith(b"\x89PNG")


def test_design_counts_the_tested_units_and_their_cost():
    """The service payoff in closed form, with the tested units at the status quo capacity."""
    prior = {"dist": "Normal", "mu": -0.1, "sigma": 0.3}
    plan = patro_sim.design(scenario(prior, "service"), population=3000, unit_cost=0.01).sel(
        rule="bayes"
    )
    n, unit = np.arange(2, 3000), 2 * np.exp(-3)
    treated = np.round(n / 2)
    v = 1 / (1 / 0.09 + 1 / (1 / treated + 1 / (n - treated)))
    mean, sd = -0.2 + v, 2 * np.sqrt(0.09 - v)  # of log E[exp(τ) | data]²
    rollout = np.exp(mean + sd**2 / 2) * stats.norm.cdf(mean / sd + sd) - stats.norm.cdf(mean / sd)
    gain = unit * ((3000 - n) * rollout + treated * 2 * np.expm1(-0.055)) - 0.01 * n
    assert (int(plan["n"]), float(plan["expected_gain"])) == (
        n[gain.argmax()],
        pytest.approx(gain.max()),
    )


def test_an_infinite_expected_gain_is_refused():
    with pytest.raises(InputError, match="expected gain is infinite"):
        patro_sim.design(scenario(STUDENT | {"nu": 1}, PAYOFFS["plain"]), population=1000)


@pytest.mark.slow
def test_under_heterogeneity_the_gain_is_that_of_a_full_solve_and_no_other_size_is_better():
    table, population = UNEVEN | {"affects_payoff": False}, 3000
    plan = patro_sim.design(scenario(heterogeneity=table), population=population)
    model = Mixture([(1, 0, 1)], PAYOFFS["newsvendor"], n=1)

    def solved(n):
        payoff = PAYOFFS["newsvendor"] | {"rollout_units": population - n}
        regret = by_rule(patro_sim.solve(scenario(payoff=payoff, n=n, heterogeneity=table)))
        return (population - n) * model.oracle + n / 2 * model.net(0, 0, 1), regret

    n = int(plan["n"].sel(rule="bayes"))
    oracle, regret = solved(n)
    for rule in plan["rule"].values[plan["n"].values == n]:
        found = oracle - float(plan["expected_gain"].sel(rule=rule))
        assert found == pytest.approx(regret[rule], rel=1e-4)
    for other in 2 * round(n * 0.47), 2 * round(n * 0.53):
        other_oracle, other_regret = solved(other)
        assert other_oracle - other_regret["bayes"] < oracle - regret["bayes"]


@pytest.mark.slow
def test_a_binary_test_is_sized_as_plain_enumeration_sizes_it():
    """With one unit left, no rollout could pay its cost; that size must not stop the search."""
    effects, weights, population = np.array([-0.6, 0.0, 0.8]), np.array([0.3, 0.4, 0.3]), 1500
    parts = [{"dist": "DiracDelta", "c": c} for c in effects.tolist()]
    document = {
        "experiment": {"outcome": "binary", "baseline": -1.0},
        "prior": {"dist": "Mixture", "w": weights.tolist(), "components": parts},
        "payoff": {"kind": "conversion", "value": 10, "base_rate": 0.25, "rollout_cost": 100},
    }
    plan = patro_sim.design(document, population=population).sel(rule="bayes")
    lift = 10 * (expit(logit(0.25) + effects) - 0.25)

    def gain(n):
        """The baseline is known, so only the treated arm tells anything."""
        treated = round(n / 2)
        joint = weights * stats.binom.pmf(
            np.arange(treated + 1)[:, None], treated, expit(effects - 1)
        )
        rollout = np.maximum(joint @ ((population - n) * lift - 100), 0).sum()
        return rollout + treated * weights @ lift

    assert float(plan["expected_gain"]) == pytest.approx(gain(int(plan["n"])), rel=1e-4)
    assert float(plan["expected_gain"]) > (1 - 2e-3) * max(map(gain, range(4, 600)))
    assert plan["warnings"].item() == ""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "warned"), [({}, True), ({"upper": 5.0}, False), ({"nu": 2}, False)]
)
def test_a_tail_that_drives_the_gain_is_the_only_warning(keys, warned):
    """Regret is tiny beside such a gain, though the prior is far from settling the decision."""
    prior = {"dist": "StudentT", "nu": 1.1, "mu": 0.0, "sigma": 0.1} | keys
    plan = patro_sim.design(scenario(prior, "plain", sigma=100.0), population=20_000_000)
    warnings = plan["warnings"].item().splitlines()
    assert len(warnings) == warned
    if warned:
        share = (1 + stats.t.isf(1e-3, 1.1) ** 2 / 1.1) ** -0.05
        assert f"make up {share:.0%} of the gain" in warnings[0]
