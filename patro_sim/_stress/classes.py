"""The classes of priors that a search ranges over: one mean, and a limit on the variance.

Each maps any vector of numbers to one of its members, so that a search needs no constraints.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
from scipy.optimize import brentq
from scipy.special import gammainc, softmax

from patro_sim._datasets.listing import Fineness
from patro_sim._numerics.arrays import Array
from patro_sim._payoffs.base import ClosedForms
from patro_sim._payoffs.growth import Growth
from patro_sim._posteriors.parts import ROUGH
from patro_sim._priors.prior import Prior, build_prior, point_masses
from patro_sim._priors.spec import PriorSpec
from patro_sim._study.existence import largest_effect
from patro_sim._study.study import Study

_FARTHEST = 30.0  # standard errors or prior sd; the variance leaves next to no weight beyond
_WIDEST_LOGIT = 25.0
_STRIDE = 2.5  # standard errors that a point mass moves for a unit of a search's step
_SPACING = 1.6, 3.6  # standard errors between point masses that the data confuse most
_LONGEST_ROW = 6
_NEAR = 2.5  # standard errors from break-even, within which the data can mislead a rollout
_MOST_ON_A_LINE = 200.0  # standard errors that a point mass may lie from the mean or break-even
_FARTHEST_OTHERWISE = 6.0  # in place of `_FARTHEST`, where datasets are many and each costs more
_MOST_OTHERWISE = 40.0


@dataclass(frozen=True)
class Candidate:
    """A mixture that a search tries."""

    weights: Array
    values: Array  # each component's place or its sd, as its class has it

    def __len__(self) -> int:
        return len(self.weights)

    def without(self, k: int) -> "Candidate":
        """The member with one component merged into its nearest neighbour."""
        weights, values = np.delete(self.weights, k), np.delete(self.values, k)
        j = np.abs(values - self.values[k]).argmin()
        weights[j] += self.weights[k]
        values[j] += self.weights[k] / weights[j] * (self.values[k] - values[j])
        return Candidate(weights, values)

    def with_part(self, weight: float, value: float) -> "Candidate":
        return Candidate(np.r_[(1 - weight) * self.weights, weight], np.r_[self.values, value])


type Shape = Callable[[np.random.Generator], Candidate]
type Enlargement = Callable[[Candidate, np.random.Generator], Candidate]


@dataclass(frozen=True)
class PriorClass:
    """Priors with this mean, at most this variance, and effects from `lower` to `upper`."""

    study: Study
    mean: float
    variance: float
    lower: float
    upper: float

    fewest: ClassVar[int]  # components
    rough: ClassVar[Fineness]  # of the datasets that the starts climb on
    fine: ClassVar[Fineness]  # and of those for the last climb

    def decode(self, vector: Array) -> Candidate:
        raise NotImplementedError

    def encode(self, candidate: Candidate) -> Array:
        """A vector that decodes to the candidate, or to a member near it."""
        raise NotImplementedError

    def plainest(self) -> Candidate:
        """What to show when no member has a gap."""
        raise NotImplementedError

    def draw_values(self, rng: np.random.Generator, size: int) -> Array:
        raise NotImplementedError

    def component(self, value: float) -> dict[str, Any]:
        raise NotImplementedError

    def proposal(self) -> Prior:
        """A prior whose datasets serve every member."""
        raise NotImplementedError

    def prior(self, candidate: Candidate) -> Prior:
        return build_prior(PriorSpec.model_validate(self.table(candidate)))

    def shapes(self) -> list[Shape]:
        """Ways to draw a rough candidate, not yet in the class. Every start tries them all."""
        return [partial(self._scattered, size) for size in (self.fewest + 1, self.fewest + 2)]

    def _scattered(self, size: int, rng: np.random.Generator) -> Candidate:
        weights = rng.dirichlet(np.full(size, rng.choice([1, 1, 0.2]))) + 1e-9  # some are rare
        return Candidate(weights, self.draw_values(rng, size))

    def enlargements(self) -> list[Enlargement]:
        """Ways to draw a candidate with one more component."""
        return [self._with_another]

    def _with_another(self, candidate: Candidate, rng: np.random.Generator) -> Candidate:
        return candidate.with_part(rng.uniform(0.02, 0.2), self.draw_values(rng, 1)[0])

    def table(self, candidate: Candidate) -> dict[str, Any]:
        """The candidate as a scenario's `[prior]`."""
        order = np.argsort(candidate.values)
        parts = [self.component(value) for value in candidate.values[order].tolist()]
        return {"dist": "Mixture", "w": candidate.weights[order].tolist(), "components": parts}

    @property
    def _se(self) -> float:
        return self.study.world.se

    @property
    def _break_even(self) -> float:
        return float(self.study.problem.break_even())

    @property
    def _farthest(self) -> float:
        sd = self.variance**0.5
        if self.study.on_a_line:
            return _FARTHEST * max(self._se, sd) + abs(self.mean - self._break_even)
        return _FARTHEST_OTHERWISE * max(2 * self._se, sd) + abs(self.mean - self._break_even)


def _weights(logits: Array) -> Array:
    return softmax(np.r_[0, np.clip(2 * logits, -_WIDEST_LOGIT, _WIDEST_LOGIT)])


def _logits(weights: Array) -> Array:
    return np.log(weights[1:] / weights[0]) / 2


class Bell(PriorClass):
    """Normals centred on the mean, cut off on both sides at the distance of the nearer bound."""

    fewest = 1
    rough = Fineness(line=0.4, plane=1.5, order=3, curves=3, draws=2000, plan=ROUGH)
    fine = Fineness(line=0.04, plane=0.8, order=3, curves=4, draws=5000, plan=ROUGH)

    @property
    def _half_width(self) -> float:
        return min(self.mean - self.lower, self.upper - self.mean)

    @property
    def _unit(self) -> float:
        return min(self._se, self.variance**0.5)

    @property
    def _widest(self) -> float:
        """Past five half-widths a normal is flat. A steep payoff must not overflow."""
        if np.isfinite(self._half_width):
            return min(self._farthest, 5 * self._half_width)
        rate = max(map(abs, self.study.needs.rate_range))
        return min(self._farthest, max(6 / rate, self.variance**0.5)) if rate else self._farthest

    def _variances(self, sds: Array) -> Array:
        edge = (self._half_width / np.maximum(sds, 1e-9 * self._unit)) ** 2 / 2
        return sds**2 * gammainc(1.5, edge) / gammainc(0.5, edge)

    def decode(self, vector: Array) -> Candidate:
        spreads, logits = np.split(vector, [len(vector) // 2 + 1])
        weights, sds = _weights(logits), self._unit * np.sinh(np.clip(spreads, 0, 30))
        sds = np.minimum(sds, self._widest)

        def excess(scale: float) -> float:
            return weights @ self._variances(scale * sds) - self.variance * (1 - 1e-12)

        if excess(1) > 0:
            sds *= brentq(excess, 0, 1, xtol=1e-300)
        return Candidate(weights, np.where(sds > 1e-3 * self._unit, sds, 0))

    def encode(self, candidate: Candidate) -> Array:
        # A point mass is set back from the edge, so that small steps leave it one.
        spreads = np.where(candidate.values > 0, np.arcsinh(candidate.values / self._unit), -0.2)
        return np.r_[spreads, _logits(candidate.weights)]

    def plainest(self) -> Candidate:
        return Candidate(np.ones(1), np.array([self.variance**0.5]))

    def draw_values(self, rng: np.random.Generator, size: int) -> Array:
        low, high = np.log([self._unit / 2, 4 * max(self._se, self.variance**0.5)])
        return np.exp(rng.uniform(low, high, size)) * (rng.random(size) > 0.25)

    def component(self, value: float) -> dict[str, Any]:
        if not value:
            return {"dist": "DiracDelta", "c": self.mean}
        normal, half = {"dist": "Normal", "mu": self.mean, "sigma": value}, self._half_width
        ends = {
            "lower": max(self.mean - half, self.lower),
            "upper": min(self.mean + half, self.upper),
        }
        return normal | ends if np.isfinite(half) else normal

    def proposal(self) -> Prior:
        count = int(np.log(self._widest / self._unit + 1)) + 2
        sds = np.append(0, np.geomspace(min(self._unit, self._widest / 2), self._widest, count))
        return self.prior(Candidate(np.full(len(sds), 1 / len(sds)), sds))


class Unrestricted(PriorClass):
    """Point masses, which come as near to any distribution as one likes.

    A vector places all but one of them, and the last is put where it makes the mean right.
    """

    fewest = 2
    rough = Fineness(line=1 / 12, plane=0.6, order=3, curves=3, draws=6000)
    fine = Fineness(line=1 / 48, plane=0.25, order=3, curves=5, parts=16, draws=24_000)

    @property
    def _reach(self) -> float:
        return (_MOST_ON_A_LINE if self.study.on_a_line else _MOST_OTHERWISE) * self._se

    @cached_property
    def _ends(self) -> tuple[float, float]:
        payoff, study = self.study.problem.payoff, self.study
        least = payoff.valid_above() if isinstance(payoff, ClosedForms) else -np.inf
        room = min(self._farthest, self._reach + abs(self.mean - self._break_even))
        low, high = (
            side * min(side * bound, side * self.mean + room, largest_effect(study, side) / 2)
            for side, bound in ((-1, self.lower), (1, self.upper))
        )
        return max(low, least) if least < self.mean else low, high

    def decode(self, vector: Array) -> Candidate:
        spots, logits = np.split(vector, 2)
        ends, weights = self._ends, _weights(logits)
        places = np.clip(self._break_even + _STRIDE * self._se * spots, *ends)
        mix, offsets = weights[1:] / weights[1:].sum(), places - self.mean
        pull, square = mix @ offsets, mix @ offsets**2
        # At odds of r to 1 against the last mass, it lies r·pull from the mean, and the variance
        # is r·(square + r·pull²)/(1 + r). The odds are lowered until both are allowed.
        room = self.mean - ends[0] if pull > 0 else ends[1] - self.mean
        slack = square - (limit := self.variance * (1 - 1e-12))
        root = np.sqrt(slack**2 + 4 * pull**2 * limit)
        with np.errstate(all="ignore"):
            by_variance = 2 * limit / (root + slack) if slack > 0 else (root - slack) / 2 / pull**2
            odds = np.nanmin([weights[1:].sum() / weights[0], room / abs(pull), by_variance])
        last = np.clip(self.mean - odds * pull, *ends)
        return Candidate(np.r_[1, odds * mix] / (1 + odds), np.r_[last, places])

    def encode(self, candidate: Candidate) -> Array:
        # Righting the mean disturbs least if it moves a mass that is heavy and on its own.
        apart = np.sort(np.abs(candidate.values[:, None] - candidate.values))[:, 1]
        order = np.argsort(-candidate.weights * np.maximum(apart, self._se))
        spots = (candidate.values[order[1:]] - self._break_even) / (_STRIDE * self._se)
        return np.r_[spots, _logits(candidate.weights[order])]

    def plainest(self) -> Candidate:
        distance = min(self.variance**0.5, *np.abs(np.subtract(self._ends, self.mean)))
        return Candidate(np.full(2, 0.5), self.mean + distance * np.array([-1, 1]))

    def draw_values(self, rng: np.random.Generator, size: int) -> Array:
        """Mostly where the data can mislead the rollout; else wherever the prior reaches."""
        near = self._break_even + _NEAR * self._se * rng.standard_normal(size)
        anywhere = self.mean + 2 * self.variance**0.5 * rng.standard_normal(size)
        return np.clip(np.where(rng.random(size) < 0.7, near, anywhere), *self._ends)

    def shapes(self) -> list[Shape]:
        """Also rows, in which each pair of neighbours adds to the gap: see `_row`."""
        longest = int(np.clip(2 + self.variance**0.5 / self._se / 3, 3, _LONGEST_ROW))
        rows = [partial(self._row, self._break_even, 1, sizes) for sizes in ((2, 2), (3, longest))]
        if self.study.growth.stakes[1] > Growth(degree=2):
            rows.append(partial(self._row, self._ends[1], -1, (2, 3)))
        return [*super().shapes(), *rows]

    def enlargements(self) -> list[Enlargement]:
        return [self._longer, *super().enlargements()]

    def _longer(self, candidate: Candidate, rng: np.random.Generator) -> Candidate:
        """With a mass above the highest; or, with no room there, below the second lowest."""
        order, spacing = np.argsort(candidate.values), rng.uniform(*_SPACING) * self._se
        k, place = order[-1], candidate.values[order[-1]] + spacing
        if place > self._ends[1] + self._se:
            k, place = order[1], candidate.values[order[1]] - spacing
        weight = rng.uniform(0.1, 0.6) * candidate.weights[k]
        return candidate.with_part(weight, np.clip(place, *self._ends))

    def _row(
        self, start: float, side: int, sizes: tuple[int, int], rng: np.random.Generator
    ) -> Candidate:
        """Evenly spaced masses, and one more that makes the mean right with all the variance.

        A row runs up from about break-even, or down from the upper end, where stakes are highest.
        """
        size = rng.integers(*sizes, endpoint=True)
        steps = rng.uniform(*_SPACING) * np.arange(size) + (side > 0) * rng.uniform(-1.7, 0)
        places = np.clip(start + side * self._se * steps, *self._ends)
        row = Candidate(rng.dirichlet(np.full(size, 8)), places)
        offset = row.weights @ row.values - self.mean
        room = max(self.variance - row.weights @ (row.values - self.mean - offset) ** 2, 1e-300)
        share = np.clip(offset**2 / (offset**2 + room), 1e-4, 0.999)
        return row.with_part(share, np.clip(self.mean - offset * (1 / share - 1), *self._ends))

    def component(self, value: float) -> dict[str, Any]:
        return {"dist": "DiracDelta", "c": value}

    def proposal(self) -> Prior:
        """Point masses a standard error apart, within reach of the mean or of break-even."""
        steps = np.arange(-self._reach, self._reach + self._se, self._se)
        near_mean = np.round((self.mean - self._break_even) / self._se) * self._se + steps
        places = self._break_even + self._se * np.round(np.append(steps, near_mean) / self._se)
        places = np.unique(np.clip(places, *self._ends))
        if not self.study.drawn:
            return point_masses(places)
        # Draws are few, so half of them go where most worst cases lie.
        near = 1 / (1 + ((places - self._break_even) / (_NEAR * self._se)) ** 2)
        return point_masses(places, (near / near.sum() + 1 / len(places)) / 2)

    def prior(self, candidate: Candidate) -> Prior:
        return point_masses(candidate.values, candidate.weights)


CLASSES: dict[str, type[PriorClass]] = {"bell": Bell, "any": Unrestricted}
