"""The effect's scale, the gain's interval, and the currency."""

import numpy as np
import pytest
from scipy import stats

import patro_sim
from patro_sim._jobs.fingerprint import fingerprint
from patro_sim._jobs.jobs import Job
from patro_sim._scenario.loading import load
from tests.cases import FAULTS, NORMAL
from tests.faults.classes import expected_sales
from tests.pilot.helpers import PLAIN, decide, figures, lines, units

NEWSVENDOR = {"price": 10, "underage_cost": 25, "overage_cost": 5, "mean_demand": 80}
PRICING = {"market_potential": 9, "price_sensitivity": 0.5}
SPREAD = "gain_lower", "gain_upper", "gain_prob_loss"


class Multiplied(patro_sim.Payoff):
    """The built-in payoffs under `effect_scale`, written out for the general solver."""

    like: str
    on: str

    def expected_payoff(self, action, effect, sigma):
        ratio = np.exp(effect) if self.on == "log" else 1 + effect / 100
        if self.like == "linear_pricing":
            return action * (10 - 0.5 * action) * np.maximum(ratio, 1e-300)
        sold = expected_sales(action, 80 * ratio, sigma)
        return 10 * 80 * ratio - 5 * (action - sold) - 25 * (80 * ratio - sold)


@pytest.mark.parametrize(("on", "size"), [("log", 0.2), ("percent", 10)])
@pytest.mark.parametrize(
    ("like", "keys"), [("newsvendor", NEWSVENDOR), ("linear_pricing", PRICING)]
)
def test_an_effect_that_multiplies_demand_has_the_regret_of_the_general_solver(
    like, keys, on, size
):
    shared = {"sigma": 4, "rollout_units": 10, "rollout_cost": 30}
    scenario = {"experiment": {"n": 12, "sigma": size}, "prior": NORMAL | {"sigma": size}}
    built_in = patro_sim.solve(
        scenario | {"payoff": {"kind": like, "effect_scale": on} | keys | shared}
    )
    own = patro_sim.solve(scenario, payoff=Multiplied(like=like, on=on, **shared))
    for rule in "bayes", "patro", "pto":
        assert built_in["regret"].sel(rule=rule) == pytest.approx(
            own["regret"].sel(rule=rule), 1e-5
        )
    assert built_in["warnings"].item() == ""


def test_a_log_effect_has_its_reference_decision():
    keys = {"payoff.effect_scale": "log", "payoff.sigma": 10}
    found = patro_sim.decide(FAULTS / "newsvendor_log.toml", effect=0.03, se=0.01, overrides=keys)
    assert figures(found, "action", "expected_gain") == pytest.approx([93.208, 2393.5], rel=2e-5)
    assert lines(found) == []


def test_a_count_outcome_leads_to_the_log_scale():
    keys = {
        "experiment": {"outcome": "count", "baseline": NORMAL | {"mu": 4.6}},
        "payoff.sigma": 10,
    }
    counts = units(*np.random.default_rng(0).poisson([[100], [103]], (2, 50)))
    (warning,) = lines(decide(FAULTS / "newsvendor_log.toml", counts, overrides=keys))
    assert "add --set payoff.effect_scale=log. Then" in warning


@pytest.mark.parametrize(
    ("name", "keys", "warning"),
    [
        ("baseline_as_rate", {}, "its log odds is -2.197"),
        ("baseline_as_rate", {"experiment.baseline": -2.2}, None),
        ("baseline_as_rate", {"experiment.baseline": 0.4, "payoff.base_rate": 0.6}, None),
        ("newsvendor_percent", {}, 'Set payoff.effect_scale = "percent"'),
        ("newsvendor_percent", {"payoff.effect_scale": "percent"}, "set payoff.sigma = 250"),
        ("newsvendor_percent", {"payoff.mean_demand": 100}, None),
    ],
)
def test_a_scenario_whose_own_scales_differ(name, keys, warning):
    size = {"experiment.n": 40, "experiment.sigma": 5} if "percent" in name else {}
    (found,) = patro_sim.solve(FAULTS / f"{name}.toml", overrides=size | keys)["warnings"].values
    assert warning in found if warning else found == ""


def test_the_gain_of_a_plain_payoff_is_normal():
    found = patro_sim.decide(PLAIN, effect=0.5, se=1, overrides={"payoff.rollout_cost": 100})
    gain = stats.norm(1000 * 0.25 - 100, 1000 * 0.5**0.5)
    assert figures(found, *SPREAD) == pytest.approx([*gain.interval(0.95), gain.cdf(0)], 1e-6)


def test_no_effect_at_no_cost_is_no_loss():
    prior = {
        "dist": "Mixture",
        "w": [0.9, 0.1],
        "components": [{"dist": "DiracDelta", "c": 0}, NORMAL],
    }
    found = patro_sim.decide(PLAIN | {"prior": prior}, effect=1.5, se=1)
    slab = 0.1 * stats.norm.pdf(1.5, scale=2**0.5)
    share = slab / (slab + 0.9 * stats.norm.pdf(1.5))
    assert found["gain_prob_loss"] == pytest.approx(share * stats.norm.cdf(0, 0.75, 0.5**0.5))
    assert found["gain_lower"] == 0


def test_a_gain_that_falls_again_at_large_effects():
    payoff = {"kind": "newsvendor", "sigma": 2, "rollout_units": 1} | NEWSVENDOR
    found = patro_sim.decide({"prior": NORMAL | {"sigma": 20}, "payoff": payoff}, effect=15, se=10)
    effects = stats.norm.ppf((np.arange(400_000) + 0.5) / 400_000, 12, 80**0.5)

    def earned(order, demand):
        sold = expected_sales(order, demand, 2)
        return 10 * demand - 5 * (order - sold) - 25 * (demand - sold)

    gains = earned(*figures(found, "action"), 80 + effects) - earned(
        found["status_quo_action"].item(), 80
    )
    right = [*np.quantile(gains, [0.025, 0.975]), (gains < 0).mean()]
    assert figures(found, *SPREAD) == pytest.approx(right, rel=2e-4)


@pytest.mark.parametrize(
    "command",
    [
        "decide newsvendor --effect 1 --se 0.6",
        "solve plain --set experiment.n=10",
        "design plain --population 500",
        "stress plain --contaminate 0.1 --lower -1 --upper 1",
        "hedge plain --contaminate 0.1 --lower -1 --upper 1",
    ],
)
def test_the_currency_is_printed(cli, command):
    assert " EUR" in cli(*command.split(), "--set", "currency=EUR").stdout


def test_a_currency_leaves_a_stored_run_the_same_scenario():
    plain, priced = (load("newsvendor", keys).cells[0] for keys in ({}, {"currency": "€"}))
    assert fingerprint([Job(0, plain)]) == fingerprint([Job(0, priced)])
    with pytest.raises(patro_sim.InputError, match="currency: must be a short text"):
        load("newsvendor", {"currency": 3})


def test_a_chain_whose_tested_stores_remain(cli):
    command = "design", FAULTS / "small_chain.toml", "--population", 50, "--unit-cost", 300
    assert "--test-length" in cli.json(*command)["warnings"][0]
    found = cli.json(*command, "--test-length", 0.1)
    assert found["rules"]["bayes"]["n"] == 50 and found["warnings"] == []
    assert found["rules"]["bayes"]["expected_gain"] == pytest.approx(59990.1, abs=0.05)
    assert "from 0 to 1" in cli.refusal(*command, "--test-length", 4)
