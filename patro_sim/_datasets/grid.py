"""A grid over all the datasets of an experiment that has one or two statistics."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from patro_sim._datasets.base import Datasets
from patro_sim._models.plane import Plane
from patro_sim._numerics.arrays import Array
from patro_sim._numerics.gauss import gauss_rule
from patro_sim._numerics.lattice import dyadic_edges
from patro_sim._numerics.lookup import Boxes
from patro_sim._numerics.tiling import Tiling, Y
from patro_sim._payoffs.growth import SIDES
from patro_sim._priors.prior import Prior
from patro_sim._study.existence import effect_range, largest_effect
from patro_sim._study.study import Study

_GOLDEN = (5**0.5 - 1) / 2  # its multiples, modulo 1, are spread as evenly as any
_TAIL_MASS = 1e-9  # of the prior, beyond the grid
_FARTHEST = 1e9  # standard errors; beyond this, rounding blurs a posterior
_NEAR_BOUND = 10  # spreads from a part's centre, within which a corner of its density counts
_MOST_KINKS = 20  # of a piecewise linear density


def features_of(prior: Prior, break_even: float, se: float) -> tuple[Array, Array]:
    """Effects about which decisions change, each with its own spread; the noise adds to that."""
    features = [(break_even, 0.0), *((place, 0.0) for _, place in prior.atoms)]
    for _, part in prior.components:
        features.append((part.centre, part.spread))
        if se < part.spread / 3:  # a corner of the density shows only through little noise
            corners = [part.lower, part.upper, *part.distribution.kinks()[:_MOST_KINKS]]
            reach = _NEAR_BOUND * part.spread
            features += [(at, 0.0) for at in corners if abs(at - part.centre) < reach]
    places, spreads = np.array(features).T
    return places, spreads


def estimate_limits(study: Study) -> Array:
    """How far an estimate can go either way, before the payoff overflows or rounding takes over."""
    centre, room = float(study.problem.break_even()), _FARTHEST * study.world.se
    ends = [side * largest_effect(study, side) for side in SIDES]
    return np.clip(ends, centre - room, centre + room)


@dataclass(frozen=True)
class Grid:
    """Panels in y, and along each row of constant y panels in x.

    A grid of counts leans: its x is measured from the count that points to break-even, so that a
    narrow column of cells can follow a rule's boundary.
    """

    plane: Plane
    y_edges: Array
    x_edges: Callable[[float], Array]
    ridge: Callable[[Array], Array] = np.zeros_like  # from y to the origin of x
    whole: bool = True  # whether it should hold all the mass

    @classmethod
    def of(cls, study: Study, width: float = 1.5, growth: float = 1.0) -> "Grid":
        """Panels are at most `width` sd wide where the data point to a feature of the prior.

        Elsewhere they are at most `growth` times as wide as their distance from one.
        """
        plane, prior = study.world.plane, study.world.prior
        break_even = plane.break_even_given(study.needs.cut)
        extremes = np.array(effect_range(study, _TAIL_MASS))

        def ridge(y: Any) -> Array:
            return np.round(plane.x_given(y, break_even(y))[0]) if plane.discrete else 0 * y

        def x_edges(y: float) -> Array:
            se = study.world.se if plane.discrete else plane.x_given(y, 0.0)[1]
            places, spreads = features_of(prior, break_even(y), se)
            centres, from_noise = plane.x_given(y, places)
            from_prior = centres - plane.x_given(y, places - spreads)[0]
            widths = width * np.hypot(from_noise, from_prior)
            low, high = plane.x_limits(y, extremes + se**2 * np.array(study.needs.rate_range))
            if not plane.discrete:
                low, high = np.clip([low, high], *estimate_limits(study))
            edges = dyadic_edges(low, high, centres, widths, plane.discrete, growth)
            return edges - ridge(np.floor(y))

        return cls(plane, plane.y_edges(), x_edges, ridge)

    def datasets_at(self, x: Array, y: Array) -> tuple[Array, Array]:
        """The datasets at these points, and the log of the volume that each stands for."""
        if self.plane.discrete:
            x, y = np.floor(x), np.floor(y)
        return self.plane.datasets_at(x + self.ridge(y), y)

    def locate(self, data: Array) -> tuple[Array, Array]:
        x, y = self.plane.locate(data)
        return x - self.ridge(y) if self.plane.discrete else x, y

    def tiling(self, x_parts: int, y_parts: Array | int, order: int = 1) -> Tiling:
        """Each panel cut into parts, or into single counts if it has fewer, with a Gauss rule."""

        def finer(edges: Array, parts: Array | int) -> Array:
            counts = np.broadcast_to(parts, len(edges) - 1) + 1
            points = np.concatenate([*map(np.linspace, edges[:-1], edges[1:], counts)])
            return np.unique(np.floor(points) if self.plane.discrete else points)

        flat = self.plane.statistics == 1
        bounds = []
        for band in pairwise(self.y_edges if flat else finer(self.y_edges, y_parts)):
            edges = finer(self.x_edges(np.mean(band)), x_parts)
            bounds += [(span, band) for span in pairwise(edges)]
        return Tiling(np.array(bounds), (gauss_rule(order), gauss_rule(1 if flat else order)))

    def cells(self, parts: int) -> Boxes:
        return Boxes.of(self.tiling(parts, parts if self.plane.discrete else parts // 2))

    def one_in_each(self, cells: Boxes) -> tuple[Datasets, Array]:
        """A dataset from each cell that holds one, and which cells those are.

        Rows are staggered, so that together they resolve a boundary finer than any one does.
        """
        row = np.searchsorted(cells.band_edges, cells.bounds[:, Y, 0])
        data, log_volume = self.datasets_at(*cells.at(slice(None), row * _GOLDEN % 1, 0.5))
        return Datasets(data, log_volume + np.log(cells.area)).only(log_volume > -np.inf)
