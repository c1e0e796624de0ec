"""Seeded archives, and likelihoods and an optimiser that share no code with the product."""

import numpy as np
from scipy import optimize, special, stats

EFFECTS = {
    "rare": lambda rng, n: rng.normal(-1, 5, n) * (rng.random(n) < max(0.005, 2 / n)),
    "weak": lambda rng, n: rng.normal(0.1, 0.25, n),
    "none": lambda rng, n: np.zeros(n),
    "fat": lambda rng, n: 0.4 * rng.standard_t(1.5, n),
    "two modes": lambda rng, n: rng.choice([-2, 1.5], n) + rng.normal(0, 0.3, n),
}
ERRORS = {"even": 0.0, "uneven": 0.5, "very uneven": 1.7}


def archive(effects, errors, rows, seed):
    rng = np.random.default_rng([seed, rows])
    se = rng.lognormal(0, ERRORS[errors], rows)
    return EFFECTS[effects](rng, rows) + se * rng.standard_normal(rows), se


def log_normal(x, variance):
    return -(x**2 / variance + np.log(2 * np.pi * variance)) / 2


def log_likelihood(prior, d, se):
    if prior["dist"] == "Mixture":
        parts = [
            np.log(w) + log_normal(d - p.get("c", p.get("mu")), se**2 + p.get("sigma", 0) ** 2)
            for w, p in zip(prior["w"], prior["components"], strict=True)
        ]
        return np.logaddexp.reduce(parts).sum()
    x = d - prior["mu"]
    if prior["dist"] == "Normal":
        return log_normal(x, se**2 + prior["sigma"] ** 2).sum()
    # Both others are normals whose variance is drawn from one of SciPy's distributions.
    logs = 3 * np.sinh(np.linspace(-2.7, 3.9, 160))
    ratio = np.exp(logs)
    if prior["dist"] == "Laplace":
        weights, scale = stats.expon.logpdf(ratio, scale=2), prior["b"]
    else:
        half = prior["nu"] / 2
        weights, scale = stats.invgamma.logpdf(ratio, half, scale=half), prior["sigma"]
    weights += logs + np.log(np.hypot(3, logs) * 6.6 / 159)
    terms = weights + log_normal(x[:, None], se[:, None] ** 2 + scale**2 * ratio)
    return special.logsumexp(terms, axis=1).sum()


def table(family, mu, log_scale, shape=None):
    scale = np.exp(log_scale)
    if family == "Mixture":
        parts = [{"c": 0}, {"mu": mu, "sigma": scale}]
        return {"dist": family, "w": special.expit([shape, -shape]), "components": parts}
    nu = {"nu": np.exp(shape)} if family == "StudentT" else {}
    return {"dist": family, "mu": mu, "sigma": scale, "b": scale, **nu}


def best_log_likelihood(family, d, se, population=12):
    """By differential evolution."""
    bounds = [np.arcsinh([d.min(), d.max()]), (-10, np.log(np.ptp(d)))]
    bounds += {"StudentT": [np.log([0.5, 100])], "Mixture": [(-10, 12)]}.get(family, [])
    found = optimize.differential_evolution(
        lambda p: -log_likelihood(table(family, np.sinh(p[0]), *p[1:]), d, se),
        bounds,
        strategy="randtobest1bin",
        popsize=population,
        tol=0,
        atol=0.01,
        rng=0,
    )
    return -found.fun
