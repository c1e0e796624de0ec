"""Evaluating the interpolants of a tiling at many points, fast."""

from dataclasses import dataclass
from functools import cached_property

import numba
import numpy as np

from patro_sim._numerics.arrays import Array
from patro_sim._numerics.tiling import Tiling, X, Y

_RUN = 256  # points evaluated together


@dataclass(frozen=True)
class Boxes:
    """A finer partition of a tiling, in bands of y that are each sorted by x."""

    bounds: Array  # (box, axis, 2)
    tile: Array
    band_edges: Array
    band_starts: Array

    @classmethod
    def of(cls, tiling: Tiling, x_parts: int = 1, y_parts: int = 1) -> "Boxes":
        """Each tile, cut at every band's edge and then into equal parts."""
        edges, tile, band = tiling.bands()
        x = np.linspace(tiling.bounds[tile, X, 0], tiling.bounds[tile, X, 1], x_parts + 1, axis=1)
        y = np.linspace(edges[band], edges[band + 1], y_parts + 1, axis=1)
        bounds = np.empty((len(tile), y_parts, x_parts, 2, 2))
        bounds[..., X, 0], bounds[..., X, 1] = x[:, None, :-1], x[:, None, 1:]
        bounds[..., Y, 0], bounds[..., Y, 1] = y[:, :-1, None], y[:, 1:, None]
        return cls._sorted(bounds.reshape(-1, 2, 2), np.repeat(tile, x_parts * y_parts))

    @classmethod
    def _sorted(cls, bounds: Array, tile: Array) -> "Boxes":
        order = np.lexsort((bounds[:, X, 0], bounds[:, Y, 0]))
        order = order[(bounds[order, :, 1] > bounds[order, :, 0]).all(axis=1)]
        bounds = bounds[order]
        edges, starts = np.unique(bounds[:, Y, 0], return_index=True)
        return cls(bounds, tile[order], edges, np.append(starts, len(bounds)))

    def cut(self, box: Array, x: Array) -> "Boxes":
        """Cut each given box at an x inside it."""
        bounds = np.concatenate([self.bounds, self.bounds[box]])
        bounds[len(self.bounds) :, X, 0] = x
        parent = np.concatenate([np.arange(len(self.bounds)), box])
        order = np.lexsort((bounds[:, X, 0], parent))
        bounds, parent = bounds[order], parent[order]
        followed = np.flatnonzero(parent[1:] == parent[:-1])
        bounds[followed, X, 1] = bounds[followed + 1, X, 0]
        return self._sorted(bounds, self.tile[parent])

    def quartered(self, chosen: Array, kept: Array) -> "Boxes":
        """The `kept` boxes, with the chosen ones cut in four at whole numbers. Not for `locate`."""
        bounds = self.bounds[chosen]
        for axis in X, Y:
            first, second = bounds.copy(), bounds.copy()
            first[:, axis, 1] = second[:, axis, 0] = np.floor(bounds[:, axis].mean(axis=1))
            bounds = np.concatenate([first, second])
        whole = kept & ~chosen
        tiles = np.concatenate([self.tile[whole], np.tile(self.tile[chosen], 4)])
        return self._sorted(np.concatenate([self.bounds[whole], bounds]), tiles)

    @property
    def sides(self) -> Array:
        """Widths, and then heights."""
        return (self.bounds[..., 1] - self.bounds[..., 0]).T

    @cached_property
    def area(self) -> Array:
        return self.sides.prod(axis=0)

    def at(
        self, box: Array | slice, across: Array | float, up: Array | float
    ) -> tuple[Array, Array]:
        """x and y at these shares of each box's width and height."""
        (left, right), (bottom, top) = np.moveaxis(self.bounds[box], 0, -1)
        return left + across * (right - left), bottom + up * (top - bottom)

    def locate(self, x: Array, y: Array) -> Array:
        """The box of each point, or the nearest box for a point outside them all."""
        lefts = np.ascontiguousarray(self.bounds[:, X, 0])
        return _locate(x, y, self.band_edges, self.band_starts, lefts)

    def by_tile(self, x: Array, y: Array) -> tuple[Array, Array, Array]:
        """The points' boxes, x and y, reordered so that each tile's points lie together."""
        box = self.locate(x, y)
        order = np.argsort(self.tile.astype(np.int16)[box], kind="stable")  # a radix sort
        return box[order], x[order], y[order]


@dataclass(frozen=True)
class Interpolant:
    """Several functions on one tiling. Outside it they keep their value at its edge."""

    bounds: Array
    series: Array  # (tile, y term, x term, function)

    @classmethod
    def of(cls, tiling: Tiling, values: Array) -> "Interpolant":
        return cls(tiling.bounds, tiling.series(values))

    def __call__(self, tile: Array, x: Array, y: Array) -> Array:
        """Values by point and function. Points that come sorted by tile are fastest."""
        if (tile[1:] >= tile[:-1]).all():
            return _evaluate(self.bounds, self.series, tile, x, y).T
        order = np.argsort(tile, kind="stable")
        result = np.empty((len(x), self.series.shape[-1]))
        result[order] = self(tile[order], x[order], y[order])
        return result


@numba.njit(cache=True, inline="always")
def _last_at_most(edges: Array, first: int, count: int, value: float) -> int:
    while count > 1:  # without a branch to mispredict
        half = count >> 1
        first += half * (edges[first + half] <= value)
        count -= half
    return first


@numba.njit(cache=True)
def _locate(x: Array, y: Array, band_edges: Array, band_starts: Array, lefts: Array) -> Array:
    box = np.empty(len(x), dtype=np.int64)
    for i in range(len(x)):
        band = _last_at_most(band_edges, 0, len(band_edges), y[i])
        first = band_starts[band]
        box[i] = _last_at_most(lefts, first, band_starts[band + 1] - first, x[i])
    return box


@numba.njit(cache=True, error_model="numpy", fastmath={"contract"})
def _chebyshev(points: Array, low: float, high: float, basis: Array) -> None:
    """Fill row k of `basis` with T_k at the points, clipped to [low, high]."""
    for i in range(len(points)):
        basis[0, i] = 1.0
        basis[1, i] = min(max(2 * (points[i] - low) / (high - low) - 1, -1.0), 1.0)
    for k in range(2, len(basis)):
        for i in range(len(points)):
            basis[k, i] = 2 * basis[1, i] * basis[k - 1, i] - basis[k - 2, i]


@numba.njit(cache=True, error_model="numpy", fastmath={"contract"})
def _evaluate(bounds: Array, series: Array, tile: Array, x: Array, y: Array) -> Array:
    """Σ c_jk·T_j(y)·T_k(x). Inner loops run over the points of one tile, so that they vectorise.

    The x terms are taken four at a time, so their number must be a multiple of four.
    """
    _, y_terms, x_terms, functions = series.shape
    out = np.zeros((functions, len(x)))
    along = np.empty((x_terms, _RUN))
    across = np.empty((max(y_terms, 2), _RUN))
    start = 0
    while start < len(x):
        p = tile[start]
        stop = start + 1
        while stop < min(len(x), start + _RUN) and tile[stop] == p:
            stop += 1
        _chebyshev(x[start:stop], bounds[p, X, 0], bounds[p, X, 1], along)
        _chebyshev(y[start:stop], bounds[p, Y, 0], bounds[p, Y, 1], across)
        for f in range(functions):
            total = out[f, start:stop]
            for j in range(y_terms):
                for k in range(0, x_terms, 4):
                    a, b = series[p, j, k, f], series[p, j, k + 1, f]
                    c, d = series[p, j, k + 2, f], series[p, j, k + 3, f]
                    for i in range(len(total)):
                        first = a * along[k, i] + b * along[k + 1, i]
                        four = first + c * along[k + 2, i] + d * along[k + 3, i]
                        total[i] += across[j, i] * four
        start = stop
    return out
