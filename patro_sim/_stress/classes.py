"""The classes of priors that a search ranges over: one mean, and a limit on the variance.

Each maps any vector of numbers to one of its members, so that a search needs no constraints.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.optimize import brentq
from scipy.special import gammainc, softmax

from patro_sim._evaluation.existence import largest_effect
from patro_sim._evaluation.study import Study
from patro_sim._experiments.normal import Normal
from patro_sim._numerics.arrays import Array
from patro_sim._numerics.tiling import Tiling
from patro_sim._payoffs.base import ClosedForms
from patro_sim._stress.gaps import REACH, tiles_between, tiles_near

_FARTHEST = 30.0  # standard errors or prior sd; the variance leaves next to no weight beyond
_WIDEST_LOGIT = 25.0


@dataclass(frozen=True)
class Candidate:
    weights: Array
    values: Array  # each component's place or its sd, as its class has it

    def __len__(self) -> int:
        return len(self.weights)

    def without(self, k: int) -> "Candidate":
        """With one component merged into its nearest neighbour."""
        weights, values = np.delete(self.weights, k), np.delete(self.values, k)
        j = np.abs(values - self.values[k]).argmin()
        weights[j] += self.weights[k]
        values[j] += self.weights[k] / weights[j] * (self.values[k] - values[j])
        return Candidate(weights, values)

    def with_part(self, weight: float, value: float) -> "Candidate":
        return Candidate(np.r_[(1 - weight) * self.weights, weight], np.r_[self.values, value])


@dataclass(frozen=True)
class PriorClass:
    study: Study[Normal]
    mean: float
    variance: float
    lower: float
    upper: float

    sizes: ClassVar[tuple[int, ...]]  # the fewest components, and then those to start from
    finest: ClassVar[int]  # the `fineness` of a tiling whose error no longer moves the answer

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

    def tiling(self, candidate: Candidate, fineness: int) -> Tiling:
        """Over the data that the candidate produces."""
        raise NotImplementedError

    def draw(self, rng: np.random.Generator, start: int) -> Candidate:
        """A rough candidate, not yet in the class. Each start has a size of its own."""
        size = self.sizes[1:][start % len(self.sizes[1:])]
        weights = rng.dirichlet(np.full(size, rng.choice([1, 1, 0.2]))) + 1e-9  # some are rare
        return Candidate(weights, self.draw_values(rng, size))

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
        return _FARTHEST * max(self._se, self.variance**0.5) + abs(self.mean - self._break_even)


def _weights(logits: Array) -> Array:
    return softmax(np.r_[0, np.clip(2 * logits, -_WIDEST_LOGIT, _WIDEST_LOGIT)])


def _logits(weights: Array) -> Array:
    return np.log(weights[1:] / weights[0]) / 2


class Bell(PriorClass):
    """Normals centred on the mean, cut off on both sides at the distance of the nearer bound."""

    sizes, finest = (1, 2, 3), 12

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
        rate = max(map(abs, self.study.integrand.rate_range))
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

    def tiling(self, candidate: Candidate, fineness: int) -> Tiling:
        se, rates = self._se, np.array(self.study.integrand.rate_range)

        def reach(sd: float) -> Array:
            return np.array([-REACH, REACH]) * sd + rates * sd**2

        low, high = reach(se) + np.array([-1, 1]) * self._half_width
        ends = self.mean + np.clip(reach(np.hypot(candidate.values.max(), se)), low, high)
        ends = np.clip(ends, -largest_effect(self.study, -1), largest_effect(self.study, 1))
        edges, step = [ends], 0.25 / fineness
        for centre in {self.mean, self._break_even}:
            low, high = np.arcsinh((ends - centre) / se) / step
            edges.append(centre + se * np.sinh(step * np.arange(np.ceil(low), high)))
        return tiles_between(np.unique(np.concatenate(edges)), 4)


class Unrestricted(PriorClass):
    """Point masses, which come as near to any distribution as one likes.

    A vector places all but one of them, and the last is put where it makes the mean right.
    """

    sizes, finest = (2, 3, 4), 4

    @property
    def _ends(self) -> tuple[float, float]:
        payoff, study = self.study.problem.payoff, self.study
        least = payoff.valid_above() if isinstance(payoff, ClosedForms) else -np.inf
        low, high = (
            side
            * min(side * bound, side * self.mean + self._farthest, largest_effect(study, side) / 2)
            for side, bound in ((-1, self.lower), (1, self.upper))
        )
        return max(low, least) if least < self.mean else low, high

    def decode(self, vector: Array) -> Candidate:
        spots, logits = np.split(vector, 2)
        ends, weights = self._ends, _weights(logits)
        places = np.clip(self._break_even + 2 * self._se * np.sinh(np.clip(spots, -30, 30)), *ends)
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
        spots = np.arcsinh((candidate.values[order[1:]] - self._break_even) / (2 * self._se))
        return np.r_[spots, _logits(candidate.weights[order])]

    def plainest(self) -> Candidate:
        distance = min(self.variance**0.5, *np.abs(np.subtract(self._ends, self.mean)))
        return Candidate(np.full(2, 0.5), self.mean + distance * np.array([-1, 1]))

    def draw_values(self, rng: np.random.Generator, size: int) -> Array:
        """Mostly where the data can mislead the rollout; else wherever the prior reaches."""
        near = self._break_even + 2.5 * self._se * rng.standard_normal(size)
        anywhere = self.mean + 2 * self.variance**0.5 * rng.standard_normal(size)
        return np.clip(np.where(rng.random(size) < 0.7, near, anywhere), *self._ends)

    def draw(self, rng: np.random.Generator, start: int) -> Candidate:
        """Every third start is an even row from break-even up, and one mass to balance it.

        Where the prior is much wider than the noise, each pair of neighbours adds to the gap.
        """
        if start % 3 < 2:
            return super().draw(rng, start)
        size = int(np.clip(rng.uniform(0.5, 1.5) * self.variance**0.5 / self._se, 2, 7))
        steps = rng.uniform(-2, 0.5) + rng.uniform(1.5, 4) * np.arange(size)
        row = Candidate(rng.dirichlet(np.full(size, 8)), self._break_even + self._se * steps)
        offset = row.weights @ row.values - self.mean
        room = max(self.variance - row.weights @ (row.values - self.mean - offset) ** 2, 1e-300)
        share = np.clip(offset**2 / (offset**2 + room), 1e-4, 0.999)
        return row.with_part(share, np.clip(self.mean - offset * (1 / share - 1), *self._ends))

    def component(self, value: float) -> dict[str, Any]:
        return {"dist": "DiracDelta", "c": value}

    def tiling(self, candidate: Candidate, fineness: int) -> Tiling:
        return tiles_near(self.study, candidate.values, 1 / (12 * fineness))


CLASSES: dict[str, type[PriorClass]] = {"bell": Bell, "any": Unrestricted}
