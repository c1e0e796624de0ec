"""Streams of random numbers, and weighted datasets drawn with them.

Regret can come from datasets that plain draws all but miss. So half the datasets come from the
model, with density p, and half from a proposal q that favours regret. The importance weight
2p/(p + q) undoes the difference, and is never above 2.
"""

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Protocol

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

_TINY = 1e-300  # keeps 0/0 at 0
_LARGEST_LOG = 600.0  # whose exponential can still be added to

_BINS = 40
_TAIL_MASS = 1e-7  # of the prior, beyond the bins
_NEAR_BREAK_EVEN = 2.0  # on the asinh scale, which is 3.6 standard errors
_NEAR_EMPHASIS = 4  # how many times as often a bin there is drawn, before any trial
_KEPT_EVEN = 0.15  # of the proposal after a trial, for the regret that the trial missed

_CELLS_A_PANEL = 4
_LEAST_GAP = 1e-6  # of a rule's regret; a smaller gap is not worth aiming at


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
    """Every stream and chunk of a cell has a generator of its own, so order cannot matter."""

    seed: int
    cell: int

    def rng(self, stream: Stream, chunk: int = 0) -> np.random.Generator:
        key = self.cell, int(stream), chunk
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))


@dataclass(frozen=True)
class Sample:
    """Weighted datasets. The first are plain draws from the model, and only they have a `truth`."""

    data: Datasets
    weight: Array  # importance weights, whose mean is 1
    counted: Array  # false where the regret is taken from an extrapolation instead
    truth: Truth
    effect: Array | None = None  # of every dataset, where each has one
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

    It serves any experiment. Where a user's model states the prior, all draws are plain.
    """

    experiment: JointModel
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
        return cls(study.world, break_even, edges, density / density.sum())

    @classmethod
    def of(
        cls, study: Study, entries: dict[str, Entry], rng: np.random.Generator, size: int
    ) -> "EffectSampler":
        """Bins in proportion to the regret that a trial of this size finds in them."""
        even = cls.even(study)
        if not study.world.prior:
            return even
        trial = even.draw(rng, size)
        assert trial.effect is not None
        inference = study.infer(trial.data, rng, "sketch")
        regret = np.abs(score(inference, entries).regret) * trial.weight[:, None]
        shares = np.nan_to_num(regret / (np.nansum(regret, axis=0) + _TINY)).sum(axis=1)
        by_bin, _ = np.histogram(even._x(trial.effect), even.edges, weights=shares)
        by_bin = np.convolve(by_bin, [0.25, 0.5, 0.25], "same") + _TINY
        probability = (1 - _KEPT_EVEN) * by_bin / by_bin.sum() + _KEPT_EVEN * even.probability
        return replace(even, probability=probability)

    def _x(self, effect: Array) -> Array:
        return np.arcsinh((effect - self.break_even) / self.experiment.se)

    def draw(self, rng: np.random.Generator, size: int) -> Sample:
        world, prior = self.experiment, self.experiment.prior
        truth = world.draw_truth(rng, size)
        plain = size
        weight = np.ones(size)
        if prior and prior.components:
            plain = rng.binomial(size, 0.5)
            x = rng.choice(self.edges[:-1], size - plain, p=self.probability)
            x += (self.edges[1] - self.edges[0]) * rng.random(size - plain)
            truth.effect[plain:] = self.break_even + world.se * np.sinh(x)
            weight = self._weights(truth.effect)
            # The model need not be able to draw data for an effect that its prior rules out.
            truth.effect[weight == 0] = truth.effect[weight.argmax()]
        data = world.draw_data(rng, truth)
        return Sample(data, weight, np.ones(size, dtype=bool), truth[:plain], truth.effect)

    def _weights(self, effect: Array) -> Array:
        prior = self.experiment.prior
        assert prior is not None
        x = self._x(effect)
        proposal = np.pad(self.probability, 1)[np.searchsorted(self.edges, x)]
        proposal /= (self.edges[1] - self.edges[0]) * self.experiment.se * np.cosh(x)
        proposal[np.isin(effect, [place for _, place in prior.atoms])] = 0
        density = np.exp(np.minimum(prior.log_density(effect), _LARGEST_LOG))
        return np.where(proposal > 0, 2 * density / (density + proposal + _TINY), 2)


@dataclass(frozen=True)
class GridSampler:
    """The proposal is of the dataset itself, from the cells of a grid over its two statistics.

    It can aim at the few datasets on which two rules part, which the effect alone cannot.
    """

    experiment: JointModel
    cells: Cells
    probability: Array  # of each cell

    @classmethod
    def of(cls, study: Study, entries: dict[str, Entry]) -> "GridSampler":
        """Each cell in proportion to its shares of every rule's regret and gap, added up."""
        cells = DatasetGrid.of(study).cells(_CELLS_A_PANEL)
        kept, data, log_volume = cells.representatives()
        scores, _ = score_directly(study, entries, data)
        with np.errstate(invalid="ignore", over="ignore"):
            regret = np.nan_to_num(np.exp(scores.log_density + log_volume)[:, None] * scores.regret)
        total = regret.sum(axis=0)
        gaps = np.abs(regret - regret[:, [reference_of(list(entries))]])
        total_gap = np.maximum(gaps.sum(axis=0), _LEAST_GAP * total + _TINY)
        share = np.zeros(len(cells.log_area))
        share[kept] = (np.abs(regret) / (total + _TINY) + gaps / total_gap).sum(axis=1) + _TINY
        share = np.convolve(share, [0.2, 0.6, 0.2], "same")  # a boundary may cross a neighbour
        return cls(study.world, cells, share / share.sum())

    def draw(self, rng: np.random.Generator, size: int) -> Sample:
        world, plane, cells = self.experiment, self.experiment.plane, self.cells
        assert plane is not None
        plain = rng.binomial(size, 0.5)
        truth = world.draw_truth(rng, plain)
        chosen = rng.choice(len(self.probability), size - plain, p=self.probability)
        proposed, log_volume = cells.datasets(chosen, *rng.random((2, len(chosen))))
        data = np.concatenate([world.draw_data(rng, truth), proposed])
        # A cell may overhang the datasets that can occur. A draw there gets no weight.
        impossible = np.append(np.zeros(plain, dtype=bool), log_volume == -np.inf)
        data[impossible] = world.draw_data(rng, world.draw_truth(rng, 1))

        x, y = plane.locate(data)
        cell = cells.locate(x, y)
        with np.errstate(divide="ignore"):
            log_proposal = np.log(self.probability[cell] * (cell >= 0)) - cells.log_area[cell]
        log_proposal = np.where(impossible, np.inf, log_proposal - plane.datasets_at(x, y)[1])
        everyone = np.ones(size, dtype=bool)
        return Sample(data, np.ones(size), everyone, truth, log_proposal=log_proposal)
