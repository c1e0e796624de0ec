"""Rectangles that tile a plane, each with a tensor Gauss grid, and integrals over regions.

A problem in one dimension is a tiling with a single node in y.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numba
import numpy as np

from patro_sim._numerics.arrays import Array
from patro_sim._numerics.gauss import GaussRule, gauss_rule, series_at

X, Y = 0, 1
_PIECES = 16  # a row is searched for sign changes in this many pieces
_ROWS_PER_BAND = 10  # Gauss nodes in y, along each of which a boundary is found exactly
_WHOLE_ROW_ORDER = 28  # Gauss nodes for density × polynomial across a tile
_PIECE_ORDER = 6  # and across one of its pieces
_ROOT_HALVINGS = 48
_EXPLAINED = 10  # a step at a tile's edge may be this many times the roughness beside it
WILD = 8.0  # an interpolated log density is held to this much above its highest node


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
        """Tiles, y nodes and x nodes."""
        return len(self), len(self.rules[Y].nodes), len(self.rules[X].nodes)

    @property
    def axes(self) -> tuple[int, ...]:
        return (X, Y) if self.shape[1] > 1 else (X,)

    @property
    def halves(self) -> Array:
        """Half widths, by tile and axis."""
        return (self.bounds[..., 1] - self.bounds[..., 0]) / 2

    def points(self) -> tuple[Array, Array]:
        """x and y of every node, flat."""
        x, y = (self.rules[a].points(self.bounds[:, a, 0], self.bounds[:, a, 1]) for a in (X, Y))
        x, y = np.broadcast_arrays(x[:, None, :], y[:, :, None])
        return x.ravel(), y.ravel()

    def weights(self) -> Array:
        """Of the tensor Gauss rule, by tile and node."""
        unit = np.outer(self.rules[Y].weights, self.rules[X].weights)
        return self.halves.prod(axis=1)[:, None, None] * unit

    def halved(self, axis: Array) -> "Tiling":
        """Each tile cut in two across its own axis."""
        first, second = self.bounds.copy(), self.bounds.copy()
        tile = np.arange(len(self))
        first[tile, axis, 1] = second[tile, axis, 0] = self.bounds[tile, axis].mean(axis=1)
        return replace(self, bounds=np.concatenate([first, second]))

    def quartered(self, chosen: Array) -> "Tiling":
        """With the chosen tiles cut in two along every axis."""
        finer = self[chosen]
        for axis in self.axes:
            finer = finer.halved(np.full(len(finer), axis))
        return self[~chosen] + finer

    @staticmethod
    def transform(values: Array, along_x: Array, along_y: Array) -> Array:
        """Apply a matrix along each axis of the nodes."""
        result = np.moveaxis(np.tensordot(values, along_x, (2, 0)), -1, 2)
        return np.ascontiguousarray(np.moveaxis(np.tensordot(result, along_y, (1, 0)), -1, 1))

    def series(self, values: Array) -> Array:
        """The Chebyshev coefficients of the interpolants."""
        return self.transform(values, self.rules[X].to_series, self.rules[Y].to_series)

    def resampled(self, values: Array, x: Array, y: Array) -> Array:
        """The interpolants on another grid of [-1, 1]²."""
        return self.transform(values, self.rules[X].to_values_at(x), self.rules[Y].to_values_at(y))

    def roughness(self, values: Array, axis: int) -> Array:
        """The size of the last two series terms along an axis: a bound on interpolation error."""
        last = np.tensordot(values, self.rules[axis].to_series[:, -2:], (2 - axis, 0))
        return np.abs(last).sum(axis=-1).mean(axis=1)

    def steps(self, values: Array) -> Array:
        """In one dimension, how far each interpolant is from its neighbour's, by tile and end.

        A jump between a tile's edge and its outermost node shows in nothing else. What the two
        tiles' own roughness can explain is left out.
        """
        order = np.argsort(self.bounds[:, X, 0])
        ends = self.resampled(values, np.array([-1.0, 1]), np.zeros(1))[order, 0]
        rough = self.roughness(values, X)[order]
        apart = np.abs(ends[:-1, 1] - ends[1:, 0]) - _EXPLAINED * (rough[:-1] + rough[1:])
        steps = np.zeros(ends.shape)
        steps[order[:-1], 1] = steps[order[1:], 0] = np.maximum(apart, 0)
        return steps

    def coarsened(self, values: Array) -> Array:
        """The values of interpolants of lower degree, to compare with: two less in x, one in y."""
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
    def _rows(self) -> "_Rows":
        tiling = self.tiling
        edges, tile, band = tiling.bands()
        rule = gauss_rule(_ROWS_PER_BAND if Y in tiling.axes else 1)
        y = rule.points(edges[band], edges[band + 1]).ravel()
        tile = np.repeat(tile, len(rule.nodes))
        weight = (np.diff(edges)[band, None] / 2 * rule.weights).ravel() * tiling.halves[tile, X]
        local = (y - tiling.bounds[tile, Y].mean(axis=1)) / tiling.halves[tile, Y]
        blend = np.ascontiguousarray(tiling.rules[Y].to_values_at(local).T)
        logs = np.einsum("rj,rji->ri", blend, self.log_density[tile]) @ tiling.rules[X].to_series
        ceiling = self.log_density.max(axis=(1, 2))[tile] + WILD
        fine = gauss_rule(_WHOLE_ROW_ORDER)
        basis = np.polynomial.chebyshev.chebvander(fine.nodes, tiling.shape[2] - 1)
        whole = (np.exp(np.minimum(logs @ basis.T, ceiling[:, None])) * fine.weights) @ basis
        return _Rows(tile, blend, weight, logs, ceiling, whole)

    def weights(self, margin: Array) -> Array:
        """Flat node weights for ∫ density·f over where the interpolated `margin` is positive."""
        to_series = self.tiling.rules[X].to_series
        piece = gauss_rule(_PIECE_ORDER)
        series = margin.reshape(self.tiling.shape) @ to_series
        return (_moments(series, self._rows, piece.nodes, piece.weights) @ to_series.T).ravel()


class _Rows(NamedTuple):
    """Cuts across tiles at constant y. Neighbours share them, so a boundary crosses smoothly."""

    tile: Array
    blend: Array  # interpolates from the tile's y nodes to the row
    weight: Array  # of the row, in the integral over y
    log_density: Array  # as a Chebyshev series in x
    ceiling: Array  # on that
    whole: Array  # ∫ density·T_k across the row


@numba.njit(cache=True, error_model="numpy")
def _moments(margin: Array, rows: _Rows, nodes: Array, weights: Array) -> Array:
    """∫ density·T_k over the positive part of each row, shared out to its tile's y nodes.

    On a row, any function is a Chebyshev series Σ c_k·T_k, so its integral is Σ c_k times these
    moments. Where the margin's first term outweighs the rest it keeps one sign, and the moments
    are nil or `whole`. Elsewhere its roots are bisected, and Gauss rules run between them.
    """
    _, y_nodes, order = margin.shape
    result = np.zeros(margin.shape)
    series = np.zeros((1, order))
    moments = np.zeros(order)
    positive = np.zeros(_PIECES + 1, dtype=np.bool_)  # at the ends of the pieces
    for r, tile in enumerate(rows.tile):
        swing = 0.0
        for k in range(order):
            series[0, k] = 0.0
            for j in range(y_nodes):
                series[0, k] += rows.blend[r, j] * margin[tile, j, k]
            swing += abs(series[0, k]) if k else 0.0
        if series[0, 0] + swing <= 0:
            continue
        whole = True
        if series[0, 0] <= swing:
            for i in range(_PIECES + 1):
                positive[i] = series_at(series, 0, 2 * i / _PIECES - 1)[0] > 0
                whole &= positive[i]
        for k in range(order):
            moments[k] = rows.whole[r, k] if whole else 0.0
        for i in range(0 if whole else _PIECES):
            a, b = 2 * i / _PIECES - 1, 2 * (i + 1) / _PIECES - 1
            if positive[i] and not positive[i + 1]:
                b = _root(series, a, b)
            elif positive[i + 1] and not positive[i]:
                a = _root(series, b, a)
            elif not positive[i]:
                continue
            for g in range(len(nodes)):
                t = (a + b) / 2 + (b - a) / 2 * nodes[g]
                log_density = min(series_at(rows.log_density, r, t)[0], rows.ceiling[r])
                current = np.exp(log_density) * weights[g] * (b - a) / 2
                before = current * t
                for k in range(order):  # T_(k+1) = 2t·T_k − T_(k−1)
                    moments[k] += current
                    before, current = current, 2 * t * current - before
        for j in range(y_nodes):
            for k in range(order):
                result[tile, j, k] += rows.weight[r] * rows.blend[r, j] * moments[k]
    return result


@numba.njit(cache=True, inline="always")
def _root(series: Array, inside: float, outside: float) -> float:
    """Where a series that is positive at `inside` stops being so."""
    for _ in range(_ROOT_HALVINGS):
        middle = (inside + outside) / 2
        if series_at(series, 0, middle)[0] > 0:
            inside = middle
        else:
            outside = middle
    return inside
