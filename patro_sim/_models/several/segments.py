"""Separate tests, each with its own control, baseline and other parameters."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from patro_sim._models.base import Model, Parameters, Truth
from patro_sim._models.conditioned import Stated
from patro_sim._models.normal import Normal
from patro_sim._models.several.base import OfEffect, Several
from patro_sim._models.several.variants import Variants
from patro_sim._models.student_estimate import StudentEstimate
from patro_sim._numerics.arrays import Array, Estimate, Quantities
from patro_sim._posteriors.base import Cut, Needs
from patro_sim._posteriors.effects import Effects
from patro_sim._priors.component import Component, Tail

type Curves = Callable[[Array], tuple[Array, Array]]
"""A dataset -> evenly spaced effects for each segment, and its log likelihood at each."""


@dataclass(frozen=True)
class Group:
    """The segments that have one model. Their datasets are a batch, by dataset and segment."""

    model: Model
    segments: Array
    columns: Array  # of a whole dataset, by segment
    specimen: Array  # one segment's dataset

    def of(self, data: Array) -> Array:
        return data[:, self.columns].reshape(-1, *self.specimen.shape).astype(self.specimen.dtype)

    def choices(self, datasets: int, segments: int) -> Array:
        """Where they stand among all the segments of so many datasets."""
        return (segments * np.arange(datasets)[:, None] + self.segments).ravel()


@dataclass(frozen=True, eq=False)
class Segments(Several):
    """A dataset is the segments' own, flattened and laid end to end.

    A `Truth` has the other parameters by dataset and segment.
    """

    members: tuple[Any, ...]  # each segment's model, whatever its prior; alike ones are one object
    shares: tuple[float, ...]

    table: ClassVar[str] = "segments"

    @cached_property
    def groups(self) -> list[Group]:
        prior = self.prior if self.variance is None else self.cover
        models = {id(member): replace(member, prior=prior) for member in self.members}
        rng = np.random.default_rng(0)
        specimens = {key: m.draw_data(rng, m.draw_truth(rng, 1))[0] for key, m in models.items()}
        keys = np.array([id(member) for member in self.members])
        starts = np.cumsum([0, *(specimens[key].size for key in keys)])
        found = []
        for key, model in models.items():
            (segments,) = np.nonzero(keys == key)
            columns = starts[segments, None] + np.arange(specimens[key].size)
            found.append(Group(model, segments, columns, specimens[key]))
        return found

    @property
    def one(self) -> Model:
        return self.groups[0].model

    @property
    def effects(self) -> Effects:
        return Effects(self.shares, self.members[0].effects.variants)

    @property
    def observations(self) -> int:
        return sum(member.observations for member in self.members)

    @cached_property
    def se(self) -> float:
        return float(np.median([group.model.se for group in self.groups]))

    @property
    def noise_tail(self) -> Tail:
        return min(member.noise_tail for member in self.members)

    @property
    def can_hide_any_effect(self) -> bool:
        return any(member.can_hide_any_effect for member in self.members)

    @property
    def dimension(self) -> int:
        return self.one.dimension

    @property
    def large_sample_twin(self) -> Model | None:
        twins = {id(member): _twin(member) for member in self.members}
        if all(twins[id(member)] is member for member in self.members):
            return None
        return replace(self, members=tuple(twins[id(member)] for member in self.members))

    # Drawing.

    def draw_truth(self, rng: np.random.Generator, size: int) -> Truth:
        segments = len(self.members)
        effect = np.empty((size, segments, self.effects.variants))
        parameters: Parameters = {}
        for group in self.groups:
            own = group.model.draw_truth(rng, size * len(group.segments))
            effect[:, group.segments] = own.effect.reshape(size, len(group.segments), -1)
            _enter(parameters, own.parameters, group, (size, segments))
        if self.variance is not None:
            return Truth(self.draw_effects(rng, size, segments), parameters)
        return Truth(effect.reshape(size, -1), parameters)

    def _truths(self, truth: Truth) -> Iterator[tuple[Group, Truth]]:
        effect = truth.effect.reshape(len(truth.effect), len(self.members), -1)
        for group in self.groups:
            own = effect[:, group.segments].reshape(-1, effect.shape[2])
            parameters = {k: v[:, group.segments].ravel() for k, v in truth.parameters.items()}
            yield group, Truth(own if isinstance(group.model, Variants) else own[:, 0], parameters)

    def draw_with_truth(self, rng: np.random.Generator, truth: Truth) -> tuple[Array, Truth]:
        size = len(truth.effect)
        data = np.empty((size, sum(group.columns.size for group in self.groups)))
        parameters: Parameters = {}
        for group, own in self._truths(truth):
            drawn, whole = group.model.draw_with_truth(rng, own)
            data[:, group.columns] = drawn.reshape(size, *group.columns.shape)
            _enter(parameters, whole.parameters, group, (size, len(self.members)))
        return data, Truth(truth.effect, parameters)

    def draw_data(self, rng: np.random.Generator, truth: Truth) -> Array:
        return self.draw_with_truth(rng, truth)[0]

    def draw_units(self, rng: np.random.Generator, truth: Truth) -> Array | dict[str, Array]:
        """By dataset and segment together, and then by unit."""
        ((group, own),) = self._truths(truth)
        return group.model.draw_units(rng, own)

    @property
    def treated(self) -> Array:
        """Of one segment's units."""
        return self.one.treated

    def classical(self, data: Array) -> Estimate:
        effects = self.effects
        value, se, df = np.empty((3, len(data) * effects.count))
        quantities: Quantities = {}
        for group in self.groups:
            own, rows = group.model.classical(group.of(data)), self.rows(group, len(data))
            value[rows], se[rows], df[rows] = own.value, own.se, own.degrees_of_freedom
            for name, values in own.quantities.items():
                quantities.setdefault(name, np.empty(len(value)))[rows] = values
        return Estimate(value, se, df if (df != df[0]).any() else df[0], quantities)

    def rows(self, group: Group, datasets: int) -> Array:
        choices = group.choices(datasets, len(self.members))
        return Effects(variants=self.effects.variants).rows_of(choices)

    # Each segment has its own value of whatever the payoff learns.

    @property
    def learned(self) -> dict[str, str]:
        return self.members[0].learned

    def crosses_spike(self, cut: Cut) -> bool:
        return self.variance is None and self.one.crosses_spike(cut)

    # The prior of one effect is the members' own, unless the segments learn from each other.

    def effect_tail(self, side: int) -> tuple[Tail, str | None]:
        return self.one.effect_tail(side) if self.variance is None else super().effect_tail(side)

    @property
    def effect_moments(self) -> tuple[float, float] | None:  # type: ignore[override]
        return self.one.effect_moments if self.variance is None else super().effect_moments

    def best_mean(self, function: OfEffect, needs: Needs, *cuts: float, among: int = 0) -> float:
        if isinstance(self.one, Variants):
            return self.one.best_mean(function, needs, *cuts, among=among)
        return super().best_mean(function, needs, *cuts, among=among)

    def _mean_under_prior(self, function: OfEffect, needs: Needs, *cuts: float) -> float:
        return replace(self.members[0], prior=self.prior).prior_mean(function, needs, *cuts)

    def stated(self, part: Component | float, data: Array, curves: Curves) -> Stated | None:
        """But for normal ones, the segments enter by their likelihood curves."""
        if isinstance(self.one, Variants):
            if not self.built_in:
                return None
            return self.one.stated_with(self.members, part, data.reshape(len(self.members), -1))
        with pm.Model(model=None) as model:
            effect = self.state_effects(part, (1, len(self.members)))[0]
            if all(member.normal_likelihood for member in self.members):
                pm.Normal("difference", effect, self.classical(data).se, observed=data[0])
            else:
                pm.Potential("likelihood", _interpolated(effect, *curves(data)).sum())
        return Stated(model)


def _twin(member: Any) -> Model:
    if isinstance(member, StudentEstimate):  # a normal error with as much Fisher information
        size = 2 * (member.df + 1) / (member.df + 3)
        return Normal(member.prior, size, size, member.se)
    return member.large_sample_twin or member


def _enter(whole: Parameters, own: Parameters, group: Group, shape: tuple[int, int]) -> None:
    for name, values in own.items():
        by_segment = values.reshape(shape[0], -1) if values.ndim else values
        whole.setdefault(name, np.empty(shape))[:, group.segments] = by_segment


def _interpolated(effect: Any, grid: Array, logs: Array) -> Any:
    """Each row by the parabola through its three nearest points."""
    rows, points = np.arange(len(grid)), grid.shape[1]
    place = (effect - grid[:, 0]) / (grid[:, 1] - grid[:, 0])
    nearest = pt.clip(pt.round(place), 1, points - 2).astype("int64")
    flat = pt.as_tensor(logs.ravel())
    before, here, after = (flat[rows * points + nearest + k] for k in (-1, 0, 1))
    t = place - nearest
    bend = pt.switch(
        pt.abs(t) > 1, pt.minimum(after - 2 * here + before, 0), after - 2 * here + before
    )
    return here + t * (after - before) / 2 + t**2 * bend / 2
