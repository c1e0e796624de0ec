"""Joint models of two arms whose other parameters, a baseline or σ, must be integrated out."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from patro_sim._experiments.conditioned import BuiltInModel, Variables
from patro_sim._experiments.deferred import compiling, component, pm, pt
from patro_sim._experiments.joint import DATASET, JointModel, Truth
from patro_sim._numerics.arrays import Array

if TYPE_CHECKING:
    from patro_sim._priors.component import Tail
    from patro_sim._priors.prior import Part, Prior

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
