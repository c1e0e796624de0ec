"""The one search for a quantile, whatever computes the distribution function.

It is compiled into each caller, so that it can take that function as an argument.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from patro_sim._numerics.arrays import Array

type Cdf = Callable[[Any, int, float], tuple[float, float]]
"""(batch, index of a distribution, x) -> P(X ≤ x), and the density of its continuous part."""

_MOST_STEPS = 300  # half of them bisections, which is enough to reach neighbouring floats
_TRUSTED_STEPS = 8  # after these, every other step is a bisection
# Misses are in log odds, and so relative to the nearer tail's probability.
_TOLERANCE = 1e-12
_NEAR = 1e-5  # from here on, Newton's method is taken to square the miss
_ROUNDING = 4e-16  # of the distribution function


@numba.njit(inline="always")
def past_atoms(
    cdf: Cdf, batch: Any, i: int, level: float, atoms: Array, low: float, high: float
) -> tuple[float, float]:
    """Narrow the bracket to a point mass, or to a stretch with none. `atoms` are ascending."""
    first = 0
    stop = len(atoms)
    while first < stop:
        middle = (first + stop) // 2
        if cdf(batch, i, atoms[middle])[0] < level:
            first = middle + 1
            low = max(low, atoms[middle])
        else:
            stop = middle
            high = min(high, atoms[middle])
    if first < len(atoms) and cdf(batch, i, np.nextafter(high, -np.inf))[0] < level:
        low = high
    return low, high


@numba.njit(inline="always")
def solve(cdf: Cdf, batch: Any, i: int, level: float, low: float, high: float, x: float) -> float:
    """The least value in (low, high] at which `cdf` reaches the level, starting from `x`.

    This is Newton's method on the log odds of F, which are nearly straight in the bulk and in
    either tail. It bisects where a step would leave the bracket, or progress is slow.
    """
    last_miss = 0.0
    for step in range(_MOST_STEPS):
        if not low < x < high or (step > _TRUSTED_STEPS and step % 2):
            x = (low + high) / 2
            last_miss = 0.0
        if not low < x < high:
            x = high
            break
        below, density = cdf(batch, i, x)
        miss = np.log(below * (1 - level) / (level * (1 - below)))
        if abs(miss) < _TOLERANCE + _ROUNDING / (1 - level):
            break
        if below < level:
            low = x
        else:
            high = x
        x -= miss * below * (1 - below) / density
        # If miss = c·last_miss², the step just taken leaves c·miss².
        if low < x < high and abs(miss) < _NEAR and abs(miss) ** 3 < _TOLERANCE * last_miss**2:
            break
        last_miss = miss if np.isfinite(miss) else 0.0
    return x
