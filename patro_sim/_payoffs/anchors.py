"""A small grid of problems, whose best actions show where to look for those of many others."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from patro_sim._numerics.arrays import Array

_SORTED = 20_000  # enough values to place the anchors at their quantiles
_ROUNDING = 1e-12  # relative; a coordinate that varies by less is constant


@dataclass(frozen=True)
class Anchors:
    """A problem's coordinates are its effect, its sigma and any keys. Each lies in one cell."""

    axes: list[Array]  # the anchors of each coordinate; a constant has only one
    first: Array  # by problem: its cell's lowest corner, among `problems`
    strides: list[int]  # from a corner to the next, along each coordinate that varies
    shares: list[Array]  # how far across its cell each problem lies, likewise

    @classmethod
    def of(cls, coordinates: list[Array], budget: int) -> "Anchors":
        """About `budget` of them."""
        varies = [np.ptp(each) > _ROUNDING * np.abs(each).max() for each in coordinates]
        count = max(int(budget ** (1 / max(sum(varies), 1))), 2)
        axes: list[Array] = []
        strides, shares = [], []
        first = np.zeros(len(coordinates[0]), dtype=int)
        stride = 1
        for values, moves in zip(coordinates, varies, strict=True):
            axis = _at_quantiles(values, count) if moves else values[:1]
            if moves:
                below = np.searchsorted(axis, values, side="right") - 1
                shares.append((values - axis[below]) / np.diff(axis)[below])
                strides.append(stride)
                first += stride * below
            axes.append(axis)
            stride *= len(axis)
        return cls(axes, first, strides, shares)

    @property
    def problems(self) -> list[Array]:
        """Each coordinate, by anchor."""
        return [each.ravel(order="F") for each in np.meshgrid(*self.axes, indexing="ij")]

    def corners(self, by_anchor: Array) -> Array:
        """The values at each cell's corners, on a new first axis: the last coordinate fastest."""
        offsets = [sum(steps) for steps in product(*((0, step) for step in self.strides))]
        return np.array([by_anchor[offset:][self.first] for offset in offsets])

    def between(self, corners: Array, least_share: float = 0.0) -> Array:
        """Linear along each coordinate, and at least that share of the way from any corner."""
        for share in reversed(self.shares):
            share = np.clip(share, least_share, 1 - least_share)
            corners = corners[::2] + share * (corners[1::2] - corners[::2])
        return corners[0]


def _at_quantiles(values: Array, count: int) -> Array:
    sample = np.sort(values[:: max(1, len(values) // _SORTED)])
    picks = np.linspace(0, len(sample) - 1, count).astype(int)[1:-1]
    return np.unique([values.min(), *sample[picks], np.nextafter(values.max(), np.inf)])
