"""Built-in models of two arms of independent units."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm

from patro_sim._models.base import Parameters, Predictive, Truth, checked_units
from patro_sim._models.built_in import BuiltInModel, Statement, draw
from patro_sim._models.conditioned import Variables
from patro_sim._numerics.arrays import Array


@dataclass(frozen=True)
class TwoArms(BuiltInModel):
    """`outcomes` states the model. `statistics` is a shortcut: the law of what `summarise` keeps.

    Arm sizes need not be whole, so that a reported standard error can be matched exactly.
    """

    n_control: Any
    n_treated: Any

    @staticmethod
    def outcomes(given: Variables) -> list[Any]:
        """The `Statement` of the units' outcomes, where `given["treated"]` marks the arms."""
        raise NotImplementedError

    def summarise(self, control: Array, treated: Array) -> Array:
        """Datasets from the units' outcomes, which lie along the last axis."""
        raise NotImplementedError

    @property
    def sizes(self) -> Array:
        return np.array([self.n_control, self.n_treated], dtype=float)

    @property
    def units(self) -> float:
        return self.n_control + self.n_treated

    @property
    def constants(self) -> dict[str, Any]:
        return {"size": self.sizes}

    @property
    def treated(self) -> Array:
        """w for each unit. Units are exchangeable, so controls simply come first."""
        return np.repeat([0.0, 1.0], [round(self.n_control), round(self.n_treated)])

    def draw_units(self, rng: np.random.Generator, truth: Truth) -> Array:
        return draw(self.outcomes, rng, truth, self.constants | {"treated": self.treated})

    def draw_with_units(self, rng: np.random.Generator, truth: Truth) -> tuple[Array, Array]:
        units = self.draw_units(rng, truth)
        return self.summarise(*np.split(units, [round(self.n_control)], axis=1)), units

    def predictive(
        self, data: Array, outcomes: Array | None, draws: Parameters, rng: np.random.Generator
    ) -> Predictive | None:
        if outcomes is None:
            return None
        units = checked_units(len(outcomes), rng)
        constants = {"treated": self.treated[units]}
        model = self._given_draws(self.outcomes, draws, constants)
        return Predictive(model, {"outcome": outcomes[units]}, draws, constants, units)

    def _given_draws(self, statement: Statement, draws: Parameters, constants: Variables) -> Any:
        """A PyMC model in which each parameter that was sampled is an input."""
        with pm.Model(model=None) as model:
            sampled = {name: pm.Flat(name) for name in draws}
            statement(self.constants | constants | self.parameters | sampled)
        return model
