"""Coordinates that follow the break-even effect, in which few tiles resolve every decision.

x = asinh((d − τ*)/se) is linear where decisions change, and logarithmic in the tails. If a dataset
has a second statistic y, then τ* and se are taken at that y.

A spike of the prior stays at its place c while τ* moves with y. In a large experiment its
datasets would lie on a thin, curved ridge. So then x gives both places their due:

    x = [asinh((d − τ*)/se) + asinh((d − c)/se)] / 2
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from patro_sim._datasets.grid import estimate_limits, features_of
from patro_sim._models.base import Model
from patro_sim._models.plane import Plane
from patro_sim._numerics.arrays import Array
from patro_sim._numerics.tiling import X
from patro_sim._payoffs.growth import SIDES
from patro_sim._priors.component import Component
from patro_sim._priors.prior import Prior
from patro_sim._study.study import Study

WIDEST_STEP = 2.5  # of a tile, in x
_Y_ROOM = 36.0  # either side of the usual; a ratio of 10¹⁶ loses one variance in the other
_MARKS = np.array([-7, -2.5, 0, 2.5, 7])  # first edges round a feature, in units of its width
_WIDEST_GAP = 1.2  # a mark further than 0.7 of this from all others is always kept


@dataclass(frozen=True)
class Coordinates(Plane):
    """A model's `plane`, with its estimate d replaced by x."""

    plane: Plane
    break_even: Callable[[Any], Any]  # by y
    limits: Array  # (axis, side): how far a tiling may be extended
    spike: float | None  # c

    @classmethod
    def of(cls, study: Study) -> "Coordinates":
        world, plane = study.world, study.world.plane
        break_even = plane.break_even_given(study.needs.cut)
        x_limits = np.arcsinh((estimate_limits(study) - study.problem.break_even()) / world.se)
        y = [*plane.y_edges(), plane.usual_y[1] - _Y_ROOM, plane.usual_y[1] + _Y_ROOM]
        spike = _heaviest_spike(
            world.prior, *plane.x_given(plane.usual_y, break_even(plane.usual_y))
        )
        return cls(plane, break_even, np.array([x_limits, [min(y), max(y)]]), spike)

    @property
    def statistics(self) -> int:  # type: ignore[override]
        return self.plane.statistics

    def frame(self, y: Any) -> tuple[Any, Any]:
        """The break-even effect τ* and the standard error, at each y."""
        return self.plane.x_given(y, self.break_even(y))

    def _x(self, estimate: Array, y: Any) -> Array:
        break_even, se = self.frame(y)
        x = np.arcsinh((estimate - break_even) / se)
        if self.spike is None:
            return x
        return (x + np.arcsinh((estimate - self.spike) / se)) / 2

    def datasets_at(self, x: Array, y: Array) -> tuple[Array, Array]:
        """With a spike, d = m + sinh x·√(se² + (h/cosh x)²), where τ* and c are m ± h."""
        break_even, se = self.frame(y)
        spike = break_even if self.spike is None else self.spike
        half = (break_even - spike) / 2
        estimate = spike + half + np.sinh(x) * np.hypot(se, half / np.cosh(x))
        slope = (1 / np.hypot(se, estimate - break_even) + 1 / np.hypot(se, estimate - spike)) / 2
        data, log_volume = self.plane.datasets_at(estimate, y)
        return data, log_volume - np.log(slope)

    def locate(self, data: Array) -> tuple[Array, Array]:
        estimate, y = self.plane.locate(data)
        return self._x(estimate, y), y

    def first_edges(self, model: Model) -> list[Array]:
        """Tiles' edges in x and in y. In x they lie around break-even and the prior's features."""
        prior, y, flat = model.prior, self.plane.usual_y[1], self.statistics == 1
        assert prior is not None
        break_even, se = self.frame(y)
        # Tiles are cheap in one dimension, so there they seek corners and reach further.
        places, spreads = features_of(prior, break_even, se if flat else np.inf)
        marks = self._x(places[:, None] + np.hypot(spreads, se)[:, None] * _MARKS, y)
        gaps = 0.7 * np.minimum(np.gradient(marks, axis=1), _WIDEST_GAP)
        ends = self._x(prior.span(1e-10 if flat else 1e-6) + se * _MARKS[[0, -1]], y)
        ends = np.array([min(ends[0], marks.min()), max(ends[1], marks.max())])
        if flat:  # which shows a tail that only diverges far out
            heavy = [min(prior.tail(side), model.noise_tail).rate < np.inf for side in SIDES]
            ends = np.where(heavy, self.limits[X], ends)
        low, high = np.clip(ends, *self.limits[X])
        edges = _spaced(low, high, marks.ravel(), gaps.ravel())
        pieces = np.ceil(np.diff(edges) / WIDEST_STEP).astype(int)
        filled = map(np.linspace, edges[:-1], edges[1:], pieces + 1)
        return [np.unique(np.concatenate(list(filled))), self.plane.y_edges()]


def _heaviest_spike(prior: Prior, break_even: Array, se: Array) -> float | None:
    """Among parts of the prior that are narrow beside how far τ* usually moves."""
    spikes = []
    for weight, part in zip(prior.weights, prior.parts, strict=True):
        place, spread = (part.centre, part.spread) if isinstance(part, Component) else (part, 0)
        if np.ptp(break_even) > np.hypot(3 * spread, np.median(se)):
            spikes.append((weight, place))
    return max(spikes)[1] if spikes else None


def _spaced(low: float, high: float, marks: Array, gaps: Array) -> Array:
    """The marks between two ends, without those that lie within their own gap of another."""
    edges = [low, high]
    for k in np.argsort(gaps, kind="stable"):
        if low < marks[k] < high and np.abs(np.subtract(edges, marks[k])).min() > gaps[k]:
            edges.append(marks[k])
    return np.sort(edges)
