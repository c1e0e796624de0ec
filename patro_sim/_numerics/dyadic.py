"""Many integrals in a few dimensions by the trapezoid rule, on grids that share their nodes.

Each integrand's grid has the step 2⁻ᵏ along each axis, for a whole number k of its own, and is
filled outward from a few nodes for as long as the density is high. So it follows a ridge or a long
tail, and whatever is costly to find at a node can be found once for all the integrands.

For a normal density the rule's relative error along an axis is 2·exp(−2π²/κ) times a cosine, where
κ is minus the second difference of the log density (Trefethen and Weideman, 2014). The mean of that
over the nodes is the estimate of aliasing here. A step is halved until it is small.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import ceil

import numpy as np

from patro_sim._numerics.arrays import Array

type LogDensity = Callable[[Array, Array], Array]
"""(each node's integrand, its point) -> values by layer, node and column.

The first layer holds log densities. One integrand's columns share a grid that serves them all.
"""

MOST_INTEGRANDS = 2**14
_KEY_BITS = 48  # for a node's indices. Its integrand takes the higher bits of its key
_MOST_BITS = 24  # for one index
_REACH_BITS = 5  # so that at any step a grid reaches 16 from the origin
_MOST_HALVINGS = 3  # at once
_JUDGED_COLUMNS = 5  # at most, evenly spread, which decide whether to halve a step
_SLOWEST_FALL = 0.9  # from one node to the next, that is assumed past a grid's edge
_STEEPEST = 1e3  # stands in for the second difference at the edge of a support


@dataclass(frozen=True)
class Fineness:
    depth: float  # below its highest log density, past which a node's neighbours are left out
    aliasing: float  # that is allowed along each axis
    most_nodes: int  # for one integrand, past which its steps are not halved


@dataclass(frozen=True)
class Grids:
    """The nodes of all the integrands, as sorted keys."""

    halvings: Array  # by integrand and axis
    keys: Array

    @classmethod
    def at_origin(cls, count: int, axes: int) -> "Grids":
        empty = cls(np.zeros((count, axes), dtype=int), np.empty(0, dtype=int))
        return empty.holding(np.arange(count), np.zeros((count, axes), dtype=int))

    def holding(self, owner: Array, index: Array) -> "Grids":
        keys = (owner << _KEY_BITS) + (index + self.reach) @ self.strides
        return Grids(self.halvings, _distinct(keys))

    @property
    def bits(self) -> int:
        return min(_KEY_BITS // max(self.halvings.shape[1], 1), _MOST_BITS)

    @property
    def reach(self) -> int:
        return 2 ** (self.bits - 1)

    @property
    def strides(self) -> Array:
        return 2 ** (self.bits * np.arange(self.halvings.shape[1]))

    @cached_property
    def owner(self) -> Array:
        return self.keys >> _KEY_BITS

    @cached_property
    def index(self) -> Array:
        return self.keys[:, None] // self.strides % (2 * self.reach) - self.reach

    @property
    def points(self) -> Array:
        return np.ldexp(self.index, -self.halvings[self.owner])

    @cached_property
    def _starts(self) -> Array:
        return np.flatnonzero(np.diff(self.owner, prepend=-1))

    def find(self, keys: Array) -> tuple[Array, Array]:
        """The places of these keys, and whether they are there."""
        places = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return places, self.keys[places] == keys

    def reduce(self, operation: np.ufunc, values: Array, otherwise: float = 0.0) -> Array:
        """Over each integrand's nodes, which lie along the first axis."""
        result = np.full((len(self.halvings), *values.shape[1:]), otherwise)
        result[self.owner[self._starts]] = operation.reduceat(values, self._starts)
        return result

    def largest(self, values: Array) -> Array:
        """The place of each integrand's largest value."""
        values = np.nan_to_num(values, nan=-np.inf)
        (places,) = np.nonzero(values == self.reduce(np.maximum, values)[self.owner])
        return places[np.searchsorted(self.owner[places], np.arange(len(self.halvings)))]


@dataclass(frozen=True)
class Filled:
    """Grids with the values at their nodes."""

    grids: Grids
    values: Array
    inner: Array  # by node: whether its neighbours are on the grid too

    def sums(self, logs: Array) -> tuple[Array, Array]:
        """The log integrals of these log densities, and each node's share of them."""
        grids = self.grids
        with np.errstate(all="ignore"):
            top = grids.reduce(np.maximum, logs)
            shares = np.exp(logs - top[grids.owner])
            total = grids.reduce(np.add, shares)
            log_cell = -np.log(2) * grids.halvings.sum(axis=1, keepdims=True)
            return top + np.log(total) + log_cell, shares / total[grids.owner]

    def curvatures(self, logs: Array) -> Array:
        """κ by node, column and axis; 0 at the rim."""
        keys = self.grids.keys
        found = np.zeros((*logs.shape, len(self.grids.strides)))
        for axis, stride in enumerate(self.grids.strides):
            below, above = (np.searchsorted(keys, keys[self.inner] + s) for s in (-stride, stride))
            with np.errstate(invalid="ignore"):
                bend = 2 * logs[self.inner] - logs[below] - logs[above]
            found[self.inner, :, axis] = np.fmin(np.abs(bend), _STEEPEST)
        return found

    def aliasing(self, logs: Array) -> Array:
        """By integrand, column and axis."""
        shares = self.sums(logs)[1] * self.inner[:, None]
        with np.errstate(all="ignore"):
            local = 2 * np.exp(-2 * np.pi**2 / self.curvatures(logs))
            total = self.grids.reduce(np.add, shares[..., None] * local)
            return total / self.grids.reduce(np.add, shares)[..., None]

    def beyond(self, logs: Array) -> Array:
        """The share that lies past each grid, if the density goes on falling as it does there."""
        grids, shares = self.grids, self.sums(logs)[1]
        (rim,) = np.nonzero(~self.inner)
        past = np.zeros(logs.shape)
        for stride in np.append(grids.strides, -grids.strides):
            _, has_next = grids.find(grids.keys[rim] + stride)
            before, has_last = grids.find(grids.keys[rim] - stride)
            ends = has_last & ~has_next
            with np.errstate(all="ignore"):
                fall = np.fmin(np.exp(logs[rim[ends]] - logs[before[ends]]), _SLOWEST_FALL)
            past[rim[ends]] += shares[rim[ends]] * fall / (1 - fall)
        return grids.reduce(np.add, past)

    @property
    def seeds(self) -> Grids:
        """The nodes from which to fill the same grids with a similar density."""
        kept = self.inner.copy()
        kept[self.grids.largest(self.values[0].max(axis=1))] = True  # so that each has one
        return Grids(self.grids.halvings, self.grids.keys[kept])


def explore(log_density: LogDensity, seeds: Grids, fineness: Fineness) -> Filled:
    """Fill each grid, and halve its steps and fill it again for as long as that is needed."""
    finished = []
    while True:
        filled = _fill(log_density, seeds, fineness)
        grids = filled.grids
        more = _further_halvings(filled, fineness)
        again = more.any(axis=1)[grids.owner]
        finished.append((grids.keys[~again], filled.values[:, ~again], filled.inner[~again]))
        if not again.any():
            return _joined(grids.halvings, finished)
        kept = again & filled.inner
        owner = grids.owner[kept]
        seeds = Grids(grids.halvings + more, grids.keys).holding(
            owner, grids.index[kept] << more[owner]
        )


def _fill(log_density: LogDensity, seeds: Grids, fineness: Fineness) -> Filled:
    pieces = []
    new, known = seeds, seeds.keys
    top: Array | float = -np.inf
    count = np.zeros(len(seeds.halvings))
    while len(new.keys):
        values = log_density(new.owner, new.points)
        top = np.fmax(top, new.reduce(np.fmax, values[0], -np.inf))
        count += np.bincount(new.owner, minlength=len(count))
        inner = (values[0] > top[new.owner] - fineness.depth).any(axis=1)
        inner &= count[new.owner] < 2 * fineness.most_nodes
        inner &= (np.abs(new.points) < 2 ** (_REACH_BITS - 1) - 2).all(axis=1)
        pieces.append((new.keys, values, inner))
        beside = _distinct(new.keys[inner, None] + np.append(seeds.strides, -seeds.strides))
        places = np.searchsorted(known, beside)
        unknown = known[np.minimum(places, len(known) - 1)] != beside
        new = Grids(seeds.halvings, beside[unknown])
        known = np.insert(known, places[unknown], new.keys)
    return _joined(seeds.halvings, pieces)


def _further_halvings(filled: Filled, fineness: Fineness) -> Array:
    """By integrand and axis. The curvature at the peak says how many will do."""
    grids, logs = filled.grids, filled.values[0]
    coarse = (
        filled.aliasing(logs[:, :: ceil(logs.shape[1] / _JUDGED_COLUMNS)]).mean(axis=1)
        > fineness.aliasing
    )
    middle = logs[:, [logs.shape[1] // 2]]
    weighted = filled.sums(middle)[1] * filled.curvatures(middle)[:, 0]
    allowed = 2 * np.pi**2 / np.log(2 / fineness.aliasing)
    ratio = np.fmax(grids.reduce(np.add, weighted) / allowed, 2)
    more = coarse * np.minimum(np.ceil(np.log2(ratio) / 2), _MOST_HALVINGS).astype(int)
    more = np.minimum(more, grids.bits - _REACH_BITS - grids.halvings)
    affordable = np.bincount(grids.owner, minlength=len(more)) < fineness.most_nodes
    return more * affordable[:, None]


def _joined(halvings: Array, pieces: list[tuple[Array, Array, Array]]) -> Filled:
    keys, values, inner = zip(*pieces, strict=True)
    order = np.argsort(all_keys := np.concatenate(keys), kind="stable")
    grids = Grids(halvings, all_keys[order])
    return Filled(grids, np.concatenate(values, axis=1)[:, order], np.concatenate(inner)[order])


def _distinct(keys: Array) -> Array:
    keys = np.sort(keys, axis=None)
    return keys[np.diff(keys, prepend=-1) > 0]
