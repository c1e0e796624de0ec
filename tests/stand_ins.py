"""Exact draws that stand in for a sampler, so that the checks can be tried thousands of times."""

import numpy as np
import xarray as xr
from scipy.signal import lfilter
from scipy.special import ndtr

from patro_sim._checks.agreement import agreement

CRIPPLED = {"tune": 3, "maxdepth": 1, "draws": 100}  # settings for NUTS


def chains(rng, shape, correlation=0.0):
    """Standard normal draws that are autocorrelated along the last axis."""
    steps = rng.normal(size=shape)
    steps[..., 1:] *= np.sqrt(1 - correlation**2)
    return lfilter([1], [1, -correlation], steps)


def _two_modes(x):
    return 0.8 * ndtr(x) + 0.2 * ndtr(x - 20)


# Case -> each chain's mode and mean log density, and the engine's distribution function.
_TOGETHER, _APART = [(0, 0)] * 4, [(0, 0), (0, 0), (20, -1.4), (20, -1.4)]
CHAINS_AND_ENGINES = {
    "sound": (_TOGETHER, ndtr),
    "two modes, and chains in both": (_APART, _two_modes),
    "two modes, and all chains in one": (_TOGETHER, _two_modes),
    "a chain in a mode of no weight": ([*_TOGETHER[:3], (20, -30)], ndtr),
    "mean 0.15 sd off": (_TOGETHER, lambda x: ndtr(x - 0.15)),
    "sd 25% too small": (_TOGETHER, lambda x: ndtr(x / 0.75)),
    "sd 3 times too large": (_TOGETHER, lambda x: ndtr(x / 3)),
    "the engine lacks a mode": (_APART, ndtr),
    "the engine misplaces a mode": (_APART, lambda x: 0.8 * ndtr(x) + 0.2 * ndtr(x - 20.5)),
}


def finding(rng, places, cdf, divergences=0):
    modes, heights = np.array(places, dtype=float).T[..., None]
    scores = chains(rng, (4, 1000), 0.4)
    grid = np.unique(np.quantile(modes + scores, np.linspace(0, 1, 41), axis=1))
    engine = xr.DataArray(cdf(grid), {"effect": grid})
    return agreement(modes + scores, heights - scores**2 / 2, divergences, engine).finding


def pits(rng, count, source):
    """Randomised ranks of true values in right posteriors, which `source` says how to hold."""
    truth = rng.normal(size=(count, 1))
    if source == "exact":
        return ndtr(truth[:, 0])
    if source == "correlated":  # 400 draws, worth 100
        draws, weight = chains(rng, (count, 400), 0.6), np.ones((count, 400))
    else:  # 256 draws from a proposal that is one sd off centre, worth about 140
        scores = rng.normal(size=(count, 256))
        draws = 1 + 1.2 * scores
        weight = np.exp((scores**2 - draws**2) / 2)
    below, size = (weight * (draws < truth)).sum(axis=1) / weight.sum(axis=1), draws.shape[1]
    return (size * below + rng.random(count)) / (size + 1)


def fitted(rng, outcomes, model, draws=4000):
    """ArviZ's groups for a conjugate fit of two equal arms."""
    replicated, density = _predictions(rng, outcomes, model, draws)
    by_draw = {"posterior_predictive": replicated, "log_likelihood": density}
    groups = {
        name: xr.Dataset({"outcome": (("chain", "draw", "unit"), v.reshape(4, -1, len(outcomes)))})
        for name, v in by_draw.items()
    }
    # ArviZ reads the posterior only for the efficiency of its draws, which are independent.
    groups["posterior"] = xr.Dataset({"any": (("chain", "draw"), rng.normal(size=(4, draws // 4)))})
    groups["observed_data"] = xr.Dataset({"outcome": ("unit", outcomes)})
    groups["constant_data"] = xr.Dataset(
        {"treated": ("unit", np.repeat([0, 1], len(outcomes) // 2))}
    )
    return xr.DataTree.from_dict(groups)


def _predictions(rng, outcomes, model, draws):
    """Replicates and log likelihoods, by draw and unit, from a conjugate fit of two equal arms."""
    arms = outcomes.reshape(2, -1)
    size, totals = arms.shape[1], arms.sum(axis=1)
    if model == "binary":
        rate = rng.beta(2 + totals, 8 + size - totals, (draws, 2)).repeat(size, axis=1)
        return 1.0 * (rng.random(rate.shape) < rate), np.log(np.where(outcomes, rate, 1 - rate))
    if model == "count":
        rate = rng.gamma(3 + totals, 1 / (1 + size), (draws, 2)).repeat(size, axis=1)
        return 1.0 * rng.poisson(rate), outcomes * np.log(rate) - rate
    sigma = np.ones((draws, 1))
    if model == "unknown sigma":
        sigma = np.sqrt(size * arms.var(axis=1).sum() / rng.chisquare(2 * size - 2, (draws, 1)))
    mean = (totals / size + sigma * rng.normal(size=(draws, 2)) / np.sqrt(size)).repeat(
        size, axis=1
    )
    density = -0.5 * ((outcomes - mean) / sigma) ** 2 - np.log(sigma)
    return mean + sigma * rng.normal(size=mean.shape), density


def sound_outcomes(rng, model, units):
    if model == "binary":
        return 1.0 * (rng.random(units) < rng.beta(2, 8, 2).repeat(units // 2))
    if model == "count":
        return 1.0 * rng.poisson(rng.gamma(3, 1, 2).repeat(units // 2))
    return rng.normal(size=units)


# Fault -> the model that is fitted, and 100 outcomes that it does not describe.
FAULTY_OUTCOMES = {
    "σ is 1.5 times that stated": ("normal", lambda rng: 1.5 * rng.normal(size=100)),
    "σ is 0.6 times that stated": ("normal", lambda rng: 0.6 * rng.normal(size=100)),
    "one outcome is 8σ out": ("normal", lambda rng: np.append(rng.normal(size=99), 8)),
    "log-normal outcomes, σ fitted": ("unknown sigma", lambda rng: rng.lognormal(size=100)),
    "counts have 2.5 times the variance": (
        "count",
        lambda rng: 1.0 * rng.negative_binomial(2, 0.4, 100),
    ),
}
