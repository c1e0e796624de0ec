"""The array type used throughout, and the batches that pass between the layers."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from math import prod
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

type Array = NDArray[Any]
type Quantities = dict[str, Array]
"""Uncertain quantities beside the effect on which a payoff depends, by name. Often none."""

TINY = 1e-300  # added to a divisor, it keeps 0/0 at 0

NOISE, NOISE_VARIANCE = "noise sd", "noise variance"
"""The quantities that reach a payoff as its `sigma`, or the square of that. Any other is a key."""


def select(quantities: Quantities, index: Any) -> Quantities:
    """Each at this index. One that is the same throughout stays a single number."""
    return {name: values[index] if values.ndim else values for name, values in quantities.items()}


def normalised(logs: Array) -> tuple[Array, Array]:
    """Each row of logs as shares, and the log of its sum. SciPy's two calls take twice as long."""
    top = logs.max(axis=1, keepdims=True)
    shares = np.exp(logs - top)
    total = shares.sum(axis=1, keepdims=True)
    return shares / total, (top + np.log(total))[:, 0]


@dataclass(frozen=True)
class Nodes:
    """Weighted points of the effect and any other quantities, for each dataset in a batch.

    Points come in rows of equal length, and a dataset owns as many rows as it needs.
    """

    effect: Array  # (rows, points)
    weight: Array  # (rows, points); sums to 1 over each dataset
    owner: Array  # (rows,), ascending; every dataset has at least one row
    quantities: Quantities = field(default_factory=dict)  # each (), (rows, 1) or (rows, points)

    @cached_property
    def starts(self) -> Array:
        """Where each dataset's rows begin, and then the number of rows."""
        return np.searchsorted(self.owner, np.arange(self.owner[-1] + 2))

    @property
    def size(self) -> int:
        return len(self.starts) - 1

    def expect(self, values: Array, weight: Array | None = None) -> Array:
        """Each dataset's weighted sum of `values`, which are given at the points."""
        weight = self.weight if weight is None else weight
        by_row = np.einsum("ij,ij->i", weight, np.broadcast_to(values, weight.shape))
        return np.add.reduceat(by_row, self.starts[:-1])

    def spread(self, per_dataset: Array) -> Array:
        """One value a dataset, laid out to broadcast against the points."""
        return per_dataset[self.owner, None]

    @cached_property
    def mean(self) -> Array:
        return self.expect(self.effect)

    @cached_property
    def sd(self) -> Array:
        return np.sqrt(self.expect((self.effect - self.spread(self.mean)) ** 2))

    @cached_property
    def plug_in(self) -> Quantities:
        """Each quantity's mean, by dataset."""
        return {
            name: self.expect(values) if values.ndim else np.full(self.size, values)
            for name, values in self.quantities.items()
        }

    def take(self, datasets: Array) -> "Nodes":
        """The given datasets, in ascending order, as a batch of their own."""
        if len(datasets) == self.size:
            return self
        chosen = np.zeros(self.size, dtype=bool)
        chosen[datasets] = True
        rows = chosen[self.owner]
        owner = (np.cumsum(chosen) - 1)[self.owner[rows]]
        return Nodes(self.effect[rows], self.weight[rows], owner, select(self.quantities, rows))


class Distributions(Protocol):
    """A distribution of the effect for each dataset of a batch, and so an entry in each answer."""

    @property
    def size(self) -> int: ...

    @property
    def nodes(self) -> Nodes:
        """Weighted points over which any expectation can be taken."""

    def cdf(self, effect: Array, strict: bool = False) -> Array:
        """P(τ ≤ effect), or P(τ < effect) if `strict`."""

    def quantile(self, level: Array | float) -> Array:
        """The least effect at which `cdf` reaches the level."""


@dataclass(frozen=True)
class Estimate:
    """What one without a prior makes of each dataset in a batch."""

    value: Array
    se: Array
    degrees_of_freedom: Any = np.inf  # of its t test: one number, or one for each
    quantities: Quantities = field(default_factory=dict)  # as estimated without a prior

    def __getitem__(self, index: Array) -> "Estimate":
        quantities = select(self.quantities, index)
        df = self.degrees_of_freedom
        df = df[index] if np.ndim(df) else df
        return Estimate(self.value[index], self.se[index], df, quantities)


def distinct_rows(table: Array) -> tuple[Array, Array]:
    """As `np.unique` gives an index and an inverse along the first axis, but many times faster."""
    order = np.lexsort([np.zeros(len(table)), *table.T])
    new = np.append(True, np.diff(table[order], axis=0).any(axis=1))
    which = np.empty(len(table), dtype=int)
    which[order] = np.cumsum(new) - 1
    return order[new], which


def cut(points: Array, shapes: Iterable[tuple[int, ...]]) -> list[Array]:
    """Points, which lie along the last axis, as one array for each parameter's shape."""
    pieces = []
    start = 0
    for shape in shapes:
        stop = start + prod(shape)
        pieces.append(points[..., start:stop].reshape(points.shape[:-1] + shape))
        start = stop
    return pieces
