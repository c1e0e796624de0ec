"""Regret under an unknown variance, against plain sums that share no code with the package."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

import patro_sim
from patro_sim._design.gains import oracle_gain
from patro_sim._evaluation.solution import integrate_study
from patro_sim._numerics.arrays import NOISE_VARIANCE
from patro_sim._regret.scores import MEASURES
from patro_sim._scenario.loading import load
from patro_sim._study.study import Study
from tests import brute_force
from tests.cases import (
    NORMAL,
    PAYOFFS,
    SPIKE,
    STUDENT,
    UNEVEN,
    by_rule,
    mixture,
    scenario,
    slow,
    summaries,
)

SERVICE_SCALE = 2 * np.exp(-3)  # the payoff at the status quo


def cells(low, high, count):
    """Midpoints and masses of the inverse-gamma prior between two bounds."""
    edges = np.geomspace(low, high, count + 1)
    mass = np.diff(stats.invgamma.cdf(edges, 4, scale=6))
    return np.sqrt(edges[1:] * edges[:-1]), mass / mass.sum()


def sample_variances(variance, arm, step=0.02):
    """A column of values of s², and the mass of each given each variance."""
    s2, shape = np.exp(np.arange(-7, 6, step) + step / 2)[:, None], (arm - 1) / 2
    return s2, stats.gamma.pdf(s2, shape, scale=variance / shape) * s2 * step


@pytest.mark.parametrize("n", [slow(10), 160])
def test_service_with_a_bounded_unknown_variance(n):
    """Payoffs here grow by a hundred orders of magnitude across the far datasets."""
    table = UNEVEN | {"on": "effect_variance", "upper": 8.0, "affects_payoff": False}
    results = patro_sim.solve(scenario(payoff="service", n=n, heterogeneity=table))
    (free, mass), arm = cells(0.1, 8, 400), n // 2
    noise, d = (free + 2) / arm, np.linspace(-10, 16, 1301)[:, None]
    v, m = noise / (1 + noise), d / (1 + noise)
    given_d = mass * stats.norm.pdf(d, 0, np.sqrt(1 + noise)) * 0.02
    given_s2 = sample_variances(1 + free, arm)[1]
    density, rate = given_d @ given_s2.T, (given_d * np.exp(m + v / 2)) @ given_s2.T
    gain = np.maximum(rate**2 / (density + 1e-300) - density, 0).sum()
    oracle = np.exp(2) * stats.norm.cdf(2) - 0.5
    assert by_rule(results)["bayes"] == pytest.approx(n * SERVICE_SCALE * (oracle - gain), rel=2e-4)
    assert results["warnings"].item() == ""


@pytest.mark.slow
def test_a_regret_that_towers_at_the_largest_variance():
    """`naive` acts on exp(d), so the rare variances near the bound weigh heavily."""
    prior, table = STUDENT | {"upper": 3}, UNEVEN | {"upper": 30}
    results = patro_sim.solve(scenario(prior, "service", heterogeneity=table))
    effects, effect_mass = brute_force.discretise(stats.t(3, 0, 0.5), -30, 3, 3000)
    variance, mass = cells(1, 30, 400)
    s2, given_s2 = sample_variances(variance, 5, 0.04)
    shift, se = (np.maximum(s2, 1) - 1) / 2, np.sqrt((variance + 1) / 5)

    def regret(effect):
        def moment(k):  # of the rate that the rule acts on, where it rolls out
            ahead = effect - shift
            return np.exp(k * ahead + (k * se) ** 2 / 2) * ndtr(ahead / se + k * se)

        rate = np.exp(effect - (variance - 1) / 2)
        gain = (given_s2 * (2 * rate * moment(1) - moment(2) - moment(0))).sum(axis=0)
        return mass @ (np.maximum(rate**2 - 1, 0) - gain)

    expected = 10 * SERVICE_SCALE * effect_mass @ [regret(effect) for effect in effects]
    assert by_rule(results)["naive"] == pytest.approx(expected, rel=3e-4)


@pytest.mark.slow
def test_a_point_mass_a_wrong_belief_and_a_payoff_that_grows_with_the_variance():
    belief, table = SPIKE | {"w": [0.5, 0.5]}, UNEVEN | {"upper": 10}
    document = scenario(SPIKE, "loglinear_pricing", belief=belief, heterogeneity=table)
    document["payoff"] = document["payoff"] | {"rollout_cost": 20.0}
    results = patro_sim.solve(document)
    (variance, mass), step = cells(1, 10, 300), 0.004
    d, noise = np.arange(-10, 10, step)[:, None], (variance + 1) / 5
    given_s2 = sample_variances(variance, 5)[1].T * mass[:, None] * step
    null, other = stats.norm.pdf(d, 0, np.sqrt(noise)), stats.norm.pdf(d, 0, np.sqrt(1 + noise))
    mean, sd = d / (1 + noise), np.sqrt(noise / (1 + noise))
    usual, worth = 10 * np.exp(0.5) + 20, 10 * np.exp(variance / 2)

    def expect(share, if_null=1.0, otherwise=1.0):
        return (share * null * if_null + (1 - share) * other * otherwise) @ given_s2

    def gain(share):
        return expect(share, worth - usual, worth * np.exp(mean + sd**2 / 2) - usual)

    believed = expect(0.5)
    even = np.log(usual / 10) - expect(0.5, variance, variance) / believed / 2
    below = np.column_stack(
        [
            0.5 * (null * (t > 0) + other * ndtr((t - mean) / sd)) @ weights
            for t, weights in zip(even.T[..., None], given_s2.T, strict=True)
        ]
    )
    rolls_out = {
        "bayes_true": gain(0.8) > 0,
        "bayes": gain(0.5) > 0,
        "pto": expect(0.5, 0, mean) / believed > even,
        "patro": below / believed < by_rule(results, "q_r")["patro"],
    }
    k = np.log(worth / usual)
    spread = worth * np.exp(0.5) * ndtr(k + 1) - usual * ndtr(k)
    oracle = mass @ (0.8 * np.maximum(worth - usual, 0) + 0.2 * spread)
    expected = {rule: oracle - gain(0.8)[where].sum() for rule, where in rolls_out.items()}
    found = by_rule(results)
    assert {rule: found[rule] for rule in expected} == pytest.approx(expected, rel=3e-4)

    doubt, believed_gain = below / believed, gain(0.5)
    best = max(believed_gain[doubt < level].sum() for level in np.arange(0.7, 0.95, 0.002))
    assert best - believed_gain[rolls_out["patro"]].sum() < 3e-4 * found["patro"]


@pytest.mark.parametrize("width", [0, 0.01, 0.1])
def test_a_break_even_effect_that_crosses_a_spike(width):
    """The oracle's gain then has a corner in σ1, in the posterior and in the prior."""
    spike = NORMAL | {"mu": 1.5, "sigma": width} if width else {"dist": "DiracDelta", "c": 1.5}
    prior = {"dist": "Mixture", "w": [0.6, 0.4], "components": [spike, NORMAL]}
    payoff, table = PAYOFFS["newsvendor"] | {"price": 4.0}, UNEVEN | {"on": "effect_variance"}
    study = Study.of(load(scenario(prior, payoff, heterogeneity=table)).cells[0])
    free, mass = cells(0.05, 3000, 100_000)
    break_even = 30 * stats.norm.pdf(stats.norm.ppf(1 / 6)) * (np.sqrt(1 + free) - 1) / 4
    parts = [(0.6, 1.5, max(width, 1e-9) ** 2), (0.4, 0.0, 1.0)]

    def gain(mean, variance):
        k = (mean - break_even) / np.sqrt(variance)
        return 10 * 4 * np.sqrt(variance) * (k * ndtr(k) + stats.norm.pdf(k))

    before = sum(share * mass @ gain(mean, variance) for share, mean, variance in parts)
    assert oracle_gain(study) == pytest.approx(before, rel=1e-5)

    d, s2, noise, total, after = 1.8, 3.0, (free + 2) / 5, 0, 0
    for share, mean, variance in parts:
        joint = share * mass * stats.gamma.pdf(s2, 2, scale=(1 + free) / 2)
        joint *= stats.norm.pdf(d, mean, np.sqrt(variance + noise))
        pull = variance / (variance + noise)
        total += joint.sum()
        after += joint @ gain(mean + pull * (d - mean), pull * noise)
    inference = study.infer(summaries(np.array([d]), np.array([s2])))
    assert inference.scoring.oracle_gain[0] == pytest.approx(after / total, rel=1e-5)


def test_a_point_mass_is_not_lost_in_a_large_rough_table():
    """Break-even moves by many standard errors with s², and the point mass stays where it is."""
    n, place = 10_000, 1.5
    parts = [{"dist": "DiracDelta", "c": place}, NORMAL]
    prior = {"dist": "Mixture", "w": [0.6, 0.4], "components": parts}
    document = scenario(prior, "newsvendor", n=n, heterogeneity=UNEVEN)
    study = Study.of(load(document, {"payoff.price": 4}).cells[0])
    solution = integrate_study(replace(study, rough=True))

    # `naive` rolls out where d > τ*(s), and d and s² are independent given τ and σ1².
    variance, mass = cells(1, 200, 4000)
    shape = (n / 2 - 1) / 2
    noise = stats.gamma.ppf((np.arange(101) + 0.5) / 101, shape)[:, None] / shape
    break_even = study.problem.break_even({NOISE_VARIANCE: np.maximum(variance * noise, 1)})
    se = np.sqrt((variance + 1) / (n / 2))
    at_atom = ndtr((place - break_even) / se)
    mean, prior_variance = study.world.prior.parts[1].mean, study.world.prior.parts[1].sd ** 2
    elsewhere = ndtr((mean - break_even) / np.sqrt(se**2 + prior_variance))
    expected = (0.6 * at_atom + 0.4 * elsewhere).mean(axis=0) @ mass
    found = solution.measures[solution.lineup.names.index("naive"), MEASURES.index("rollout_rate")]
    assert found == pytest.approx(expected, abs=1e-3)


@pytest.mark.slow
def test_a_quantile_that_hops_between_point_masses_has_the_regret_of_a_plain_grid():
    weights, places, level = np.array([0.29, 0.46, 0.25]), np.array([-0.99, -0.23, 1.53]), 0.957
    heterogeneity = {"on": "effect_variance", "alpha": 4.0, "beta": 1.5, "upper": 2.0}
    document = scenario(
        mixture(weights, places, [0] * 3), "loglinear_pricing", heterogeneity=heterogeneity
    )
    rules = {"fixed": {"kind": "quantile", "q_r": level}}
    found = patro_sim.solve(document, rules=rules).sel(cell=0, rule="fixed")

    edges = np.geomspace(0.04, 2, 161)
    variance = 1 + np.sqrt(edges[1:] * edges[:-1])
    prior = np.diff(stats.invgamma(4, scale=1.5).cdf(edges))
    prior = weights[:, None] * prior / prior.sum()  # by effect and variance
    d, d_step = np.linspace(-5.5, 5.5, 701, retstep=True)
    log_s2, s2_step = np.linspace(-6, 3.5, 4000, retstep=True)
    s2 = np.exp(log_s2)[:, None]
    of_s2 = stats.gamma.pdf(s2, 2, scale=variance / 2) * s2 * s2_step
    of_d = stats.norm.pdf(d[:, None, None], places[:, None], np.sqrt((variance + 1) / 5)) * d_step

    def summed(values):
        """By d, s² and effect."""
        return np.einsum("sv,dev->dse", of_s2, of_d * prior * values, optimize=True)

    mass = summed(1)
    quantile = places[(mass.cumsum(axis=2) < level * mass.sum(axis=2, keepdims=True)).sum(axis=2)]
    break_even = (1 - summed(variance).sum(axis=2) / mass.sum(axis=2)) / 2
    net = 10 * (np.exp(places[:, None] + variance / 2) - np.exp(0.5))
    regret = (prior * np.maximum(net, 0)).sum() - summed(net)[quantile > break_even].sum()
    assert float(found["regret"]) == pytest.approx(regret, rel=5e-4)
