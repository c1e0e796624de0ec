"""Gauss rules: Legendre's, with its interpolating Chebyshev series, and a distribution's own."""

from dataclasses import dataclass
from functools import cache

import numba
import numpy as np
from numpy.polynomial import chebyshev, legendre

from patro_sim._numerics.arrays import Array

_EXHAUSTED = 1e-9  # a recurrence's norm, over the points' range, once there are no more points


@dataclass(frozen=True)
class GaussRule:
    """Gauss-Legendre on [-1, 1]. The matrices act on values at the nodes, from the right."""

    nodes: Array
    weights: Array
    to_series: Array
    to_antiderivative: Array

    def points(self, left: Array, right: Array) -> Array:
        """The nodes of each interval, on a new last axis."""
        return _stretched(self.nodes, left, right)

    def points_and_ends(self, left: Array, right: Array) -> Array:
        points = _stretched(np.concatenate([[-1.0], self.nodes, [1.0]]), left, right)
        points[:, 0] = left
        points[:, -1] = right
        return points

    def to_values_at(self, points: Array) -> Array:
        """The matrix that interpolates at other points of [-1, 1]."""
        return self.to_series @ chebyshev.chebvander(points, len(self.nodes) - 1).T


def _stretched(nodes: Array, left: Array, right: Array) -> Array:
    # As a matrix product, which is several times as fast as broadcasting over short rows.
    centre_and_half = np.stack([(left + right) / 2, (right - left) / 2], axis=-1)
    return centre_and_half @ np.array([np.ones(len(nodes)), nodes])


@cache
def gauss_rule(order: int) -> GaussRule:
    nodes, weights = legendre.leggauss(order)
    to_series = np.linalg.inv(chebyshev.chebvander(nodes, order - 1)).T.copy()
    return GaussRule(nodes, weights, to_series, chebyshev.chebint(to_series, lbnd=-1, axis=1))


@numba.njit(cache=True, inline="always")
def series_at(series: Array, row: int, point: float) -> tuple[float, float]:
    """One row's Chebyshev series and its slope, by Clenshaw's recurrence and its derivative."""
    last = before = last_slope = slope_before = 0.0
    for k in range(series.shape[1] - 1, 0, -1):
        last_slope, slope_before = 2 * last - slope_before + 2 * point * last_slope, last_slope
        last, before = series[row, k] - before + 2 * point * last, last
    return series[row, 0] + point * last - before, last + point * last_slope - slope_before


def gauss_rules_of(points: Array, weights: Array, starts: Array, order: int) -> tuple[Array, Array]:
    """The Gauss rule of each of many discrete distributions (Golub and Welsch, 1969).

    Distribution i owns rows starts[i]:starts[i + 1]. The recurrence of its orthonormal polynomials
    makes a tridiagonal Jacobi matrix, whose eigenvalues are the nodes.

    Returns the nodes, and a matrix whose row k is the k-th polynomial at the nodes times the root
    of their weights. So the weights, which sum to 1, are the squares of row 0.
    """
    starts = starts * points.shape[1]
    low = np.minimum.reduceat(points.ravel(), starts[:-1])[:, None]
    high = np.maximum.reduceat(points.ravel(), starts[:-1])[:, None]
    jacobi = _jacobi_matrices(points.ravel(), weights.ravel(), starts, order)
    nodes, vectors = np.linalg.eigh(jacobi)
    return np.clip(low + nodes, low, high), vectors


@numba.njit(cache=True, fastmath={"contract", "reassoc"})
def _jacobi_matrices(points: Array, weights: Array, starts: Array, order: int) -> Array:
    """By Stieltjes' procedure, measuring each distribution from its lowest point.

    With p_k the polynomials times √weight: b_(k+1)·p_(k+1) = (x − a_k)·p_k − b_k·p_(k−1).
    Where there are fewer points than the order, the nodes left over get no weight.
    """
    jacobi = np.zeros((len(starts) - 1, order, order))
    for i in range(len(jacobi)):
        x = points[starts[i] : starts[i + 1]]
        x = x - x.min()
        least_norm = _EXHAUSTED * x.max()
        mass = weights[starts[i] : starts[i + 1]]
        current = np.sqrt(mass / max(mass.sum(), 1e-300))
        before = np.zeros(len(x))
        norm = 0.0
        for k in range(order):
            centre = square = 0.0
            for j in range(len(x)):
                centre += x[j] * current[j] ** 2
            jacobi[i, k, k] = centre
            for j in range(len(x)):
                before[j] = (x[j] - centre) * current[j] - norm * before[j]
                square += before[j] ** 2
            norm = np.sqrt(square)
            if k + 1 == order or not norm > least_norm:
                break
            jacobi[i, k + 1, k] = norm
            for j in range(len(x)):
                before[j], current[j] = current[j], before[j] * (1 / norm)
    return jacobi
