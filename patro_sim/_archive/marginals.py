"""The priors that can be fitted to an archive, each with its density of an observed effect.

These are closed forms for speed inside an optimiser; the tests hold them to the quadrature engine.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import erfcx, expit, log_ndtr, logsumexp

from patro_sim._numerics.arrays import Array

LEAST_NU, MOST_NU = 0.5, 100.0


@dataclass(frozen=True)
class Candidate:
    """A family in location, log scale and, if it has `shapes` to start from, one shape."""

    log_marginal: Callable[..., Array]  # (effect, se, location, scale, *shape)
    table: Callable[..., dict[str, Any]]  # (location, scale, *shape) -> a [prior] table
    shapes: tuple[float, ...] = ()
    shape_bounds: tuple[float, float] = (0, 0)


def _normal(x: Array, variance: Array) -> Array:
    return -0.5 * (x**2 / variance + np.log(2 * np.pi * variance))


def _student(effect: Array, se: Array, location: float, scale: float, log_nu: float) -> Array:
    """A Student-t is a normal with gamma precision; the trapezoid rule in its log is exact here."""
    shape, x = np.exp(log_nu) / 2, effect - location
    low = -np.log1p(np.max(x**2) / scale**2) - 20 / shape - 3
    grid = np.arange(low, np.log1p(40 / shape) + 1, min(0.4, 0.6 / np.sqrt(shape)))
    weights = shape * (grid - np.exp(grid))
    weights -= logsumexp(weights)
    pieces = []
    for part in np.array_split(np.arange(len(x)), 1 + len(x) // 2000):
        terms = _normal(x[part, None], se[part, None] ** 2 + scale**2 * np.exp(-grid)) + weights
        top = terms.max(axis=1)
        pieces.append(top + np.log(np.exp(terms - top[:, None]).sum(axis=1)))
    return np.concatenate(pieces)


def _laplace(effect: Array, se: Array, location: float, scale: float) -> Array:
    def side(score: Array) -> Array:
        ratio = se / scale
        t = ratio - score
        with np.errstate(all="ignore"):  # each form is stable on its own side of zero
            near = np.log(erfcx(t / np.sqrt(2)) / 2) - score**2 / 2
            return np.where(t > 0, near, ratio * (ratio / 2 - score) + log_ndtr(-t))

    score = (effect - location) / se
    return np.logaddexp(side(score), side(-score)) - np.log(2 * scale)


def _mostly_null(effect: Array, se: Array, location: float, scale: float, odds: float) -> Array:
    null = np.log(expit(odds)) + _normal(effect, se**2)
    return np.logaddexp(null, np.log(expit(-odds)) + _normal(effect - location, se**2 + scale**2))


def _mostly_null_table(location: float, scale: float, odds: float) -> dict[str, Any]:
    share = min(max(round(float(expit(odds)), 6), 1e-6), 1 - 1e-6)
    parts = [{"dist": "DiracDelta", "c": 0.0}, {"dist": "Normal", "mu": location, "sigma": scale}]
    return {"dist": "Mixture", "w": [share, round(1 - share, 6)], "components": parts}


CANDIDATES = {
    "Normal": Candidate(
        lambda effect, se, location, scale: _normal(effect - location, se**2 + scale**2),
        lambda mu, sigma: {"dist": "Normal", "mu": mu, "sigma": sigma},
    ),
    "StudentT": Candidate(
        _student,
        lambda mu, sigma, log_nu: {
            "dist": "StudentT",
            "nu": float(np.exp(log_nu)),
            "mu": mu,
            "sigma": sigma,
        },
        shapes=(0.2, 2.0),
        shape_bounds=(np.log(LEAST_NU), np.log(MOST_NU)),
    ),
    "Laplace": Candidate(_laplace, lambda mu, b: {"dist": "Laplace", "mu": mu, "b": b}),
    "Mixture": Candidate(_mostly_null, _mostly_null_table, (-1.5, 0.5, 2.5), (-12, 12)),
}
