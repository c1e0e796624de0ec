"""Regret on dense grids, from SciPy's distributions and the formulas of docs/method.md.

It shares no code with the package, and is good to about 1e-4 for mild scenarios.
"""

import numpy as np
from scipy.special import ndtr, ndtri


def economics(payoff, sigma):
    """G(u | τ) and u#(τ)."""
    p = payoff
    if p["kind"] == "newsvendor":
        under, over = p["underage_cost"], p["overage_cost"]

        def value(u, t):
            k = (u - p["mean_demand"] - t) / sigma
            left = np.exp(-k * k / 2) / np.sqrt(2 * np.pi) + k * ndtr(k)
            return p["price"] * (p["mean_demand"] + t) - sigma * (over * left + under * (left - k))

        return value, lambda t: p["mean_demand"] + t + sigma * ndtri(under / (under + over))
    if p["kind"] == "service":

        def rate(t):
            return np.exp(t - p["log_service_time"] - sigma**2 / 2)

        return (
            lambda u, t: p["price"] * u * rate(t) - p["capacity_cost"] * u**2,
            lambda t: p["price"] * rate(t) / (2 * p["capacity_cost"]),
        )
    if p["kind"] == "plain":
        return lambda u, t: p.get("value", 1) * t + 0 * u, lambda t: 0 * t
    a, b = p["market_potential"], p["price_sensitivity"]
    if p["kind"] == "linear_pricing":
        return lambda u, t: u * (1 + a + t - b * u), lambda t: (1 + a + t) / (2 * b)
    return lambda u, t: u * np.exp(a + t - b * u + sigma**2 / 2), lambda t: 0 * t + 1 / b


def discretise(distribution, lower=-np.inf, upper=np.inf, cells=1500):
    """Midpoints and exact masses of cells that are fine both in effect and in probability."""
    low, high = max(lower, distribution.ppf(1e-9)), min(upper, distribution.isf(1e-9))
    levels = np.linspace(*distribution.cdf([low, high]), cells // 3)
    edges = [*np.linspace(low, high, cells), *distribution.ppf(levels[1:-1]), np.clip(0, low, high)]
    edges = np.unique(edges)
    mass = np.diff(distribution.cdf(edges))
    return (edges[1:] + edges[:-1]) / 2, mass / mass.sum()


def regrets(effect, mass, payoff, n, sigma=1.0):
    """For equal arms and no rollout cost."""
    se, (value, best) = 2 * sigma / np.sqrt(n), economics(payoff, sigma)
    step = se / 49  # 1.96 se is not on an edge, so `significance` is left out
    ends = np.floor(min(effect.min(), 0) / step) - 400, np.ceil(max(effect.max(), 0) / step) + 400
    difference = step * (np.arange(*ends) + 0.5)
    joint = mass * np.exp(-0.5 * ((difference[:, None] - effect) / se) ** 2)
    joint *= step / se / np.sqrt(2 * np.pi)
    usual = value(best(0.0), 0.0)
    oracle = mass @ np.maximum(value(best(effect), effect) - usual, 0)
    mean = joint @ effect / joint.sum(axis=1)

    def gain(acted_on):
        return (joint * (value(best(acted_on)[:, None], effect) - usual)).sum(axis=1)

    def where_positive(margin, gains):
        share = np.clip(0.5 + margin / np.maximum(np.abs(np.gradient(margin)), 1e-300), 0, 1)
        return share @ gains

    low, high = mean - 3 * se, mean + 3 * se
    for _ in range(22):  # golden sections, over the effect to act on
        left, right = high - 0.618 * (high - low), low + 0.618 * (high - low)
        rises = gain(left) < gain(right)
        low, high = np.where(rises, left, low), np.where(rises, high, right)
    gains = {
        "bayes": np.maximum(gain((low + high) / 2), 0).sum(),
        "pto": where_positive(mean, gain(mean)),
        "naive": where_positive(difference, gain(difference)),
    }
    return {rule: n * (oracle - total) for rule, total in gains.items()}
