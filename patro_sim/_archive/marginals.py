"""The priors that can be fitted to an archive, each with its density of an observed effect.

These are closed forms for speed inside an optimiser; the tests hold them to the quadrature engine.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import digamma, erfcx, expit, gammaln, log_expit, log_ndtr

from patro_sim._numerics.arrays import Array

LEAST_NU, MOST_NU = 0.5, 100.0

type Real = Array | float


@dataclass(frozen=True)
class Candidate:
    """A family in location, scale and, if it has `shapes` to search over, one shape.

    `log_marginal(effect, se, location, scale, *shape)` gives each row's log density, followed by
    its derivatives in location, log scale and shape.
    """

    log_marginal: Callable[..., tuple[Array, ...]]
    table: Callable[..., dict[str, Any]]  # (location, scale, *shape) -> a [prior] table
    shapes: tuple[float, ...] = ()
    shape_bounds: tuple[float, float] = (0, 0)


def _normal(effect: Array, se: Array, location: Real, scale: Real) -> tuple[Array, ...]:
    x, variance = effect - location, se**2 + scale**2
    slope = x / variance
    log = -0.5 * (x * slope + np.log(2 * np.pi * variance))
    return log, slope, scale**2 * (slope**2 - 1 / variance)


def _student(
    effect: Array, se: Array, location: Real, scale: float, log_nu: float
) -> tuple[Array, ...]:
    """A Student-t is a normal with gamma precision; the trapezoid rule in its log is exact here."""
    shape, x = np.exp(log_nu) / 2, effect - location
    # Below `low` the normal is far wider than any row needs, or has no weight that could count.
    low = -np.log1p(np.max(x**2 + se**2) / scale**2) - 20 / (shape + 0.5) - 1
    low = max(low, -(25 + np.max((x / se) ** 2) / 2) / shape - 1)
    step = min(0.4, 0.6 / np.sqrt(shape))
    log_precision = step * np.arange(low // step, (np.log1p(25 / shape) + 0.5) / step)
    exponent = shape * (log_precision - np.exp(log_precision) + np.log(shape))
    log_weight = exponent - gammaln(shape) + np.log(step / np.sqrt(2 * np.pi))
    weight_slope = exponent + shape * (1 - digamma(shape))
    spread = scale**2 * np.exp(-log_precision)
    found = np.empty((4, len(x)))
    for start in range(0, len(x), 256):
        part = slice(start, start + 256)
        square = x[part] ** 2
        precision = 1 / (se[part, None] ** 2 + spread)
        terms = log_weight - 0.5 * square[:, None] * precision
        top = terms.max(axis=1)
        terms = np.exp(np.maximum(terms - top[:, None], -300)) * np.sqrt(precision)
        total, in_shape = terms.sum(axis=1), terms @ weight_slope
        terms *= precision
        in_scale = square * ((terms * precision) @ spread) - terms @ spread
        found[0, part] = top + np.log(total)
        found[1:, part] = np.array([x[part] * terms.sum(axis=1), in_scale, in_shape]) / total
    return tuple(found)


def _laplace(effect: Array, se: Array, location: Real, scale: float) -> tuple[Array, ...]:
    score, ratio = (effect - location) / se, se / scale

    def side(score: Array) -> Array:
        t = ratio - score
        with np.errstate(all="ignore"):  # each form is stable on its own side of zero
            near = np.log(erfcx(t / np.sqrt(2)) / 2) - score**2 / 2
            return np.where(t > 0, near, ratio * (ratio / 2 - score) + log_ndtr(-t))

    above, below = side(score), side(-score)
    both, lean = np.logaddexp(above, below), np.tanh((above - below) / 2)
    kink = np.sqrt(2 / np.pi) * np.exp(np.minimum(-(score**2) / 2 - both, 300))
    slopes = lean / scale, ratio * (lean * score + kink - ratio) - 1
    # Beside a far larger error those slopes cancel to round-off, and only the variance counts.
    narrow = ratio > 300 * (1 + np.abs(score))
    normal = _normal(effect, se, location, np.sqrt(2) * scale)[1:]
    return both - np.log(2 * scale), *np.where(narrow, normal, slopes)


def _mostly_null(
    effect: Array, se: Array, location: Real, scale: float, log_odds: float
) -> tuple[Array, ...]:
    real, in_location, in_scale = _normal(effect, se, location, scale)
    real = real + log_expit(-log_odds)
    log = np.logaddexp(log_expit(log_odds) + _normal(effect, se, 0, 0)[0], real)
    share = np.exp(real - log)
    return log, share * in_location, share * in_scale, expit(-log_odds) - share


def _mostly_null_table(location: float, scale: float, log_odds: float) -> dict[str, Any]:
    parts = [{"dist": "DiracDelta", "c": 0.0}, {"dist": "Normal", "mu": location, "sigma": scale}]
    return {"dist": "Mixture", "w": expit([log_odds, -log_odds]).tolist(), "components": parts}


CANDIDATES = {
    "Normal": Candidate(_normal, lambda mu, sigma: {"dist": "Normal", "mu": mu, "sigma": sigma}),
    "StudentT": Candidate(
        _student,
        lambda mu, sigma, log_nu: {
            "dist": "StudentT",
            "nu": float(np.exp(log_nu)),
            "mu": mu,
            "sigma": sigma,
        },
        shapes=(-0.6, 0.7, 3.0),
        shape_bounds=(np.log(LEAST_NU), np.log(MOST_NU)),
    ),
    "Laplace": Candidate(_laplace, lambda mu, b: {"dist": "Laplace", "mu": mu, "b": b}),
    "Mixture": Candidate(
        _mostly_null, _mostly_null_table, (-4, -2, -0.7, 0.5, 2, 3.5, 5, 7, 9, 11), (-25, 25)
    ),
}
