"""Weighted points, smoothed into a mixture of normals that keeps their mean and variance.

Cubic B-splines share each point among four overlapping bins, and a bin becomes the normal with its
mass, mean and variance. The density's relative error goes as a bin's width to the fourth.
"""

import numba
import numpy as np

from patro_sim._numerics.arrays import TINY, Array

_SPARE_BINS = 3
_LEAST_SD = 1e-6  # of the points' own


def as_normals(points: Array, weight: Array, place: Array) -> tuple[Array, Array, Array]:
    """Weights, means and sds by row and bin. `place` is each point's position, in bins."""
    weight = weight / weight.sum(axis=1, keepdims=True)
    first = np.floor(place.min())
    bins = int(place.max() - first) + 1 + _SPARE_BINS
    mass, mean, squares = _moments(points, weight, place - first, bins)
    sd = np.sqrt(squares / (mass + TINY))
    return mass, mean, np.maximum(sd, _LEAST_SD * np.vecdot(mass, sd)[:, None] + TINY)


@numba.njit(cache=True, error_model="numpy")
def _moments(points: Array, weight: Array, place: Array, bins: int) -> Array:
    """Each bin's mass, mean and sum of squares, by West's (1979) running updates."""
    found = np.zeros((3, len(points), bins))
    mass, mean, squares = found[0], found[1], found[2]
    for i, j in np.ndindex(points.shape):
        first = int(place[i, j])
        t = place[i, j] - first
        s = 1 - t
        shares = s * s * s, 4 + t * t * (3 * t - 6), 4 + s * s * (3 * s - 6), t * t * t
        for k in range(4):
            own = weight[i, j] * shares[k] / 6
            if own > 0:
                mass[i, first + k] += own
                distance = points[i, j] - mean[i, first + k]
                mean[i, first + k] += distance * own / mass[i, first + k]
                squares[i, first + k] += own * distance * (points[i, j] - mean[i, first + k])
    return np.maximum(found, np.array([0, -np.inf, 0]).reshape(3, 1, 1))
