"""The prior is wrong: a share of effects sits somewhere that the firm does not expect.

With the rule fixed, its regret is linear in the stray distribution and the Bayes regret is
concave. So the gap is convex, and is greatest at a point mass, whose place is all there is to find.

The class of priors is the ε-contamination class of Berger and Berliner (1986).
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.optimize import minimize_scalar

from patro_sim._datasets.listing import USUAL, Fineness
from patro_sim._numerics.arrays import Array
from patro_sim._priors.prior import point_masses
from patro_sim._regret.reweighting import Reweighting
from patro_sim._rules.base import Entry, SmoothRule
from patro_sim._rules.calling import Choices
from patro_sim._stress.worlds import Contaminated
from patro_sim._study.study import Study

_STEP = 0.5  # standard errors. The noise smooths the gap over one, so no peak is narrower.
_FEWEST_PLACES = 25
_MOST_ON_A_LINE = 240  # places, where a dataset is one number
_MOST_OTHERWISE = 60
_AROUND = 24  # more places on each side of a feature, if the even ones are too far apart
_EVEN_WITHIN = 4.0  # of the feature's scales
_STRETCH = 24.0  # standard errors of places that share their datasets
_FEWEST_DRAWS = 2500  # for a stretch, where several share the usual number
_PEAKS = 3
_MOST_ERROR = 0.02  # of the highest gap, in a scan that is called exact
_RIVAL = 0.9  # a peak this high on the scan may yet be the highest
_FOR_JUMPS = 0.025  # a tile's width on a line, for a user's rule


@dataclass(frozen=True)
class _Stretch:
    """The datasets of some neighbouring places, with what does not depend on the place."""

    datasets: Reweighting
    decision: Choices
    own_gap: float  # the part of the uncontaminated gap that arises on these datasets


@dataclass(frozen=True)
class Contamination:
    study: Study
    name: str
    entry: Entry  # as tuned to the firm's prior
    own_gap: float  # with no contamination
    lower: float
    upper: float
    seed: int
    fineness: Fineness = USUAL
    _stretches: dict[int, _Stretch] = field(default_factory=dict, repr=False)

    def gap(self, share: float, place: float) -> float:
        """Data far from the stray mass add what they did before, so only the rest are solved."""
        stretch = self._stretch(place)
        world = Contaminated(stretch.datasets, np.array([place]), self.study.world.prior, share)
        population = world.population(place)
        nearby = population.regret(stretch.decision) - population.least_regret
        return max(nearby + (1 - share) * (self.own_gap - stretch.own_gap), 0.0)

    def _stretch(self, place: float) -> _Stretch:
        study, se = self.study, self.study.world.se
        count = int(np.ceil((self.upper - self.lower) / (_STRETCH * se)))
        length = (self.upper - self.lower) / count
        k = min(int((place - self.lower) / length), count - 1)
        if k not in self._stretches:
            if len(self._stretches) > _PEAKS:
                del self._stretches[next(iter(self._stretches))]
            places = self.lower + length * np.linspace(k, k + 1, int(length / se) + 3)
            fineness = self.fineness if self._smooth else replace(self.fineness, line=_FOR_JUMPS)
            fineness = replace(fineness, draws=max(fineness.draws // count, _FEWEST_DRAWS))
            rng = np.random.default_rng([self.seed, k])
            datasets = Reweighting.of(study, point_masses(places), fineness, rng)
            decision = datasets.under(study.firm.prior).inference.decide(self.name, self.entry)
            own = datasets.under(study.world.prior)
            self._stretches[k] = _Stretch(
                datasets, decision, own.regret(decision) - own.least_regret
            )
        return self._stretches[k]

    @property
    def _smooth(self) -> bool:
        return isinstance(self.entry.rule, SmoothRule)

    @property
    def _needed(self) -> float:
        return (self.upper - self.lower) / (_STEP * self.study.world.se) + 1

    @property
    def _most(self) -> int:
        return _MOST_ON_A_LINE if self.study.on_a_line else _MOST_OTHERWISE

    @property
    def is_exhaustive(self) -> bool:
        """A built-in rule changes only where a prior does; a user's may do so anywhere."""
        return self._smooth or self._needed <= 2 * self._most

    def places(self) -> Array:
        """Even steps; if those must be long, short ones too about break-even and the modes."""
        count = int(np.clip(np.ceil(self._needed), _FEWEST_PLACES, self._most))
        even = np.linspace(self.lower, self.upper, count)
        if self._needed <= self._most:
            return even
        se = self.study.world.se
        features = {(float(self.study.problem.break_even()), se)}
        for prior in self.study.world.prior, self.study.firm.prior:
            features |= {(place, se) for _, place in prior.atoms}
            features |= {(part.centre, max(part.spread, se)) for _, part in prior.components}
        # Half a scale apart near a feature, and further in proportion to the distance from it.
        offsets = _EVEN_WITHIN * np.sinh(_STEP * np.arange(-_AROUND, _AROUND + 1) / _EVEN_WITHIN)
        extra = np.concatenate([centre + scale * offsets for centre, scale in features])
        extra = _STEP * se * np.round(extra / (_STEP * se))
        return np.union1d(even, np.clip(extra, self.lower, self.upper))

    def scan(self, share: float, report: Callable[[float], None]) -> tuple[Array, Array]:
        """Places, and the gap with the stray mass at each."""
        places, found = self.places(), []
        for place in places.tolist():
            found.append(self.gap(share, place))
            report(len(found) / len(places))
        return places, np.array(found)

    def is_resolved(self, share: float, places: Array, found: Array) -> bool:
        """Whether the scan's highest gaps stand when a plane of datasets is cut more finely."""
        if self.study.on_a_line or self.study.drawn:
            return True
        halved = replace(
            self.fineness, bands=2 * self.fineness.bands, parts=2 * self.fineness.parts
        )
        finer = replace(self, fineness=halved, _stretches={})
        highest = np.sort(np.argsort(found)[-_PEAKS:])
        again = [finer.gap(share, place) for place in places[highest].tolist()]
        allowed = _MOST_ERROR * found.max() + self.study.problem.least_regret
        return bool(np.abs(again - found[highest]).max() <= allowed)

    def worst(self, share: float, places: Array, found: Array) -> tuple[float, float]:
        """The place and the gap at the top of the scan's highest peaks."""
        tried = {}

        def depth(place: float) -> float:
            tried[float(place)] = self.gap(share, float(place))
            return -tried[float(place)]

        for k in peaks(found, _RIVAL)[:_PEAKS].tolist():
            low, top = places[max(k - 1, 0)], places[min(k + 1, len(places) - 1)]
            tried[float(places[k])] = found[k]  # a bounded search never quite reaches its ends
            options = {"xatol": 1e-3 * min(top - low, self.study.world.se), "maxiter": 14}
            minimize_scalar(depth, bounds=(low, top), method="bounded", options=options)
        return max(tried.items(), key=lambda item: item[1])


def peaks(values: Array, share: float) -> Array:
    """The positions of the local maxima that reach this share of the highest, highest first."""
    padded = np.pad(values, 1, constant_values=-np.inf)
    high = (values > padded[:-2]) & (values >= padded[2:])
    high &= values >= min(share * values.max(), values.max())
    return np.flatnonzero(high)[np.argsort(-values[high])]
