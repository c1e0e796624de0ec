"""Mixtures of normals, some of which may have no width: their quantiles and Gauss rules."""

import math
from dataclasses import dataclass
from functools import cached_property

import numba
import numpy as np
from scipy.special import ndtri

from patro_sim._numerics.arrays import Array
from patro_sim._numerics.gauss import gauss_rule, gauss_rules_of
from patro_sim._numerics.quantiles import past_atoms, solve

_REACH = 9.0  # sd, past which a part lies wholly on one side
_NO_WEIGHT = 1e-20
# In sd. They reach far, since a likelihood can move the mass well into a part's tail.
_RULE_PANELS = np.array([-14, -11, -8, -4, 0, 4, 8, 11, 14.0])
_MOST_PANELS = 300_000  # over all parts
_MOST_CELLS = 1000  # on each side of the mean

type _Batch = tuple[Array, Array, Array, Array, Array, Array]


@dataclass(frozen=True)
class NormalMixtures:
    """A batch of mixtures. Point masses are in ascending order; it is quickest if all parts are."""

    weights: Array  # (mixtures, parts)
    means: Array  # (mixtures, parts)
    sds: Array  # (parts,)

    @cached_property
    def _batch(self) -> _Batch:
        """With three running summaries, by which `_cdf` skips the parts that are not near x.

        They are the weight before each part, the top of all up to it, and the foot of all from it.
        """
        counts = self.weights > _NO_WEIGHT
        tops = np.where(counts, self.means + _REACH * self.sds, -np.inf)
        feet = np.where(counts, self.means - _REACH * self.sds, np.inf)
        before = np.cumulative_sum(self.weights, axis=1, include_initial=True)
        top = np.maximum.accumulate(tops, axis=1)
        foot = np.minimum.accumulate(feet[:, ::-1], axis=1)[:, ::-1].copy()
        return self.weights, self.means, self.sds, before, top, foot

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        mean = np.einsum("ik,ik->i", self.weights, self.means)
        squares = (self.means - mean[:, None]) ** 2 + self.sds**2
        return mean, np.sqrt(np.einsum("ik,ik->i", self.weights, squares))

    def cdf(self, points: Array, strict: bool = False) -> Array:
        """P(X ≤ point), or P(X < point) if `strict`, at one point a mixture."""
        points = np.full(len(self.weights), points, dtype=float)
        return _cdfs(self._batch, np.nextafter(points, -np.inf) if strict else points)

    def quantile(self, level: Array | float) -> Array:
        """The least x with P(X ≤ x) ≥ level."""
        levels = np.full(len(self.weights), level, dtype=float)
        mean, sd = self._moments
        atoms = self.means[0, self.sds == 0]
        return _quantiles(self._batch, atoms, levels, mean + sd * ndtri(level))


@numba.njit(cache=True, error_model="numpy")
def _cdf(batch: _Batch, i: int, x: float) -> tuple[float, float]:
    """Σ w·Φ((x − m)/s), and the continuous parts' density."""
    weights, means, sds, before, top, foot = batch
    first = np.searchsorted(top[i], x, side="right")
    below = before[i, first]
    density = 0.0
    for k in range(first, len(sds)):
        if foot[i, k] > x:
            break
        distance = x - means[i, k]
        if distance >= _REACH * sds[k]:
            below += weights[i, k]
        elif distance > -_REACH * sds[k] and weights[i, k] > _NO_WEIGHT:
            z_score = distance / sds[k]
            below += weights[i, k] * math.erfc(-z_score / math.sqrt(2)) / 2
            density += weights[i, k] * math.exp(-z_score * z_score / 2) / sds[k]
    return min(below, 1.0), density / math.sqrt(2 * math.pi)


@numba.njit(cache=True)
def _cdfs(batch: _Batch, points: Array) -> Array:
    return np.array([_cdf(batch, i, points[i])[0] for i in range(len(points))])


@numba.njit(cache=True, error_model="numpy")
def _quantiles(batch: _Batch, atoms: Array, levels: Array, guesses: Array) -> Array:
    top, foot = batch[4:]
    result = np.empty(len(levels))
    for i in range(len(levels)):
        lowest = np.nextafter(foot[i, 0], -np.inf)
        low, high = past_atoms(_cdf, batch, i, levels[i], atoms, lowest, top[i, -1])
        result[i] = solve(_cdf, batch, i, levels[i], low, high, guesses[i])
    return result


def gauss_cells(
    weights: Array, means: Array, sds: Array, edge: float, width: float, order: int
) -> tuple[Array, Array]:
    """One mixture's own Gauss rule on each cell that holds mass: nodes and log weights, by cell.

    Cells have the given width, hold their upper ends, and one ends at `edge`. Of a very wide
    mixture only those nearest its mean are covered.
    """
    most = min(_MOST_PANELS // (2 * int(np.count_nonzero(sds)) + 1), _MOST_CELLS)
    central = np.round((weights @ means - edge) / width)
    ends = edge + width * (central + np.arange(-most, most + 1))
    place, log_mass = _discretised(weights, means, sds, ends, order)
    if not len(place):
        return np.zeros((0, order)), np.zeros((0, order))
    cell = np.searchsorted(ends, place)
    _, starts, index = np.unique(cell, return_index=True, return_inverse=True)
    total = np.logaddexp.reduceat(log_mass, starts)
    share = np.exp(log_mass - total[index])
    starts = np.append(starts, len(place))
    nodes, polynomials = gauss_rules_of(place[:, None], share[:, None], starts, order)
    return nodes, total[:, None] + np.log(polynomials[:, 0] ** 2 + 1e-300)


def _discretised(
    weights: Array, means: Array, sds: Array, ends: Array, order: int
) -> tuple[Array, Array]:
    """Ascending places and log masses: the point masses, and Gauss panels that break at `ends`."""
    rule = gauss_rule(order)
    wide = sds > 0
    atoms = ~wide & (ends[0] < means) & (means <= ends[-1])
    points = [means[atoms]]
    logs = [np.log(weights[atoms])]
    for weight, mean, sd in zip(weights[wide], means[wide], sds[wide], strict=True):
        own = np.clip(mean + sd * _RULE_PANELS, ends[0], ends[-1])
        edges = np.union1d(own, ends[slice(*np.searchsorted(ends, own[[0, -1]]))])
        nodes = rule.points(edges[:-1], edges[1:])
        volume = np.diff(edges)[:, None] / 2 * rule.weights * weight / (sd * np.sqrt(2 * np.pi))
        points.append(nodes.ravel())
        logs.append((np.log(volume + 1e-300) - ((nodes - mean) / sd) ** 2 / 2).ravel())
    place = np.concatenate(points)
    ascending = np.argsort(place, kind="stable")
    return place[ascending], np.concatenate(logs)[ascending]
