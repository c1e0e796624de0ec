"""Datasets of one or two sufficient statistics, as the points (x, y) of a plane."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from patro_sim._numerics.arrays import TINY, Array, Quantities
from patro_sim._numerics.lattice import dyadic_edges
from patro_sim._posteriors.base import Cut

_FIRST_BAND = 2.0  # sd of y


class Plane:
    """x is the statistic that follows the effect, and y the other one, if there is another.

    A plane says only where datasets lie, roughly, so that a grid can be laid over them. Their
    density comes from the posterior. The defaults suit an x that is an estimate of the effect.
    """

    statistics: ClassVar[int] = 2
    discrete: ClassVar[bool] = False  # whether x and y are whole numbers

    @property
    def reach(self) -> float:
        """Standard deviations of x, past which no dataset counts."""
        return 6.5

    def y_edges(self) -> Array:
        """Bands that hold every y that matters, and within which the density of y is smooth."""
        raise NotImplementedError

    @property
    def usual_y(self) -> Array:
        """A low, a typical and a high one."""
        raise NotImplementedError

    def break_even_given(self, cut: Cut) -> Callable[[Any], Any]:
        """From y to the break-even effect, as such data would put it."""
        return lambda y: cut(self.quantities_given(y))[()]

    def quantities_given(self, y: Any) -> Quantities:
        """Roughly where such data put any that a payoff learns."""
        return {}

    def x_given(self, y: Any, effect: Any) -> tuple[Any, Any]:
        """The typical x and its sd."""
        raise NotImplementedError

    def x_limits(self, y: float, effects: Array) -> Array:
        """The least and greatest x that a least and a greatest effect can give."""
        centre, sd = self.x_given(y, effects)
        return centre + self.reach * sd * np.array([-1, 1])

    def datasets_at(self, x: Array, y: Array) -> tuple[Array, Array]:
        """The datasets, and the log of their volume for a unit of x and y; −inf if impossible."""
        raise NotImplementedError

    def locate(self, data: Array) -> tuple[Array, Array]:
        """Each dataset's x and y."""
        raise NotImplementedError

    def _bands(self, low: float, high: float, centre: float, sd: float) -> Array:
        """Edges that are close together about the centre, and double in distance away from it."""
        widths = np.array([_FIRST_BAND * sd])
        return dyadic_edges(low, high, np.array([centre]), widths, self.discrete)


@dataclass(frozen=True)
class Line(Plane):
    """A dataset is the estimate alone. It has one band of y, and lies in the middle of that."""

    se: float
    statistics: ClassVar[int] = 1

    def y_edges(self) -> Array:
        return np.array([0.0, 1.0])

    @property
    def usual_y(self) -> Array:
        return np.full(3, 0.5)

    def x_given(self, y: Any, effect: Any) -> tuple[Any, Any]:
        return effect, self.se

    def datasets_at(self, x: Array, y: Array) -> tuple[Array, Array]:
        return x[:, None], np.zeros(len(x))

    def locate(self, data: Array) -> tuple[Array, Array]:
        return data[:, 0], np.full(len(data), 0.5)


class EstimateAndVariance(Plane):
    """x is the estimate, and y the log of a sample variance."""

    def datasets_at(self, x: Array, y: Array) -> tuple[Array, Array]:
        return np.column_stack([x, np.exp(y)]), y

    def locate(self, data: Array) -> tuple[Array, Array]:
        return data[:, 0], np.log(data[:, 1] + TINY)


def log_sampling_ratio(degrees_of_freedom: float, levels: Array) -> Array:
    """Quantiles of log(s²/σ²), where s²/σ² is χ² over its degrees of freedom."""
    shape = degrees_of_freedom / 2
    return np.log(special.gammaincinv(shape, levels) / shape)
