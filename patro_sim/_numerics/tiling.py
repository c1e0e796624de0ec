"""Rectangles that tile a plane, each with a tensor Gauss grid, and integrals over regions.

A problem in one dimension is a tiling with a single node in y.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numba
import numpy as np

from patro_sim._numerics.arrays import Array
from patro_sim._numerics.gauss import GaussRule, gauss_rule, series_at

X, Y = 0, 1
_PIECES = 16  # a row is searched for sign changes in this many pieces


@dataclass(frozen=True)
class Tiling:
    """Values on a tiling are arrays of shape (tile, y node, x node, ...)."""

    bounds: Array  # (tile, axis, 2)
    rules: tuple[GaussRule, GaussRule]

    @classmethod
    def grid(cls, x_edges: Array, y_edges: Array, orders: tuple[int, int]) -> "Tiling":
        spans = [np.column_stack([edges[:-1], edges[1:]]) for edges in (x_edges, y_edges)]
        bounds = np.array([(x, y) for y in spans[Y] for x in spans[X]])
        return cls(bounds, (gauss_rule(orders[X]), gauss_rule(orders[Y])))

    def __len__(self) -> int:
        return len(self.bounds)

    def __getitem__(self, index: Array) -> "Tiling":
        return replace(self, bounds=self.bounds[index])

    def __add__(self, other: "Tiling") -> "Tiling":
        return replace(self, bounds=np.concatenate([self.bounds, other.bounds]))

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self), len(self.rules[Y].nodes), len(self.rules[X].nodes)

    @property
    def axes(self) -> tuple[int, ...]:
        return (X, Y) if self.shape[1] > 1 else (X,)

    @property
    def halves(self) -> Array:
        return (self.bounds[..., 1] - self.bounds[..., 0]) / 2

    def points(self) -> tuple[Array, Array]:
        """x and y of every node, flat."""
        x, y = (self.rules[a].points(self.bounds[:, a, 0], self.bounds[:, a, 1]) for a in (X, Y))
        x, y = np.broadcast_arrays(x[:, None, :], y[:, :, None])
        return x.ravel(), y.ravel()

    def weights(self) -> Array:
        unit = np.outer(self.rules[Y].weights, self.rules[X].weights)
        return self.halves.prod(axis=1)[:, None, None] * unit

    def halved(self, axis: Array) -> "Tiling":
        """Each tile cut in two across its own axis."""
        first, second, tile = self.bounds.copy(), self.bounds.copy(), np.arange(len(self))
        first[tile, axis, 1] = second[tile, axis, 0] = self.bounds[tile, axis].mean(axis=1)
        return replace(self, bounds=np.concatenate([first, second]))

    @staticmethod
    def transform(values: Array, along_x: Array, along_y: Array) -> Array:
        """Apply a matrix along each axis of the nodes."""
        result = np.moveaxis(np.tensordot(values, along_x, (2, 0)), -1, 2)
        return np.ascontiguousarray(np.moveaxis(np.tensordot(result, along_y, (1, 0)), -1, 1))

    def series(self, values: Array) -> Array:
        return self.transform(values, self.rules[X].to_series, self.rules[Y].to_series)

    def resampled(self, values: Array, x: Array, y: Array) -> Array:
        """The interpolants on another grid of [-1, 1]²."""
        return self.transform(values, self.rules[X].to_values_at(x), self.rules[Y].to_values_at(y))

    def roughness(self, values: Array, axis: int) -> Array:
        """The size of the last two series terms along an axis: a bound on interpolation error."""
        last = np.tensordot(values, self.rules[axis].to_series[:, -2:], (2 - axis, 0))
        return np.abs(last).sum(axis=-1).mean(axis=1)

    def steps(self, values: Array) -> Array:
        """On a line, how far each tile's interpolant is from its neighbour's, by tile and end.

        A jump between a tile's edge and its outermost node shows in nothing else. What the two
        tiles' own roughness can explain is left out.
        """
        order, steps = np.argsort(self.bounds[:, X, 0]), np.zeros((len(self), 2, *values.shape[3:]))
        ends = self.resampled(values, np.array([-1.0, 1]), np.zeros(1))[order, 0]
        rough = self.roughness(values, X)[order]
        apart = np.maximum(np.abs(ends[:-1, 1] - ends[1:, 0]) - 10 * (rough[:-1] + rough[1:]), 0)
        steps[order[:-1], 1] = steps[order[1:], 0] = apart
        return steps

    def coarsened(self, values: Array) -> Array:
        """The values of interpolants of lower degree, to compare with."""
        matrices = []
        for rule, dropped in zip(self.rules, (2, len(self.axes) - 1), strict=True):
            kept = len(rule.nodes) - dropped
            matrices.append(rule.to_series[:, :kept] @ np.linalg.inv(rule.to_series)[:kept])
        return self.transform(values, *matrices)

    def bands(self) -> tuple[Array, Array, Array]:
        """Edges of the bands that all tiles' y edges make; then each (tile, band) that meets."""
        edges = np.unique(self.bounds[:, Y])
        low, high = self.bounds[:, Y, :1], self.bounds[:, Y, 1:]
        tile, band = np.nonzero((low <= edges[:-1]) & (edges[1:] <= high))
        return edges, tile, band


@dataclass(frozen=True)
class Measure:
    """A density on a tiling, interpolated on the log scale."""

    tiling: Tiling
    log_density: Array

    @cached_property
    def mass(self) -> Array:
        """Flat Gauss weights over the whole tiling: rougher than `weights`, but never negative."""
        return (self.tiling.weights() * np.exp(self.log_density)).ravel()

    @cached_property
    def _rows(self) -> tuple[Array, ...]:
        """Lines of constant y, shared by neighbours so that a boundary crosses tiles smoothly."""
        tiling = self.tiling
        edges, tile, band = tiling.bands()
        rule = gauss_rule(10 if Y in tiling.axes else 1)
        y = rule.points(edges[band], edges[band + 1]).ravel()
        weight = (np.diff(edges)[band, None] / 2 * rule.weights).ravel()
        tile = np.repeat(tile, len(rule.nodes))
        local = (y - tiling.bounds[tile, Y].mean(axis=1)) / tiling.halves[tile, Y]
        blend = np.ascontiguousarray(tiling.rules[Y].to_values_at(local).T)
        logs = np.einsum("rj,rji->ri", blend, self.log_density[tile]) @ tiling.rules[X].to_series
        ceiling = self.log_density.max(axis=(1, 2))[tile] + 8  # against wild interpolants
        weight = weight * tiling.halves[tile, X]
        fine, order = gauss_rule(28), tiling.shape[2]
        basis = np.polynomial.chebyshev.chebvander(fine.nodes, order - 1)
        whole = (np.exp(np.minimum(logs @ basis.T, ceiling[:, None])) * fine.weights) @ basis
        return tile, blend, weight, logs, ceiling, whole

    def weights(self, margin: Array) -> Array:
        """Flat node weights for ∫ density·f over where the interpolated `margin` is positive."""
        rule, piece = self.tiling.rules[X], gauss_rule(6)
        series = margin.reshape(self.tiling.shape) @ rule.to_series
        moments = _moments(series, *self._rows, piece.nodes, piece.weights)
        return (moments @ rule.to_series.T).ravel()


@numba.njit(cache=True, error_model="numpy")
def _moments(
    margin: Array,
    tile: Array,
    blend: Array,
    weight: Array,
    logs: Array,
    ceiling: Array,
    whole: Array,
    nodes: Array,
    weights: Array,
) -> Array:
    """∫ density·T_k over the positive part of each row, shared out to its tile's y nodes.

    On a row, any function is a Chebyshev series Σ c_k·T_k, so its integral is Σ c_k times these
    moments. Where the margin's first term outweighs the rest it keeps one sign, and the moments
    are nil or `whole`. Elsewhere its roots are bisected, and Gauss rules run between them.
    """
    result = np.zeros(margin.shape)
    order = margin.shape[2]
    row, moments, ends = np.zeros(order), np.zeros(order), np.zeros(_PIECES + 1)
    for r in range(len(tile)):
        swing = 0.0
        for k in range(order):
            row[k] = 0.0
            for j in range(margin.shape[1]):
                row[k] += blend[r, j] * margin[tile[r], j, k]
            swing += abs(row[k]) if k else 0.0
        if row[0] + swing <= 0:
            continue
        positive = _PIECES + 1
        if row[0] <= swing:
            for i in range(_PIECES + 1):
                ends[i] = series_at(row, 2 * i / _PIECES - 1)
                positive -= ends[i] <= 0
        for k in range(order):
            moments[k] = whole[r, k] if positive > _PIECES else 0.0
        for i in range(_PIECES if 0 < positive <= _PIECES else 0):
            if ends[i] <= 0 and ends[i + 1] <= 0:
                continue
            a, b = 2 * i / _PIECES - 1, 2 * (i + 1) / _PIECES - 1
            if ends[i] <= 0 or ends[i + 1] <= 0:
                good, bad = (a, b) if ends[i] > 0 else (b, a)
                for _ in range(48):
                    middle = (good + bad) / 2
                    good, bad = (middle, bad) if series_at(row, middle) > 0 else (good, middle)
                a, b = (a, good) if ends[i] > 0 else (good, b)
            for g in range(len(nodes)):
                t = (a + b) / 2 + (b - a) / 2 * nodes[g]
                current = np.exp(min(series_at(logs[r], t), ceiling[r])) * weights[g] * (b - a) / 2
                before = current * t
                for k in range(order):
                    moments[k] += current
                    before, current = current, 2 * t * current - before
        for j in range(margin.shape[1]):
            for k in range(order):
                result[tile[r], j, k] += weight[r] * blend[r, j] * moments[k]
    return result
