"""Each unit has a count of events. The effect is a log rate ratio."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm

from patro_sim._errors import InputError
from patro_sim._models.base import Truth
from patro_sim._models.totals import Totals
from patro_sim._numerics.arrays import Array
from patro_sim._priors.component import Component

_MOST_EVENTS = 1e11  # in an arm; past this, rounding swamps the Poisson log density
_USUAL_TAIL, _RARE_TAIL = 0.05, 1e-4  # of the effect and of the baseline, which may reach past that


@dataclass(frozen=True)
class Count(Totals):
    """y ~ Poisson(exp(b + τ·w)), so an arm's total is Poisson too."""

    def __post_init__(self) -> None:
        level = self.typical("baseline") + max(self.prior.span(_USUAL_TAIL)[1], 0)
        if level > self._highest_level:
            raise InputError(
                f"experiment.baseline: with the prior it makes over {_MOST_EVENTS:g} events in an "
                "arm. Both are on the log scale: a unit's mean count is exp(baseline + effect)."
            )
        baseline = self.parameters["baseline"]
        top = self._highest_level
        if isinstance(baseline, Component) and baseline.quantile([1 - _RARE_TAIL])[0] > top:
            raise InputError(
                f"experiment.baseline: its tail reaches over {_MOST_EVENTS:g} events in an arm, "
                "since it is on the log scale. Give it an `upper`, or a lighter tail."
            )

    @property
    def _highest_level(self) -> float:
        return float(np.log(_MOST_EVENTS / self.sizes.max()))

    @staticmethod
    def total(level: Any, size: Any, observed: Any) -> Any:
        return pm.Poisson("outcome", mu=size * pm.math.exp(level), observed=observed)

    @staticmethod
    def moments(level: Array, size: Array) -> tuple[Array, Array]:
        mean = np.minimum(size * np.exp(np.minimum(level, 100)), _MOST_EVENTS)
        return mean, mean

    @staticmethod
    def levels(total: Array, size: Array) -> tuple[Array, Array]:
        return np.log((total + 0.5) / size), 1 / (total + 0.5)

    @staticmethod
    def cumulant(level: Array) -> Array:
        return np.exp(np.minimum(level, 100))

    @property
    def most(self) -> Array:
        return np.full(2, _MOST_EVENTS)

    def offer(self, parameter: Array) -> Array:
        """A control's mean count."""
        return np.exp(parameter)

    def draw_data(self, rng: np.random.Generator, truth: Truth) -> Array:
        return super().draw_data(rng, self.drawable(truth))

    def draw_units(self, rng: np.random.Generator, truth: Truth) -> Array:
        return super().draw_units(rng, self.drawable(truth))

    def drawable(self, truth: Truth) -> Truth:
        """A fat tail reaches rates that cannot be drawn, long after every rule has seen enough."""
        top = self._highest_level
        baseline = np.minimum(truth.parameters["baseline"], top)
        effect = self.sign * np.minimum(self.sign * truth.effect.T, top - baseline).T
        return replace(truth, effect=effect, parameters={"baseline": baseline})
