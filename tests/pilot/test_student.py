"""One posterior with a Student-t likelihood, against reference values and dense grids."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import optimize, stats

import patro_sim
from patro_sim import InputError
from patro_sim._models.student_estimate import StudentEstimate
from patro_sim._posteriors.base import Needs
from patro_sim._priors.prior import normal_prior
from tests.cases import FAULTS, NORMAL, REFERENCE, STUDENT, UNEVEN, scenario, summaries
from tests.pilot.helpers import PLAIN, figures, lines, under_t

EXPECTED = json.loads((REFERENCE / "pilots" / "expected.json").read_text())
PAIRS = "decide", FAULTS / "plain.toml", REFERENCE / "pilots" / "four_pairs.csv"
PAIRS += "--treatment=arm", "--outcome=sales", "--unit=store", "--stratum=pair"


@pytest.mark.parametrize("name", ["four_pairs", "four_pairs_with_covariate"])
def test_four_pairs(cli, name):
    found = cli.json(*PAIRS, *["--covariate=usual"] * name.endswith("covariate"))
    found |= {f"posterior_{key}": value for key, value in found["posterior"].items()}
    assert {key: found[key] for key in EXPECTED[name]} == pytest.approx(EXPECTED[name], rel=1e-6)
    assert found["se_cr1"] < 0.7 * found["se"] and found["warnings"] == []
    given = [f"--{key}={found[key]}" for key in ("effect", "se", "df")]
    assert cli.json(*PAIRS[:2], *given)["posterior"] == pytest.approx(found["posterior"])


def test_df_is_null_where_the_likelihood_is_normal(cli):
    assert cli.json("decide", "newsvendor", "--effect=1", "--se=0.6")["df"] is None


def test_the_likelihood_is_that_of_the_pymc_model():
    joint = StudentEstimate(normal_prior(0, 1), se=0.6, df=2.5)
    model = joint.conditioned(None, summaries(np.array([0.7])), None).model()
    effects = np.array([-40.0, 0.0, 0.9])
    expected = [
        float(pm.logp(model["difference"], 0.7).eval({model["effect"]: x})) for x in effects
    ]
    assert joint.likelihood(np.array([[0.7]]), Needs(), 1).at(effects)[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("effect", "se", "df"), [(1, 0.6, 1), (5, 0.2, 8), (9, 0.2, 40), (30, 0.2, 4e3)]
)
def test_a_conflict_with_the_prior_is_integrated_over_both_modes(effect, se, df):
    grid, weight = under_t(effect, se, df)
    result = patro_sim.decide(PLAIN, effect=effect, se=se, df=df)
    mean, sd = figures(result, "posterior_mean", "posterior_sd")
    assert (mean, sd**2) == pytest.approx((weight @ grid, weight @ (grid - mean) ** 2), rel=1e-6)


def test_every_rule_site_and_tipping_point_uses_the_one_posterior():
    sites = pd.DataFrame({"store": ["a"], "overage_cost": [1.0]})
    result = patro_sim.decide(scenario(), effect=1.2, se=0.6, df=3, sites=sites)
    grid, weight = under_t(1.2, 0.6, 3)
    action = result["action"].to_series()
    for order, ratio in (action["bayes"], 1 / 6), (float(result["site_action"][0]), 5 / 6):
        assert weight @ stats.norm.cdf(order, 10 + grid) == pytest.approx(ratio, rel=1e-5)
    acted_on = action - 10 - stats.norm.ppf(1 / 6)
    level = float(result["q_o"].sel(rule="patro"))
    assert acted_on["pto"] == pytest.approx(weight @ grid)
    assert weight[grid < acted_on["patro"]].sum() == pytest.approx(level, abs=2e-4)
    tipped = patro_sim.decide(scenario(), effect=float(result["tipping_effect"]), se=0.6, df=3)
    assert figures(tipped, "expected_gain")[0] == pytest.approx(0, abs=1e-4)
    assert "patro_normal" not in result["rule"]


def test_significance_is_the_t_test():
    critical = stats.t.ppf(0.975, 3)
    found = [patro_sim.decide(PLAIN, effect=k * critical, se=1, df=3) for k in (0.99, 1.01)]
    assert [bool(each["rollout"].sel(rule="significance")) for each in found] == [False, True]


def test_patro_is_tuned_under_the_t_likelihood():
    """For the service payoff, the best action level by brute force over estimates and effects."""
    result = patro_sim.decide(scenario(payoff="service"), effect=1, se=0.6, df=2)
    effect = np.linspace(-8, 10, 3001)
    x = np.linspace(-9, 9, 1201)
    joint = stats.t.pdf(0.6 * np.sinh(x)[:, None], 2, effect, 0.6) * stats.norm.pdf(effect)
    joint *= np.cosh(x)[:, None]
    cdf = (joint.cumsum(axis=1) - joint / 2) / joint.sum(axis=1, keepdims=True)

    def quantile(level):
        return np.array([np.interp(level, row, effect) for row in cdf])

    def loss(levels):
        rate = np.exp(quantile(levels[1]))
        gain = 2 * rate * (joint @ np.exp(effect)) - (rate**2 + 1) * joint.sum(axis=1)
        return -np.clip(0.5 + quantile(levels[0]) / 0.02, 0, 1) @ gain

    best = optimize.minimize(loss, [0.6, 0.6], method="Nelder-Mead").x
    tuned = [float(result[key].sel(rule="patro")) for key in ("q_r", "q_o")]
    assert tuned == pytest.approx(best, abs=5e-3)


def test_an_estimate_too_far_from_the_prior_to_be_believed_tips_the_other_way(cli):
    arguments = *PAIRS[:2], "--se=0.5", "--df=2", "--set=payoff.rollout_cost=60000"
    tipping = cli.json(*arguments, "--effect=9")["tipping_points"]["effect"]
    grid, weight = under_t(tipping, 0.5, 2)
    assert 2 < tipping < 9 and weight @ grid == pytest.approx(0.6, rel=1e-5)
    assert "put down to chance" in cli(*arguments, "--effect=9").stdout


def test_an_exponential_payoff_under_a_heavy_prior():
    """Its expectation is infinite, but with enough units only through absurd effects."""
    document = scenario(STUDENT, "service")
    result = patro_sim.decide(document, effect=0.8, se=0.3, df=60)
    for upper in 5, 12:
        bounded = patro_sim.decide(
            document, effect=0.8, se=0.3, df=60, overrides={"prior.upper": upper}
        )
        names = "action", "expected_gain", "expected_loss_hold"
        assert figures(result, *names) == pytest.approx(figures(bounded, *names), rel=1e-6)
    assert "standard errors from the estimate are left out" in result["notes"].item()
    with pytest.raises(InputError, match=r"infinite.*3 degrees of freedom.*Set prior\.upper"):
        patro_sim.decide(document, effect=0.8, se=0.3, df=3)
    grid, weight = under_t(0.8, 0.3, 3, stats.t(3, 0, 0.5))
    followed = patro_sim.decide(document, effect=0.8, se=0.3, df=3, overrides={"prior.upper": 3})
    rate = np.average(np.exp(grid[grid < 3] - 1.5), weights=weight[grid < 3])
    assert figures(followed, "action")[0] == pytest.approx(2 * rate, rel=1e-5)


@pytest.mark.parametrize(
    ("document", "df", "message"),
    [
        (PLAIN, 0.5, "df: must be at least 1"),
        (PLAIN, np.nan, "df: must be at least 1"),
        (PLAIN, "3", "df: must be a number"),
        (scenario(NORMAL, heterogeneity=UNEVEN), 3, r"--df does not combine with \[heterogeneity"),
    ],
)
def test_a_df_that_cannot_be_used_is_refused(document, df, message):
    with pytest.raises(InputError, match=message):
        patro_sim.decide(document, effect=1, se=0.7, df=df)


@pytest.mark.slow
def test_nuts_confirms_the_posterior_on_the_page():
    result = patro_sim.decide(PLAIN, effect=2.15, se=0.68, df=3, out="page.html")
    assert lines(result) == [] and "All checks passed" in Path("page.html").read_text()
