"""The prior is wrong: a share of effects sits somewhere that the firm does not expect.

With the rule fixed, its regret is linear in the stray distribution and the Bayes regret is
concave. So the gap is convex, and is greatest at a point mass, whose place is all there is to find.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from patro_sim._evaluation.integration.coordinates import Coordinates
from patro_sim._evaluation.study import Study
from patro_sim._experiments.normal import Normal
from patro_sim._numerics.arrays import Array
from patro_sim._priors.prior import Prior
from patro_sim._rules.base import Entry, SmoothRule
from patro_sim._stress import gaps

_STEP = 0.5  # standard errors. The noise smooths the gap over one, so no peak is narrower.
_FEWEST_PLACES, _MOST_PLACES = 25, 240
_PEAKS = 3
_RIVAL = 0.9  # a peak this high on the scan may yet be the highest


@dataclass(frozen=True)
class Contamination:
    study: Study[Normal]
    name: str
    entry: Entry  # as tuned to the firm's prior
    own_gap: float  # with no contamination
    lower: float
    upper: float

    def gap(self, share: float, place: float, fineness: int = 1) -> float:
        """Data far from the stray mass add what they did before, so only the rest are solved."""
        study, prior = self.study, self.study.world.prior
        mixed = Prior((*((1 - share) * w for w in prior.weights), share), (*prior.parts, place))
        tiling = gaps.tiles_near(study, np.array([place]), self._width / fineness)
        nearby = []
        for world in gaps.in_world(study, mixed, known=False), study:
            population = gaps.population_on(world, tiling)
            regret = gaps.regret(population, self.name, self.entry)
            nearby.append(regret - gaps.least_regret(population))
        return max(nearby[0] + (1 - share) * (self.own_gap - nearby[1]), 0.0)

    @property
    def _smooth(self) -> bool:
        return isinstance(self.entry.rule, SmoothRule)

    @property
    def _width(self) -> float:
        """Of a tile. Narrow where a decision may jump, as a quantile does between two modes."""
        return 0.4 if self._smooth and len(self.study.firm.prior.parts) == 1 else 0.1

    @property
    def _needed(self) -> float:
        return (self.upper - self.lower) / (_STEP * self.study.world.se) + 1

    @property
    def is_exhaustive(self) -> bool:
        """A built-in rule changes only where a prior does; a user's may do so anywhere."""
        return self._smooth or self._needed <= 2 * _MOST_PLACES

    def places(self) -> Array:
        """Even steps; if those must be long, short ones too about break-even and the modes."""
        count = int(np.clip(np.ceil(self._needed), _FEWEST_PLACES, _MOST_PLACES))
        even = np.linspace(self.lower, self.upper, count)
        if self._needed <= _MOST_PLACES:
            return even
        extra = []
        for study in self.study, self.study.as_believed():
            coordinates = Coordinates.of(study)
            edges = coordinates.x_edges()
            x = np.linspace(edges[:-1], edges[1:], int(np.clip(_MOST_PLACES / len(edges), 2, 9)))
            extra.append(coordinates.summaries(x.ravel(), 0 * x.ravel()).difference)
        return np.union1d(even, np.clip(np.concatenate(extra), self.lower, self.upper))

    def scan(self, share: float, report: Callable[[float], None]) -> tuple[Array, Array]:
        """Places, and the gap with the stray mass at each."""
        places, found = self.places(), []
        for place in places.tolist():
            found.append(self.gap(share, place))
            report(len(found) / len(places))
        return places, np.array(found)

    def worst(self, share: float, places: Array, found: Array) -> tuple[float, float]:
        """The place and the gap at the top of the scan's highest peaks."""
        padded = np.pad(found, 1, constant_values=-np.inf)
        high = (found > padded[:-2]) & (found >= padded[2:]) & (found >= _RIVAL * found.max())
        tried = {}

        def depth(place: float) -> float:
            tried[float(place)] = self.gap(share, float(place), 4)
            return -tried[float(place)]

        for k in np.flatnonzero(high)[np.argsort(-found[high])[:_PEAKS]].tolist():
            low, top = places[max(k - 1, 0)], places[min(k + 1, len(places) - 1)]
            if k in (0, len(places) - 1):  # a bounded search never quite reaches its ends
                depth(places[k])
            options = {"xatol": 1e-3 * min(top - low, self.study.world.se), "maxiter": 14}
            minimize_scalar(depth, bounds=(low, top), method="bounded", options=options)
        return max(tried.items(), key=lambda item: item[1])
