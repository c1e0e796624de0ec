"""Joint models of two arms whose other parameters, a baseline or σ, must be integrated out."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from patro_sim._experiments.conditioned import BuiltInModel, Variables
from patro_sim._experiments.deferred import compiling, component, pm, pt
from patro_sim._experiments.joint import (
    DATASET,
    Draws,
    JointModel,
    Predictive,
    Truth,
    checked_units,
)
from patro_sim._numerics.arrays import Array

if TYPE_CHECKING:
    from patro_sim._priors.component import Tail
    from patro_sim._priors.prior import Part, Prior

_OUTCOMES_A_BLOCK = 500  # in a dataset, for all 4,000 draws of a fit to be evaluated together

type Guess = tuple[Array, Array]
"""The centre and width of a parameter's likelihood, roughly, for each dataset."""


@dataclass(frozen=True)
class TwoArms(JointModel):
    """A randomised experiment whose datasets are the rows of an array.

    A subclass states its model in `observe` and `observe_units`. Both take `effect`, each of
    `parameters` and each of `constants` by name, and must broadcast along a dataset dimension.
    """

    n_control: int
    n_treated: int
    prior: Prior
    parameters: dict[str, Part]  # other than the effect: each a number or a continuous prior

    effect_name: ClassVar[str] = "effect"
    flat: ClassVar[tuple[str, ...]] = ()  # parameters that the analysis gives a flat prior
    allowed_values: ClassVar[str] = "a number"
    can_hide_any_effect: ClassVar[bool] = True

    @staticmethod
    def observe(given: Variables) -> list[Any]:
        """A dataset's random variables, in order; they observe `given[DATASET]` if it is there."""
        raise NotImplementedError

    @staticmethod
    def observe_units(given: Variables) -> list[Any]:
        """The units' outcomes, where `given["treated"]` marks the arms."""
        raise NotImplementedError

    def summarise(self, control: Array, treated: Array) -> Array:
        """Datasets from the units' outcomes, which lie along the last axis."""
        raise NotImplementedError

    @property
    def guesses(self) -> TwoArms:
        return self

    def guess(self, data: Array, effect: Array | None = None) -> dict[str, Guess]:
        """Where the data put the effect; or, given a row of effects each, the other parameters."""
        raise NotImplementedError

    @staticmethod
    def allows(outcomes: Array) -> Array:
        """Which of these a unit's outcome can be."""
        return np.isfinite(outcomes)

    @property
    def se(self) -> float:
        raise NotImplementedError

    @property
    def observations(self) -> int:
        return 2

    @property
    def noise_tail(self) -> Tail:
        return component.Tail()

    @property
    def sizes(self) -> Array:
        return np.array([self.n_control, self.n_treated], dtype=float)

    @property
    def constants(self) -> dict[str, Any]:
        return {"size": self.sizes}

    @property
    def treated(self) -> Array:
        """w for each unit. Units are exchangeable, so controls simply come first."""
        return np.repeat([0.0, 1.0], [self.n_control, self.n_treated])

    def typical(self, name: str) -> float:
        part = self.parameters[name]
        return part.centre if isinstance(part, component.Component) else part

    def draw_truth(self, rng: np.random.Generator, size: int) -> Truth:
        nuisance = {
            name: part.draw(rng, size)
            if isinstance(part, component.Component)
            else np.full(size, part)
            for name, part in self.parameters.items()
        }
        return Truth(rng.permutation(self.prior.draw(rng, size)), nuisance=nuisance)

    def draw_data(self, rng: np.random.Generator, truth: Truth) -> Array:
        return _draw(self.observe, rng, truth, self.constants)

    def draw_units(self, rng: np.random.Generator, truth: Truth) -> Array:
        """Outcomes by dataset and unit."""
        return _draw(self.observe_units, rng, truth, self.constants | {"treated": self.treated})

    @property
    def units(self) -> float:
        return self.n_control + self.n_treated

    def draw_with_units(self, rng: np.random.Generator, truth: Truth) -> tuple[Array, Array]:
        units = self.draw_units(rng, truth)
        return self.summarise(*np.split(units, [self.n_control], axis=1)), units

    def log_priors(self, draws: Draws) -> Draws:
        return {
            name: part.log_density(draws[name])
            for name, part in self.parameters.items()
            if isinstance(part, component.Component)
        }

    def with_known_values(self, draws: Draws) -> Draws:
        """Draws of the effect and of every other parameter, whether or not it was sampled."""
        count = len(draws["effect"])
        others = {
            name: draws[name] if name in draws else np.full(count, part)
            for name, part in self.parameters.items()
        }
        return {"effect": draws["effect"]} | others

    def predictive(
        self, data: Array, outcomes: Array | None, draws: Draws, rng: np.random.Generator
    ) -> Predictive | None:
        if outcomes is None:
            return None
        units = checked_units(len(outcomes), rng)
        constants = {"treated": self.treated[units]}
        draws = self.with_known_values(draws)
        with pm.Model(model=None) as model:
            self.observe_units({name: pm.Flat(name) for name in draws} | self.constants | constants)
        return Predictive(model, {"outcome": outcomes[units]}, draws, constants, units)

    def dataset_log_likelihood(self, data: Array, draws: Draws) -> Array:
        draws = self.with_known_values(draws)
        columns = {name: pt.dcol(name) for name in draws}
        with pm.Model(model=None):
            variables = self.observe(columns | self.constants)
        values = np.array_split(data[0], len(variables))
        total = sum(pm.logp(*pair).sum(axis=1) for pair in zip(variables, values, strict=True))
        density = compiling.compile_graph(list(columns.values()), total, compiling.INTERPRETED)
        blocks = np.array_split(np.c_[*draws.values()], 1 + data.size // _OUTCOMES_A_BLOCK)
        return np.concatenate([density(*block.T[..., None]) for block in blocks])

    def conditioned(
        self, part: Part | None, data: Array, rng: np.random.Generator | None = None
    ) -> BuiltInModel:
        guesses = self.guess(data)
        guesses |= self.guess(data, guesses["effect"][0][:, None])
        return BuiltInModel(
            self.observe,
            {"effect": part} | self.parameters | dict.fromkeys(self.flat),
            self.constants | {DATASET: data[0]},
            {name: (np.ravel(a)[0], np.ravel(b)[0]) for name, (a, b) in guesses.items()},
        )


def _draw(
    observe: Callable[[Variables], list[Any]],
    rng: np.random.Generator,
    truth: Truth,
    constants: dict[str, Any],
) -> Array:
    columns = {name: v[:, None] for name, v in ({"effect": truth.effect} | truth.nuisance).items()}
    inputs = {name: np.asarray(v, dtype=float) for name, v in (columns | constants).items()}
    sampler = _sampler(observe, tuple((name, values.ndim) for name, values in inputs.items()))
    return np.concatenate(sampler(rng, *inputs.values()), axis=-1, dtype=float)


@cache
def _sampler(observe: Callable[[Variables], list[Any]], inputs: tuple[tuple[str, int], ...]) -> Any:
    given = {name: (pt.dscalar, pt.dvector, pt.dcol)[ndim](name) for name, ndim in inputs}
    with pm.Model(model=None):
        return compiling.Sampler(list(given.values()), observe(given))
