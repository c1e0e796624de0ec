"""Streams of random numbers, and weighted datasets drawn with them."""

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, Protocol

import numpy as np
from scipy.special import expit

from patro_sim._evaluation.existence import effect_range
from patro_sim._evaluation.integration.grids import Cells, DatasetGrid
from patro_sim._evaluation.monte_carlo.tally import reference_of
from patro_sim._evaluation.scores import score, score_directly
from patro_sim._evaluation.study import Study
from patro_sim._experiments.joint import Datasets, JointModel, Truth
from patro_sim._numerics.arrays import Array
from patro_sim._rules.base import Entry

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
    log_proposal: Array | None = None  # where the weights wait for each dataset's evidence

    def weighed(self, log_evidence: Array) -> "Sample":
        if self.log_proposal is None:
            return self
        return replace(self, weight=2 * expit(log_evidence - self.log_proposal))


class DatasetSampler(Protocol):
    def draw(self, rng: np.random.Generator, size: int) -> Sample: ...


@dataclass(frozen=True)
class EffectSampler:
    """Half the effects come from the prior, and half from bins where regret arises.

    The bins are even in asinh((τ − τ*)/se). Without a stated prior, all draws are plain.
    """

    experiment: JointModel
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

    @classmethod
    def of(
        cls, study: Study, entries: dict[str, Entry], rng: np.random.Generator, size: int
    ) -> "EffectSampler":
        """Bins in proportion to the regret that a pilot of this size finds in them."""
        even = cls.even(study)
        if not study.world.prior:
            return even
        pilot = even.draw(rng, size)
        assert pilot.effect is not None
        terms = np.abs(score(study.infer(pilot.data, rng), entries).regret) * pilot.weight[:, None]
        terms = np.nan_to_num(terms / (np.nansum(terms, axis=0) + 1e-300)).sum(axis=1)
        found = np.histogram(even._place(pilot.effect), even.edges, weights=terms)[0]
        found = np.convolve(found, [0.25, 0.5, 0.25], "same") + 1e-300
        return replace(even, probability=0.85 * found / found.sum() + 0.15 * even.probability)


@dataclass(frozen=True)
class GridSampler:
    """Half the datasets come from the model, and half from cells where regret and gaps arise."""

    experiment: Any  # a gridded one
    cells: Cells
    probability: Array

    @classmethod
    def of(cls, study: Study, entries: dict[str, Entry]) -> "GridSampler":
        cells = DatasetGrid.of(study).cells(4)
        kept, data, log_volume = cells.representatives()
        scores, _ = score_directly(study, entries, data)
        with np.errstate(invalid="ignore", over="ignore"):
            regret = np.nan_to_num(np.exp(scores.log_density + log_volume)[:, None] * scores.regret)
        gaps, total = np.abs(regret - regret[:, [reference_of(list(entries))]]), regret.sum(axis=0)
        share = np.zeros(len(cells.log_area))
        share[kept] = (np.abs(regret) / (total + 1e-300)).sum(axis=1) + 1e-300
        share[kept] += (gaps / np.maximum(gaps.sum(axis=0), 1e-6 * total + 1e-300)).sum(axis=1)
        share = np.convolve(share, [0.2, 0.6, 0.2], "same")  # a boundary may cross a neighbour
        return cls(study.world, cells, share / share.sum())

    def draw(self, rng: np.random.Generator, size: int) -> Sample:
        world, cells = self.experiment, self.cells
        truth = world.draw_truth(rng, rng.binomial(size, 0.5))
        chosen = rng.choice(len(self.probability), size - len(truth.effect), p=self.probability)
        proposed, log_volume = cells.datasets(chosen, *rng.random((2, len(chosen))))
        # A cell may overhang the datasets that can occur. A draw there has no weight.
        void = np.append(np.zeros(len(truth.effect), dtype=bool), log_volume == -np.inf)
        data = np.concatenate([world.draw_data(rng, truth), proposed])
        data[void] = world.draw_data(rng, world.draw_truth(rng, 1))
        x, y = world.locate(data)
        cell = cells.locate(x, y)
        with np.errstate(divide="ignore"):
            logs = np.log(self.probability[cell] * (cell >= 0)) - cells.log_area[cell]
        logs = np.where(void, np.inf, logs - world.datasets_at(x, y)[1])
        return Sample(data, np.ones(size), np.ones(size, dtype=bool), truth, log_proposal=logs)
