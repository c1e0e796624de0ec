"""Telling a covariate that is the outcome over again from one that predicts it well."""

import numpy as np

from patro_sim._numerics.arrays import Array
from patro_sim._spreadsheets.numbers import last_place

_SAMPLE = 20_000  # rows, which are ample
_FEWEST_VALUES = 8  # fewer may lie on a line by chance
_UNEXPLAINED = 0.01  # of the outcome's variance; coarser rounding than this proves nothing
_MANY_VALUES = 300  # the best predictor from before the test swaps some pair of so many


def copies_the_outcome(covariate: Array, outcome: Array) -> bool:
    """Whether one is linear in the other up to rounding, or they are in exactly the same order."""
    known = np.flatnonzero(~np.isnan(covariate))
    known = known[:: 1 + len(known) // _SAMPLE]
    x, y = covariate[known], outcome[known]
    distinct = min(len(np.unique(x)), len(np.unique(y)))
    if distinct < _FEWEST_VALUES:
        return False
    slope = np.cov(x, y)[0, 1] / x.var(ddof=1)
    residual = y - y.mean() - slope * (x - x.mean())
    # Each was rounded by at most half a step. The fitted line may be off by as much again.
    rounding = _step(y) + abs(slope) * _step(x)
    if residual.var() < _UNEXPLAINED * y.var() and np.abs(residual).max() <= rounding:
        return True
    in_order = y[np.lexsort((y, np.sign(slope) * x))]
    return distinct >= _MANY_VALUES and bool((np.diff(in_order) >= 0).all())


def _step(values: Array) -> float:
    """The last decimal place that the values use, or the precision of single floats."""
    return last_place(values) or float(np.finfo(np.float32).eps * np.abs(values).max())
