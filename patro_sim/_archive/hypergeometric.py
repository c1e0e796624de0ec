"""Fisher's noncentral hypergeometric likelihood of a log odds ratio, for counts of any size.

A table is (treated successes, treated failures, control successes, control failures). Given its
margins, it could only have been (a + k, b − k, c − k, d + k) for a whole number k, with

    P(k | τ) ∝ exp(k·τ) / ((a + k)!·(b − k)!·(c − k)!·(d + k)!)

The likelihood is P(0 | τ). Its log has the slope −E[k] and the curvature −Var[k].
"""

import numpy as np
from scipy.special import gammaln

from patro_sim._numerics.arrays import Array

_SIGNS = (1, -1, -1, 1)  # how each cell moves with k
# A smooth bell is summed to 1e-8 by every j-th term, if its sd spans 1.5 such steps. The sd then
# spans under 3 steps, so this many steps either side reach beyond 8 sd.
_STEPS_PER_SD = 1.5
_TERMS = np.arange(-24, 25)
_LARGE = 1e6  # above this count, a difference of two log factorials would lose over 1e-9


def log_likelihood(tables: Array, log_odds_ratio: Array) -> tuple[Array, Array, Array]:
    """The log likelihood, its slope and its curvature, for tables (rows, 4) at (rows, points)."""
    cells = tables.T[:, :, None]
    a, b, c, d = cells
    centre = _fitted_shift(a, b, c, d, log_odds_ratio)
    fitted = [np.maximum(cell + sign * centre, 0) for cell, sign in zip(cells, _SIGNS, strict=True)]
    with np.errstate(divide="ignore"):
        sd = sum(1 / count for count in fitted) ** -0.5
    step = np.maximum(np.floor(sd / _STEPS_PER_SD), 1)
    nearest = np.round(centre)
    offset = step[..., None] * _TERMS
    shift = nearest[..., None] + offset

    logs = shift * log_odds_ratio[..., None]
    for cell, sign in zip(cells, _SIGNS, strict=True):
        logs -= _log_factorial_ratio(cell[..., None], sign * shift)
    top = logs.max(axis=-1)
    terms = np.exp(logs - top[..., None])
    total = terms.sum(axis=-1)
    mean = (terms * offset).sum(axis=-1) / total
    variance = (terms * (offset - mean[..., None]) ** 2).sum(axis=-1) / total
    return -top - np.log(step * total), -(nearest + mean), -variance


def _fitted_shift(a: Array, b: Array, c: Array, d: Array, log_odds_ratio: Array) -> Array:
    """The k at which (a + k)(d + k) = e^τ·(b − k)(c − k). It is within 1 of the likeliest."""
    ratio = np.exp(log_odds_ratio)
    linear = a + d + ratio * (b + c)
    # The discriminant, as a sum of terms that cannot cancel.
    cross = (a + d) * (b + c) + 2 * (a * d + b * c)
    discriminant = (a - d) ** 2 + 2 * ratio * cross + (ratio * (b - c)) ** 2
    return 2 * (ratio * b * c - a * d) / (linear + np.sqrt(discriminant))


def _log_factorial_ratio(count: Array, change: Array) -> Array:
    """log((count + change)!/count!), which is infinite for an impossible, negative count."""
    before = count + 1
    after = np.maximum(before + change, 0)
    with np.errstate(all="ignore"):  # Stirling's series, with its large terms cancelled by hand
        series = (before - 0.5) * np.log1p(change / before) + change * (np.log(after) - 1)
        series += (1 / after - 1 / before) / 12
    return np.where(np.minimum(before, after) > _LARGE, series, gammaln(after) - gammaln(before))
