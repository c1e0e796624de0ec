"""Where a yes-or-no answer changes, for many brackets at once."""

from collections.abc import Callable

import numpy as np

from patro_sim._numerics.arrays import Array

_HALVINGS = 45


def first_true(holds: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """The point in each bracket where `holds`, false at `low` and true at `high`, turns true."""
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        past = holds(middle)
        low, high = np.where(past, low, middle), np.where(past, middle, high)
    return high


def rising_roots(
    miss: Callable[[Array, Array], Array], start: Array, lower: float, upper: float, within: float
) -> Array:
    """Roots of many rising functions whose slopes are near 1: secant steps, else bisections.

    `miss` takes points and the ascending indices of their functions. SciPy's `find_root` spends
    milliseconds on its own bookkeeping, which a search over priors would pay thousands of times.
    """
    roots, todo, x = start.copy(), np.arange(len(start)), start
    low, high, value, slope = lower + 0 * x, upper + 0 * x, miss(x, todo), 1 + 0 * x
    for step in range(200):
        going = (np.abs(value) > within) & (high - low > 1e-15 * (1 + np.abs(x)))
        if not going.any():
            break
        todo, x, low, high, value, slope = (a[going] for a in (todo, x, low, high, value, slope))
        low, high = np.where(value < 0, x, low), np.where(value < 0, high, x)
        with np.errstate(all="ignore"):
            trial = x - value / slope
            usable = (low < trial) & (trial < high) & (step < 8 or step % 2 == 1)
            roots[todo] = trial = np.where(usable, trial, (low + high) / 2)
            there = miss(trial, todo)
            x, value, slope = trial, there, (there - value) / (trial - x)
    return roots
