"""Quasi-random points, shifted at random so that their means are unbiased."""

from functools import lru_cache

import numpy as np

from patro_sim._numerics.arrays import Array

_OFF_THE_ENDS = 1e-12


@lru_cache(maxsize=8)
def _points(count: int, dimensions: int) -> Array:
    from scipy.stats import qmc  # late, since it is slow to import

    return qmc.Sobol(dimensions, rng=0).random(count)


def shifted_sobol(rng: np.random.Generator, sets: int, count: int, dimensions: int) -> Array:
    """By set, point and dimension. The sets are independent (Cranley and Patterson, 1976)."""
    points = (_points(count, dimensions) + rng.random((sets, 1, dimensions))) % 1
    return np.clip(points, _OFF_THE_ENDS, 1 - _OFF_THE_ENDS)
