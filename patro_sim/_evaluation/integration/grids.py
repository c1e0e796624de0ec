"""The datasets of an experiment that has one or two statistics, as points of a plane."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from patro_sim._evaluation.existence import effect_range
from patro_sim._evaluation.study import Study
from patro_sim._experiments.joint import Datasets, Plane
from patro_sim._numerics.arrays import Array
from patro_sim._numerics.lattice import dyadic_edges

_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class DatasetGrid:
    """Datasets as points (x, y), with first panels in y and along each line of constant y."""

    y_edges: Array | None  # None where a dataset is x alone
    x_edges: Callable[[float], Array]
    datasets_at: Callable[[Array, Array], tuple[Datasets, Array]]  # and their log volumes
    discrete: bool = False
    whole: bool = True  # whether it should hold all the mass
    ridge: Callable[[Array], Array] = np.zeros_like  # the x that points to break-even, by y

    @classmethod
    def of(cls, study: Study) -> "DatasetGrid":
        world, prior = study.world.plane, study.world.prior
        assert world is not None
        features = [(float(study.problem.break_even()), 0.0), *((at, 0.0) for _, at in prior.atoms)]
        features += [(part.centre, part.spread) for _, part in prior.components]
        (places, spreads), ends = np.array(features).T, np.array(effect_range(study, 1e-9))

        def x_edges(y: float) -> Array:
            least, most, _ = world.x_given(y, ends)
            centres, steps = (
                np.add(*world.x_given(y, at)[:2]) / 2 for at in (places, places - spreads)
            )
            widths = 1.5 * np.hypot(world.x_given(y, places)[2], centres - steps)
            return dyadic_edges(least[0], most[1], centres, widths, world.discrete)

        low, high, centre, spread = world.y_range()
        y_edges = dyadic_edges(
            low, high, np.array([centre]), np.array([2 * spread]), world.discrete
        )
        ridge = partial(_ridge, world, places[0])
        return cls(y_edges, x_edges, world.datasets_at, world.discrete, ridge=ridge)

    def cells(self, parts: int) -> "Cells":
        """Each first panel cut into `parts`, or into single integers if it has fewer."""

        def finer(edges: Array, parts: int) -> Array:
            points = np.linspace(edges[:-1], edges[1:], parts + 1)
            return np.unique(np.floor(points) if self.discrete else points)

        assert self.y_edges is not None
        y = finer(self.y_edges, parts if self.discrete else max(parts // 2, 1))
        return Cells(
            self, y, [finer(self.x_edges(middle), parts) for middle in (y[1:] + y[:-1]) / 2]
        )


def _ridge(world: Plane, effect: float, y: Array) -> Array:
    low, high, _ = world.x_given(y, np.full(len(y), effect))
    return np.round((low + high) / 2) if world.discrete else (low + high) / 2


@dataclass(frozen=True)
class Cells:
    """Parallelograms that cover a grid, row by row, leaning as its ridge does."""

    grid: DatasetGrid
    y_edges: Array
    x_edges: list[Array]

    @cached_property
    def _boxes(self) -> tuple[Array, Array, Array, Array, Array]:
        row = np.repeat(np.arange(len(self.x_edges)), [len(x) - 1 for x in self.x_edges])
        left, width = (
            np.concatenate([f(x) for x in self.x_edges]) for f in (lambda x: x[:-1], np.diff)
        )
        return row, left, width, self.y_edges[row], np.diff(self.y_edges)[row]

    @property
    def sides(self) -> Array:
        """Widths, and then heights."""
        return np.array([self._boxes[2], self._boxes[4]])

    @property
    def log_area(self) -> Array:
        return np.log(self.sides.prod(axis=0))

    def datasets(
        self, cell: Array, across: Array | float, up: Array | float
    ) -> tuple[Datasets, Array]:
        """At these shares of each cell's width and height, with their log volumes."""
        row, left, width, bottom, height = (each[cell] for each in self._boxes)
        x, y = self._rounded(left + across * width), self._rounded(bottom + up * height)
        return self.grid.datasets_at(x + self._lean(row, y), y)

    def _rounded(self, values: Array) -> Array:
        return np.floor(values) if self.grid.discrete else values

    def _lean(self, row: Array, y: Array) -> Array:
        middles = self._rounded((self.y_edges[1:] + self.y_edges[:-1]) / 2)
        return self.grid.ridge(y) - self.grid.ridge(middles).take(row, mode="clip")

    def representatives(self) -> tuple[Array, Datasets, Array]:
        """The cells that hold a dataset, one from each, and the log volume that it stands for.

        Rows are staggered, so that together they resolve a boundary finer than any one does.
        """
        row = self._boxes[0]
        data, log_volume = self.datasets(np.arange(len(row)), row * _GOLDEN % 1, 0.5)
        kept = np.flatnonzero(log_volume > -np.inf)
        return kept, data[kept], (log_volume + self.log_area)[kept]

    def locate(self, x: Array, y: Array) -> Array:
        """Each point's cell, or −1."""
        cell, row = np.full(len(x), -1), np.searchsorted(self.y_edges, y, side="right") - 1
        x = x - self._lean(row, y)
        for k in np.unique(row[(row >= 0) & (row < len(self.x_edges))]):
            place = np.searchsorted(edges := self.x_edges[k], x[row == k], side="right") - 1
            first = np.searchsorted(self._boxes[0], k)
            cell[row == k] = np.where((place >= 0) & (place < len(edges) - 1), first + place, -1)
        return cell
