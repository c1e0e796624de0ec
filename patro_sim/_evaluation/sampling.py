"""Streams of random numbers, and weighted datasets drawn with them."""

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Protocol

import numpy as np

from patro_sim._evaluation.existence import effect_range
from patro_sim._evaluation.study import Study
from patro_sim._experiments.base import Datasets, Experiment, Truth
from patro_sim._numerics.arrays import Array

_BINS = 40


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


@dataclass(frozen=True)
class Seeds:
    seed: int
    cell: int

    def rng(self, stream: Stream, chunk: int = 0) -> np.random.Generator:
        key = self.cell, int(stream), chunk
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))


@dataclass(frozen=True)
class Sample:
    data: Datasets
    weight: Array  # importance weights, whose mean is 1
    counted: Array  # false where the regret is taken from an extrapolation instead
    truth: Truth  # of the first datasets, which are plain draws from the model
    effect: Array | None = None  # of every dataset, where each has one


class Sampler(Protocol):
    def draw(self, rng: np.random.Generator, size: int) -> Sample: ...


@dataclass(frozen=True)
class EffectSampler:
    """Half the effects come from the prior, and half from bins where regret arises.

    The bins are even in asinh((τ − τ*)/se). Without a stated prior, all draws are plain.
    """

    experiment: Experiment
    break_even: float
    edges: Array
    probability: Array

    @classmethod
    def even(cls, study: Study) -> "EffectSampler":
        """Over every effect that matters, and most densely near break-even."""
        world, centre = study.world, float(study.problem.break_even())
        low, high = effect_range(study, 1e-7) if world.prior else (centre, centre)
        ends = np.arcsinh((np.array([low, high]) - centre) / world.se)
        edges = np.linspace(ends[0] - 1e-3, ends[1] + 1e-3, _BINS + 1)
        density = 1 + 3 * (np.abs(edges[1:] + edges[:-1]) < 4)
        return cls(world, centre, edges, density / density.sum())

    def _place(self, effect: Array) -> Array:
        return np.arcsinh((effect - self.break_even) / self.experiment.se)

    def draw(self, rng: np.random.Generator, size: int) -> Sample:
        world, prior = self.experiment, self.experiment.prior
        truth, plain, weight = world.draw_truth(rng, size), size, np.ones(size)
        if prior and prior.components:
            plain, width = rng.binomial(size, 0.5), self.edges[1] - self.edges[0]
            place = rng.choice(self.edges[:-1], size - plain, p=self.probability)
            place += width * rng.random(size - plain)
            truth.effect[plain:] = self.break_even + world.se * np.sinh(place)
            place = self._place(truth.effect)
            binned = np.pad(self.probability, 1)[np.searchsorted(self.edges, place)]
            binned /= width * world.se * np.cosh(place)
            binned[np.isin(truth.effect, [atom for _, atom in prior.atoms])] = 0
            density = np.exp(np.minimum(prior.log_density(truth.effect), 600))
            weight = np.where(binned > 0, 2 * density / (density + binned + 1e-300), 2)
            truth.effect[weight == 0] = truth.effect[weight.argmax()]  # none that cannot happen
        data = world.draw_data(rng, truth)
        return Sample(data, weight, np.ones(size, dtype=bool), truth[:plain], truth.effect)

    def adapted(self, pilot: Sample, regret: Array) -> "EffectSampler":
        """Bins in proportion to the regret that a pilot found in them, by dataset and rule."""
        assert pilot.effect is not None
        terms = np.abs(regret) * pilot.weight[:, None]
        terms = (terms / (terms.sum(axis=0) + 1e-300)).sum(axis=1)
        found = np.histogram(self._place(pilot.effect), self.edges, weights=terms)[0]
        found = np.convolve(found, [0.25, 0.5, 0.25], "same") + 1e-300
        return replace(self, probability=0.85 * found / found.sum() + 0.15 * self.probability)
