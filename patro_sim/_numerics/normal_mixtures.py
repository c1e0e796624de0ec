"""Mixtures of normals, some of which may have no width: their quantiles and Gauss rules."""

import math
from dataclasses import dataclass
from functools import cached_property

import numba
import numpy as np
from scipy.special import ndtri

from patro_sim._numerics.arrays import Array
from patro_sim._numerics.gauss import gauss_rule, gauss_rules_of

_REACH = 9.0  # sd, past which a part lies wholly on one side
_RULE_PANELS = np.array([-14, -11, -8, -4, 0, 4, 8, 11, 14.0])  # sd
_MOST_PANELS = 300_000

type Tables = tuple[Array, Array, Array, Array, Array, Array]


@dataclass(frozen=True)
class NormalMixtures:
    """A batch of mixtures. Point masses are in ascending order; it is quickest if all parts are."""

    weights: Array  # (mixtures, parts)
    means: Array  # (mixtures, parts)
    sds: Array  # (parts,)

    @cached_property
    def _tables(self) -> Tables:
        before, top, foot = _survey(self.weights, self.means, self.sds)
        return self.weights, self.means, self.sds, before, top, foot

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        mean = np.einsum("ik,ik->i", self.weights, self.means)
        squares = (self.means - mean[:, None]) ** 2 + self.sds**2
        return mean, np.sqrt(np.einsum("ik,ik->i", self.weights, squares))

    def cdf(self, points: Array, strict: bool = False) -> Array:
        """P(X ≤ point), or P(X < point) if `strict`, at one point a mixture."""
        points = np.full(len(self.weights), points, dtype=float)
        return _cdfs(self._tables, np.nextafter(points, -np.inf) if strict else points)

    def quantile(self, level: Array | float) -> Array:
        """The least x with P(X ≤ x) ≥ level."""
        levels, (mean, sd) = np.full(len(self.weights), level, dtype=float), self._moments
        atoms = self.means[0, self.sds == 0]
        return _quantiles(self._tables, atoms, levels, mean + sd * ndtri(level))


@numba.njit(cache=True)
def _survey(weights: Array, means: Array, sds: Array) -> tuple[Array, Array, Array]:
    """By part: the weight before it, the top of all up to it, and the foot of all from it on."""
    count, parts = weights.shape
    before, top, foot = np.zeros((count, parts + 1)), np.empty_like(means), np.empty_like(means)
    for i in range(count):
        high, low = -np.inf, np.inf
        for k in range(parts):
            j = parts - 1 - k
            if weights[i, k] > 1e-20:
                high = max(high, means[i, k] + _REACH * sds[k])
            if weights[i, j] > 1e-20:
                low = min(low, means[i, j] - _REACH * sds[j])
            before[i, k + 1], top[i, k], foot[i, j] = before[i, k] + weights[i, k], high, low
    return before, top, foot


@numba.njit(cache=True, error_model="numpy")
def _cdf(tables: Tables, i: int, x: float) -> tuple[float, float, float]:
    """The distribution function at x, and the continuous parts' density and its slope."""
    weights, means, sds, before, top, foot = tables
    first, stop = 0, len(sds)
    while first < stop:
        middle = (first + stop) // 2
        first, stop = (middle + 1, stop) if top[i, middle] <= x else (first, middle)
    total, density, slope = before[i, first], 0.0, 0.0
    for k in range(first, len(sds)):
        if foot[i, k] > x:
            break
        distance, weight = x - means[i, k], weights[i, k]
        if distance >= _REACH * sds[k]:
            total += weight
        elif distance > -_REACH * sds[k] and weight > 1e-20:
            score = distance / sds[k]
            total += weight * math.erfc(-score / math.sqrt(2)) / 2
            height = weight * math.exp(-score * score / 2) / (math.sqrt(2 * math.pi) * sds[k])
            density, slope = density + height, slope - height * score / sds[k]
    return min(total, 1.0), density, slope


@numba.njit(cache=True)
def _cdfs(tables: Tables, points: Array) -> Array:
    return np.array([_cdf(tables, i, points[i])[0] for i in range(len(points))])


@numba.njit(cache=True, error_model="numpy")
def _quantiles(tables: Tables, atoms: Array, levels: Array, guesses: Array) -> Array:
    result = np.empty(len(levels))
    for i, level in enumerate(levels):
        low, high = np.nextafter(tables[5][i, 0], -np.inf), tables[4][i, -1]
        # Point masses are settled first, which leaves a smooth function to solve.
        first, stop = 0, len(atoms)
        while first < stop:
            middle = (first + stop) // 2
            if _cdf(tables, i, atoms[middle])[0] < level:
                first, low = middle + 1, max(low, atoms[middle])
            else:
                stop, high = middle, min(high, atoms[middle])
        if first < len(atoms) and _cdf(tables, i, np.nextafter(high, -np.inf))[0] < level:
            low = high
        x = guesses[i]
        for step in range(300):  # Halley's method, with bisections where it strays or stalls
            if not low < x < high or (step > 6 and step % 2):
                x = (low + high) / 2
            if not low < x < high:
                x = high
                break
            total, density, slope = _cdf(tables, i, x)
            miss = total - level
            if abs(miss) < 1e-13 * min(level, 1 - level) + 4e-16 * level:
                break
            low, high = (x, high) if miss < 0 else (low, x)
            x -= miss / (density - min(miss * slope / (2 * density), density / 2))
        result[i] = x
    return result


def gauss_cells(
    weights: Array, means: Array, sds: Array, edge: float, width: float, order: int
) -> tuple[Array, Array]:
    """One mixture's own Gauss rule on each cell that holds mass: nodes and log weights, by cell.

    Cells have the given width, hold their upper ends, and one ends at `edge`. Of a very wide
    mixture only those nearest its mean are covered.
    """
    wide, rule = sds > 0, gauss_rule(order)
    most = min(_MOST_PANELS // (2 * int(wide.sum()) + 1), 1000)
    ends = edge + width * (np.round((weights @ means - edge) / width) + np.arange(-most, most + 1))
    inside = ~wide & (ends[0] < means) & (means <= ends[-1])
    points, logs = [means[inside]], [np.log(weights[inside])]
    for weight, mean, sd in zip(weights[wide], means[wide], sds[wide], strict=True):
        own = np.clip(mean + sd * _RULE_PANELS, ends[0], ends[-1])
        edges = np.union1d(own, ends[slice(*np.searchsorted(ends, own[[0, -1]]))])
        nodes = rule.points(edges[:-1], edges[1:])
        volume = np.diff(edges)[:, None] * rule.weights * weight / (sd * np.sqrt(8 * np.pi))
        points.append(nodes.ravel())
        logs.append((np.log(volume + 1e-300) - ((nodes - mean) / sd) ** 2 / 2).ravel())
    place = np.concatenate(points)
    if not len(place):
        return np.zeros((0, order)), np.zeros((0, order))
    cell = np.searchsorted(ends, place)
    by_cell = np.argsort(cell, kind="stable")
    place, log_mass = place[by_cell], np.concatenate(logs)[by_cell]
    _, starts, index = np.unique(cell[by_cell], return_index=True, return_inverse=True)
    total = np.logaddexp.reduceat(log_mass, starts)
    low, high = np.minimum.reduceat(place, starts), np.maximum.reduceat(place, starts)
    nodes, polynomials = gauss_rules_of(
        (place - low[index])[:, None],
        np.exp(log_mass - total[index])[:, None],
        np.append(starts, len(place)),
        order,
    )
    nodes = np.clip(low[:, None] + nodes, low[:, None], high[:, None])
    return nodes, total[:, None] + np.log(polynomials[:, 0] ** 2 + 1e-300)
