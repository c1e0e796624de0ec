"""Variants under a payoff that learns a parameter which they share."""

import json

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import patro_sim
from patro_sim._engines.several.learned import three_points
from patro_sim._evaluation.single import at_full_resolution
from patro_sim._regret.scores import oracle_of
from patro_sim._scenario.loading import load
from patro_sim._study.study import Study
from tests.cases import NORMAL, PAYOFFS, SPIKE, by_rule, slow
from tests.learning.linear import COST, COST_SD, Bills, Margin
from tests.several.test_posteriors import ARMS, COLUMNS, LOGNORMAL, SDS, SIZES, of_normal_arms
from tests.several.weighing import VARIANCE, effects, uniforms

pytestmark = pytest.mark.filterwarnings("ignore::patro_sim.Caution")

NEWSVENDOR = PAYOFFS["newsvendor"] | {"rollout_units": 1}
CONVERSION = {"kind": "conversion", "base_rate": {"from": "base_rate"}, "rollout_units": 100}
BINARY = {"outcome": "binary", "baseline": {"dist": "Normal", "mu": -2.0, "sigma": 0.7}}
FRACTILE = stats.norm.ppf(1 / 6)


def document(experiment, payoff, variance, **variants):
    variants |= {} if variance is None else {"variance": variance}
    return {"experiment": experiment, "prior": SPIKE, "payoff": payoff, "variants": variants}


def profit(order, effect, sigma):
    """The price is 10 a unit of demand; a unit short costs 5, and one left over 25."""
    z = (order - 10 - effect) / sigma
    left_over = sigma * (stats.norm.pdf(z) + z * stats.norm.cdf(z))
    return 10 * (10 + effect) - 25 * left_over - 5 * (left_over - sigma * z)


def best_profit(effect, sigma):
    return profit(10 + effect + FRACTILE * sigma, effect, sigma)


def weights(logs):
    weight = np.exp(logs - logs.max())
    return weight / weight.sum()


def assert_decides(found, key, net, best, weight, tolerance=0.012):
    """`net` is at each variant's own action, and `best` at the oracle's."""
    assert_allclose(found["learned_mean"], key @ weight, rtol=tolerance / 4)
    assert_allclose(found["learned_sd"] ** 2, np.cov(key, aweights=weight, ddof=0), rtol=tolerance)
    oracle = best.max(axis=0).clip(0) @ weight
    assert_allclose(found["variant_expected_gain"], net @ weight, atol=tolerance * oracle)
    assert_allclose(found["expected_loss_hold"], oracle, rtol=tolerance)
    chosen = net[(net @ weight).argmax()]
    assert_allclose(found["gain_prob_loss"], (chosen < -1e-9) @ weight, atol=tolerance)
    assert_allclose((chosen < found["gain_upper"].item()) @ weight, 0.975, atol=tolerance / 2)


@pytest.mark.parametrize(("variance", "today"), [slow(None, None), (VARIANCE, 1.2)])
def test_the_orders_allow_for_a_shared_noise(variance, today):
    key = {"from": "sigma"} | ({"status_quo": today} if today else {})
    stated = document({"sigma": LOGNORMAL}, NEWSVENDOR | {"sigma": key}, variance)
    found = patro_sim.decide(stated, ARMS, control="none", **COLUMNS)
    u = uniforms(6)
    drawn, sigma = effects(SPIKE, variance, 3, u), np.exp(0.5 * stats.norm.ppf(next(u)))
    within = -(SIZES.sum() - 1) * np.log(sigma) - (SIZES - 1) @ SDS**2 / sigma**2 / 2
    weight = weights(of_normal_arms(drawn, sigma) + within)
    order = found["variant_action"].values[:, None]
    assert_allclose(stats.norm.cdf(order, 10 + drawn, sigma) @ weight, 1 / 6, atol=1e-3)
    before = best_profit(0, today or sigma)
    net, best = profit(order, drawn, sigma) - before, best_profit(drawn, sigma) - before
    assert_decides(found, sigma, net, best, weight)


@pytest.mark.slow
@pytest.mark.parametrize(("variance", "sign"), [(None, 1), (None, -1), (VARIANCE, 1)])
def test_the_gains_allow_for_a_shared_base_rate(variance, sign):
    events, size = np.array([3, 0, 8, 2]), np.array([30, 20, 30, 25])
    table = pd.DataFrame({"arm": ARMS["arm"], "n": size, "events": events})
    asked = {"treatment": "arm", "n": "n", "successes": "events", "lower_is_better": sign < 0}
    stated = document(BINARY, CONVERSION | {"rollout_cost": 1}, variance)
    found = patro_sim.decide(stated, table, control="none", **asked)
    u = uniforms(6)
    drawn, baseline = effects(SPIKE, variance, 3, u), stats.norm.ppf(next(u), -2, 0.7)
    rates = expit(baseline + sign * np.vstack([0 * baseline, drawn]))
    weight = weights(stats.binom.logpmf(events[:, None], size[:, None], rates).sum(axis=0))
    good = expit(sign * baseline)
    net = 100 * (expit(sign * baseline + drawn) - good) - 1
    assert_decides(found, good, net, net, weight)


class Fees(patro_sim.Experiment):
    """A treated unit's outcome is its effect less a fee, so the two are confounded."""

    def model(self, effect):
        fee = pm.Normal("fee", COST, COST_SD)
        pm.Deterministic("both", fee + effect)
        return pm.Normal("y", (effect - fee) * self.treated, 1)


@pytest.mark.slow
def test_a_users_variable_is_learned_with_all_the_effects():
    arm = np.array([0, 0, 1, 1, 1, 2, 2, 2])
    y = np.array([0.1, -0.4, 1.5, 0.3, 0.9, -0.6, 0.2, -1.0])
    stated = {"prior": NORMAL, "payoff": {"rollout_units": 1}}
    asked = {"treatment": "arm", "outcome": "y", "control": 0, "experiment": Fees()}
    table = pd.DataFrame({"arm": arm, "y": y})
    found = patro_sim.decide(
        stated, table, payoff=Margin(cost={"from": "fee", "status_quo": 0}), **asked
    )
    u = uniforms(3)
    drawn, fee = effects(NORMAL, None, 2, u), stats.norm.ppf(next(u), COST, COST_SD)
    weight = weights(stats.norm.logpdf(y[2:, None], (drawn - fee)[arm[2:] - 1]).sum(axis=0))
    assert_decides(found, fee, drawn - fee, drawn - fee, weight, tolerance=0.06)
    with pytest.raises(patro_sim.InputError, match="'both' depends on the effect"):
        patro_sim.decide(stated, table, payoff=Margin(cost={"from": "both"}), **asked)


class Never(patro_sim.Rule):
    def decide(self, posterior, problem):
        return np.zeros(len(posterior.mean), dtype=bool), problem.best_action(0)


def of_moved_noise(drawn, score):
    return best_profit(drawn, np.exp(0.5 * score)) - best_profit(0, 1.0)


def of_base_rate(drawn, score):
    return 100 * (expit(0.7 * score - 2 + drawn) - expit(0.7 * score - 2))


MOVED = NEWSVENDOR | {"sigma": {"from": "sigma", "status_quo": 1.0}}
A_COST = {"experiment": Bills(), "payoff": Margin(cost={"from": "cost", "status_quo": 0})}


@pytest.mark.slow
@pytest.mark.parametrize("variance", [None, 0.3])
@pytest.mark.parametrize(
    ("experiment", "payoff", "own", "best"),
    [
        ({"n": 12, "sigma": LOGNORMAL}, MOVED, {}, of_moved_noise),
        (BINARY | {"n": 120}, CONVERSION, {}, of_base_rate),
        ({"n": 12}, {"rollout_units": 1}, A_COST, lambda x, z: x - COST - COST_SD * z),
    ],
)
def test_never_rolling_out_loses_the_oracles_gain(experiment, payoff, own, best, variance):
    stated = document(experiment, payoff, variance, count=2) | {"simulation": {"datasets": 4000}}
    results = patro_sim.run(stated, rules={"never": Never()}, **own)
    u = uniforms(5)
    gains = best(effects(SPIKE, variance, 2, u), stats.norm.ppf(next(u))).max(axis=0).clip(0)
    error = by_rule(results, "regret_mcse")["never"]
    assert abs(by_rule(results)["never"] - gains.mean()) < 4 * error < 0.2 * gains.mean()
    states = {each["check"]: each["state"] for each in json.loads(results["checks"].item())}
    assert states["Regret at the true effect"] == states["Calibration"] == "pass"


def test_three_points_have_four_moments_in_common_with_many():
    rng = np.random.default_rng(1)
    values, shares = np.linspace(-3, 5, 40)[:, None], rng.dirichlet(np.ones(40), 50).T
    shares = shares * stats.skewnorm.pdf(values, rng.normal(0, 3, 50))
    sums = np.array([(shares * values**power).sum(axis=0) for power in range(5)])
    points, weight = three_points(sums)
    assert (weight > 0).all()
    assert_allclose([(weight * points**power).sum(axis=0) for power in range(5)], sums / sums[0])


@pytest.mark.parametrize("variance", [slow(None), 0.3])
@pytest.mark.parametrize(
    ("experiment", "payoff"),
    [({"n": 9, "sigma": LOGNORMAL}, MOVED), slow(BINARY | {"n": 60}, CONVERSION)],
)
def test_a_dataset_gains_as_much_in_a_batch_as_alone(experiment, payoff, variance):
    study = Study.of(load(document(experiment, payoff, variance, count=2)).cells[0])
    rng = np.random.default_rng(4)
    data = study.world.draw_data(rng, study.world.draw_truth(rng, 6))

    def gains(study, data):
        """By dataset: the Bayes rule's for each variant, and the oracle's."""
        inference = study.infer(data, rng)
        _, view = inference.belief
        return np.c_[view.gain(view.bayes_action).reshape(-1, 2), oracle_of(inference).gain]

    alone = np.vstack([gains(at_full_resolution(study), each[None]) for each in data])
    copies = gains(study, data.repeat(400, axis=0)).reshape(len(data), 400, -1)
    error = stats.sem(copies, axis=1)  # of whatever is drawn
    assert (abs(copies.mean(axis=1) - alone) < 0.005 * alone[:, -1].mean() + 4 * error).all()
