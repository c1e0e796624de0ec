"""Gauss rules, and the Chebyshev series that interpolates at their nodes."""

from dataclasses import dataclass
from functools import cache

import numba
import numpy as np
from numpy.polynomial import chebyshev, legendre

from patro_sim._numerics.arrays import Array


@dataclass(frozen=True)
class GaussRule:
    """Gauss-Legendre on [-1, 1]. The matrices act on values at the nodes, from the right."""

    nodes: Array
    weights: Array
    to_series: Array
    to_antiderivative: Array

    def points(self, left: Array, right: Array) -> Array:
        return ((left + right) / 2)[..., None] + ((right - left) / 2)[..., None] * self.nodes

    def to_values_at(self, points: Array) -> Array:
        return self.to_series @ chebyshev.chebvander(points, len(self.nodes) - 1).T


@cache
def gauss_rule(order: int) -> GaussRule:
    nodes, weights = legendre.leggauss(order)
    to_series = np.linalg.inv(chebyshev.chebvander(nodes, order - 1)).T.copy()
    return GaussRule(nodes, weights, to_series, chebyshev.chebint(to_series, lbnd=-1, axis=1))


@numba.njit(cache=True)
def series_at(series: Array, point: float) -> float:
    """A Chebyshev series at one point, by Clenshaw's recurrence."""
    last = before = 0.0
    for k in range(len(series) - 1, 0, -1):
        last, before = series[k] + 2 * point * last - before, last
    return series[0] + point * last - before


def gauss_rules_of(points: Array, weights: Array, starts: Array, order: int) -> tuple[Array, Array]:
    """The Gauss rule of each of many discrete distributions (Golub and Welsch).

    Distribution i owns rows starts[i]:starts[i + 1]. Returns its nodes, and a matrix whose
    row k is the k-th orthonormal polynomial at the nodes times the root of their weights.
    """
    jacobi = _jacobi_matrices(points.ravel(), weights.ravel(), starts * points.shape[1], order)
    nodes, vectors = np.linalg.eigh(jacobi)
    return nodes, vectors


@numba.njit(cache=True)
def _jacobi_matrices(points: Array, weights: Array, starts: Array, order: int) -> Array:
    jacobi = np.zeros((len(starts) - 1, order, order))
    before, current = np.zeros(len(points)), np.sqrt(weights)
    for i in range(len(starts) - 1):
        norm = 0.0
        for k in range(order):
            centre = 0.0
            for j in range(starts[i], starts[i + 1]):
                centre += points[j] * current[j] ** 2
            jacobi[i, k, k] = centre
            total = 0.0
            for j in range(starts[i], starts[i + 1]):
                following = (points[j] - centre) * current[j] - norm * before[j]
                before[j], current[j] = current[j], following
                total += following**2
            norm = np.sqrt(total)
            for j in range(starts[i], starts[i + 1]):
                current[j] /= norm + 1e-300
            if k + 1 < order:
                jacobi[i, k + 1, k] = norm
    return jacobi
