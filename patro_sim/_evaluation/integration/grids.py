"""The datasets of an experiment that has one or two statistics, as points of a plane."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from patro_sim._evaluation.existence import effect_range
from patro_sim._evaluation.study import Study
from patro_sim._experiments.joint import Datasets, Plane
from patro_sim._numerics.arrays import Array
from patro_sim._numerics.lattice import dyadic_edges

_GOLDEN = (5**0.5 - 1) / 2  # its multiples, modulo 1, are spread as evenly as any
_TAIL_MASS = 1e-9  # of the prior, beyond the grid
# The first panels, in standard deviations of the statistic. They double in width outward.
_X_PANEL, _Y_PANEL = 1.5, 2.0


@dataclass(frozen=True)
class DatasetGrid:
    """Datasets as points (x, y), with first panels in y and along each row of constant y."""

    y_edges: Array | None  # None where a dataset is x alone
    x_edges: Callable[[float], Array]
    datasets_at: Callable[[Array, Array], tuple[Datasets, Array]]  # and their log volumes
    discrete: bool = False
    whole: bool = True  # whether it should hold all the mass
    ridge: Callable[[Array], Array] = np.zeros_like  # the x that points to break-even, by y

    @classmethod
    def of(cls, study: Study) -> "DatasetGrid":
        """Finest where the data point to break-even, or to a part of the prior."""
        plane, prior = study.world.plane, study.world.prior
        assert plane is not None
        break_even = float(study.problem.break_even())
        features = [(break_even, 0.0), *((place, 0.0) for _, place in prior.atoms)]
        features += [(part.centre, part.spread) for _, part in prior.components]
        places, spreads = np.array(features).T
        extremes = np.array(effect_range(study, _TAIL_MASS))

        def x_edges(y: float) -> Array:
            lows, highs, _ = plane.x_given(y, extremes)
            centres = _typical_x(plane, y, places)
            from_prior = centres - _typical_x(plane, y, places - spreads)
            from_noise = plane.x_given(y, places)[2]
            widths = _X_PANEL * np.hypot(from_noise, from_prior)
            return dyadic_edges(lows[0], highs[1], centres, widths, plane.discrete)

        low, high, centre, spread = plane.y_range()
        widths = np.array([_Y_PANEL * spread])
        y_edges = dyadic_edges(low, high, np.array([centre]), widths, plane.discrete)
        ridge = partial(_ridge, plane, break_even)
        return cls(y_edges, x_edges, plane.datasets_at, plane.discrete, ridge=ridge)

    def cells(self, parts: int) -> "Cells":
        """Each first panel cut into `parts`, or into single integers if it has fewer."""

        def finer(edges: Array, parts: int) -> Array:
            points = np.linspace(edges[:-1], edges[1:], parts + 1)
            return np.unique(np.floor(points) if self.discrete else points)

        assert self.y_edges is not None
        y_edges = finer(self.y_edges, parts if self.discrete else max(parts // 2, 1))
        x_edges = [finer(self.x_edges(y), parts) for y in _middles(y_edges)]
        return Cells(self, y_edges, x_edges)


def _middles(edges: Array) -> Array:
    return (edges[1:] + edges[:-1]) / 2


def _typical_x(plane: Plane, y: Array | float, effect: Array) -> Array:
    low, high, _ = plane.x_given(y, effect)
    return (low + high) / 2


def _ridge(plane: Plane, effect: float, y: Array) -> Array:
    x = _typical_x(plane, y, np.full(len(y), effect))
    return np.round(x) if plane.discrete else x


class _Boxes(NamedTuple):
    row: Array
    left: Array
    width: Array
    bottom: Array
    height: Array


@dataclass(frozen=True)
class Cells:
    """Parallelograms that cover a grid, row by row, leaning as its ridge does."""

    grid: DatasetGrid
    y_edges: Array
    x_edges: list[Array]  # for each row

    @cached_property
    def _boxes(self) -> _Boxes:
        row = np.repeat(np.arange(len(self.x_edges)), [len(edges) - 1 for edges in self.x_edges])
        left = np.concatenate([edges[:-1] for edges in self.x_edges])
        width = np.concatenate([np.diff(edges) for edges in self.x_edges])
        return _Boxes(row, left, width, self.y_edges[row], np.diff(self.y_edges)[row])

    @property
    def sides(self) -> Array:
        """Widths, and then heights."""
        return np.array([self._boxes.width, self._boxes.height])

    @property
    def log_area(self) -> Array:
        return np.log(self.sides.prod(axis=0))

    def datasets(
        self, cell: Array, across: Array | float, up: Array | float
    ) -> tuple[Datasets, Array]:
        """At these shares of each cell's width and height, with their log volumes."""
        box = _Boxes(*(side[cell] for side in self._boxes))
        x = self._rounded(box.left + across * box.width)
        y = self._rounded(box.bottom + up * box.height)
        return self.grid.datasets_at(x + self._lean(box.row, y), y)

    def _rounded(self, values: Array) -> Array:
        return np.floor(values) if self.grid.discrete else values

    def _lean(self, row: Array, y: Array) -> Array:
        """How far the ridge has moved in x between the middle of the row and y."""
        at_middles = self.grid.ridge(self._rounded(_middles(self.y_edges)))
        return self.grid.ridge(y) - at_middles.take(row, mode="clip")

    def representatives(self) -> tuple[Array, Datasets, Array]:
        """The cells that hold a dataset, one from each, and the log volume that it stands for.

        Rows are staggered, so that together they resolve a boundary finer than any one does.
        """
        row = self._boxes.row
        data, log_volume = self.datasets(np.arange(len(row)), row * _GOLDEN % 1, 0.5)
        kept = np.flatnonzero(log_volume > -np.inf)
        return kept, data[kept], (log_volume + self.log_area)[kept]

    def locate(self, x: Array, y: Array) -> Array:
        """Each point's cell, or −1."""
        row = np.searchsorted(self.y_edges, y, side="right") - 1
        x = x - self._lean(row, y)
        cell = np.full(len(x), -1)
        for k in np.unique(row[(row >= 0) & (row < len(self.x_edges))]):
            edges = self.x_edges[k]
            place = np.searchsorted(edges, x[row == k], side="right") - 1
            inside = (place >= 0) & (place < len(edges) - 1)
            cell[row == k] = np.where(inside, np.searchsorted(self._boxes.row, k) + place, -1)
        return cell
