"""Posteriors of several effects by weighing draws of their prior. It shares no code with us."""

import numpy as np
from scipy import stats

from tests.cases import NORMAL, SPIKE, STUDENT

UNIFORM = {"dist": "Uniform", "lower": -1.0, "upper": 0.5}
VARIANCE = {"dist": "InverseGamma", "alpha": 4.0, "beta": 1.0}
NEAR_ZERO = {"dist": "HalfNormal", "sigma": 0.1}
DRAWS = 2**19


def uniforms(count):
    return iter(stats.qmc.Sobol(count, rng=5).random(DRAWS).clip(1e-12, 1 - 1e-12).T)


def quantile(table, u):
    if table is SPIKE:
        return np.where(u < 0.8, 0, stats.norm.ppf(np.clip((u - 0.8) / 0.2, 1e-12, 1)))
    twins = [
        (NORMAL, stats.norm()),
        (UNIFORM, stats.uniform(-1, 1.5)),
        (NEAR_ZERO, stats.halfnorm(0, 0.1)),
    ]
    slow_twins = [(STUDENT, stats.t(3, 0, 0.5)), (VARIANCE, stats.invgamma(4))]
    for stated, twin in slow_twins:
        if table is stated:
            scores = np.linspace(-7.1, 7.1, 4001)
            return np.interp(stats.norm.ppf(u), scores, twin.ppf(stats.norm.cdf(scores)))
    return next((twin.ppf(u) for stated, twin in twins if table is stated), table)


def effects(prior, variance, count, u):
    """By effect and draw."""
    if variance is None:
        return np.array([quantile(prior, next(u)) for _ in range(count)])
    mean, sd = quantile(prior, next(u)), np.sqrt(quantile(variance, next(u)))
    return np.array([mean + sd * stats.norm.ppf(next(u)) for _ in range(count)])


def summaries(drawn, log_weight):
    """Each effect's mean, sd, chance of being positive, and chance of being the largest."""
    weight = np.exp(log_weight - log_weight.max())
    weight /= weight.sum()
    assert 1 / (weight @ weight) > 5000
    mean = drawn @ weight
    best = drawn == drawn.max(axis=0)
    sd = np.sqrt((drawn - mean[:, None]) ** 2 @ weight)
    return mean, sd, (drawn > 0) @ weight, best / best.sum(axis=0) @ weight
