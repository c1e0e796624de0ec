"""Streams of random numbers, and weighted datasets drawn with them.

Regret can come from datasets that plain draws all but miss. So half the datasets come from the
model, with density p, and half from a proposal q that favours regret. The importance weight 2p/(p +
q) undoes the difference, and is never above 2. This is defensive importance sampling (Hesterberg,
1995).
"""

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.special import expit

from patro_sim._datasets.grid import Grid
from patro_sim._models.base import Model, Truth
from patro_sim._numerics.arrays import TINY, Array
from patro_sim._numerics.lookup import Boxes
from patro_sim._numerics.tiling import X, Y
from patro_sim._study.existence import effect_range
from patro_sim._study.study import Study

_LARGEST_LOG = 600.0  # whose exponential can still be added to

_BINS = 40
_TAIL_MASS = 1e-7  # of the prior, beyond the bins
_NEAR_BREAK_EVEN = 2.0  # on the asinh scale, which is 3.6 standard errors
_NEAR_EMPHASIS = 4  # how many times as often a bin there is drawn, before any trial
_KEPT_EVEN = 0.15  # of the proposal after a trial, for the regret that the trial missed


class Stream(IntEnum):
    """Independent streams of random numbers within a cell."""

    SCORING = 0
    TUNING = 1
    SAMPLE = 2
    INTERPOLATION = 3
    CROSS_CHECK = 4
    DIAGNOSTICS = 5
    PILOT = 6
    AUDIT = 7
    BOOTSTRAP = 8


@dataclass(frozen=True)
class Seeds:
    """Every stream and chunk of a cell has a generator of its own, so order cannot matter."""

    seed: int
    cell: int

    def rng(self, stream: Stream, chunk: int = 0) -> np.random.Generator:
        key = self.cell, int(stream), chunk
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))


@dataclass(frozen=True)
class Sample:
    """Drawn datasets. The first are `plain` draws from the model, and the rest are proposed."""

    data: Array
    weight: Array  # importance weights, whose mean is 1
    truth: Truth  # of the plain draws, and of any proposed one that has an effect
    plain: int
    counted: Array | bool = True  # false where the regret is taken from an extrapolation instead
    log_proposal: Array | None = None  # log q, where the weights wait for each dataset's log p

    def weighed(self, log_evidence: Array) -> "Sample":
        if self.log_proposal is None:
            return self
        return replace(self, weight=2 * expit(log_evidence - self.log_proposal))


class DatasetSampler(Protocol):
    def draw(self, rng: np.random.Generator, size: int) -> Sample: ...


@dataclass(frozen=True)
class EffectSampler:
    """The proposal is of the effect: bins of equal width in x = asinh((τ − τ*)/se).

    It serves any experiment. With several effects, or where a user's model states the prior, all
    draws are plain.
    """

    study: Study
    break_even: float
    edges: Array  # in x
    probability: Array  # of each bin

    @classmethod
    def even(cls, study: Study) -> "EffectSampler":
        """Over every effect that matters, and most densely near break-even."""
        break_even = float(study.problem.break_even())
        ends = effect_range(study, _TAIL_MASS) if study.world.prior else (break_even, break_even)
        first, last = np.arcsinh((np.array(ends) - break_even) / study.world.se)
        edges = np.linspace(first - 1e-3, last + 1e-3, _BINS + 1)  # never of no width
        near = np.abs(edges[1:] + edges[:-1]) / 2 < _NEAR_BREAK_EVEN
        density = np.where(near, _NEAR_EMPHASIS, 1)
        return cls(study, break_even, edges, density / density.sum())

    def aimed(self, effect: Array, shares: Array) -> "EffectSampler":
        """With bins in proportion to the shares of regret that a trial found at these effects."""
        by_bin, _ = np.histogram(self._x(effect), self.edges, weights=shares)
        by_bin = np.convolve(by_bin, [0.25, 0.5, 0.25], "same") + TINY
        probability = (1 - _KEPT_EVEN) * by_bin / by_bin.sum() + _KEPT_EVEN * self.probability
        return replace(self, probability=probability)

    def _x(self, effect: Array) -> Array:
        return np.arcsinh((effect - self.break_even) / self.study.world.se)

    def draw(self, rng: np.random.Generator, size: int) -> Sample:
        world, prior = self.study.world, self.study.world.prior
        truth = world.draw_truth(rng, size)
        plain = size
        weight = np.ones(size)
        if prior and prior.components and truth.effect.ndim == 1:
            plain = rng.binomial(size, 0.5)
            x = rng.choice(self.edges[:-1], size - plain, p=self.probability)
            x += (self.edges[1] - self.edges[0]) * rng.random(size - plain)
            truth.effect[plain:] = self.break_even + world.se * np.sinh(x)
            weight = self._weights(truth.effect)
            # The model need not be able to draw data for an effect that its prior rules out.
            truth.effect[weight == 0] = truth.effect[weight.argmax()]
        data, truth = self.study.draw(rng, truth)
        return Sample(data, weight, truth, plain)

    def _weights(self, effect: Array) -> Array:
        prior = self.study.world.prior
        assert prior is not None
        x = self._x(effect)
        proposal = np.pad(self.probability, 1)[np.searchsorted(self.edges, x)]
        proposal /= (self.edges[1] - self.edges[0]) * self.study.world.se * np.cosh(x)
        proposal[np.isin(effect, [place for _, place in prior.atoms])] = 0
        density = np.exp(np.minimum(prior.log_density(effect), _LARGEST_LOG))
        return np.where(proposal > 0, 2 * density / (density + proposal + TINY), 2)


@dataclass(frozen=True)
class BoxSampler:
    """The proposal is of the dataset itself, from boxes that tile a grid of its statistics.

    It can aim at the few datasets on which two rules part, which the effect alone cannot.
    """

    model: Model
    grid: Grid
    boxes: Boxes
    probability: Array  # of each box

    @cached_property
    def density(self) -> Array:
        return self.probability / self.boxes.area

    def points(self, rng: np.random.Generator, truth: Truth, size: int) -> tuple[Array, Array]:
        """x and y of a dataset for each truth, and then of proposed ones, to make up the size."""
        x, y = self.grid.locate(self.model.draw_data(rng, truth))
        counts = rng.multinomial(size - len(x), self.probability)

        def within(axis: int) -> Array:
            low, high = self.boxes.bounds[:, axis].T
            return low.repeat(counts) + (high - low).repeat(counts) * rng.random(size - len(x))

        flat = self.grid.plane.statistics == 1
        return np.append(x, within(X)), np.full(size, 0.5) if flat else np.append(y, within(Y))

    def draw(self, rng: np.random.Generator, size: int) -> Sample:
        world = self.model
        truth = world.draw_truth(rng, rng.binomial(size, 0.5))
        x, y = self.points(rng, truth, size)
        data, log_volume = self.grid.datasets_at(x, y)
        # A box may overhang the datasets that can occur. A draw there gets no weight.
        data[log_volume == -np.inf] = world.draw_data(rng, world.draw_truth(rng, 1))
        box = self.boxes.locate(x, y)
        (left, right), (bottom, top) = np.moveaxis(self.boxes.bounds[box], 0, -1)
        inside = (left <= x) & (x < right) & (bottom <= y) & (y < top)
        log_proposal = np.log(self.density[box] * inside + TINY) - log_volume
        counted = inside | self.grid.whole
        return Sample(data, np.ones(size), truth, len(truth.effect), counted, log_proposal)
