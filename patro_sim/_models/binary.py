"""Each unit converts or does not. The effect is a log odds ratio."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from patro_sim._models.base import Parameters, Predictive
from patro_sim._models.totals import Totals
from patro_sim._numerics.arrays import Array


@dataclass(frozen=True)
class Binary(Totals):
    """y ~ Bernoulli(logistic(b + τ·w)), so an arm's conversions are binomial."""

    @staticmethod
    def total(level: Any, size: Any, observed: Any) -> Any:
        return pm.Binomial("outcome", n=pt.cast(size, "int64"), logit_p=level, observed=observed)

    @staticmethod
    def moments(level: Array, size: Array) -> tuple[Array, Array]:
        return size * special.expit(level), size * special.expit(level) * special.expit(-level)

    @staticmethod
    def levels(total: Array, size: Array) -> tuple[Array, Array]:
        successes, failures = total + 0.5, size - total + 0.5
        return np.log(successes / failures), 1 / successes + 1 / failures

    @staticmethod
    def cumulant(level: Array) -> Array:
        return np.maximum(level, 0) + np.log1p(np.exp(-np.abs(level)))

    def offer(self, parameter: Array) -> Array:
        """The controls' probability of the better outcome, whose log odds the effect raises."""
        return special.expit(self.sign * parameter)

    def predictive(
        self, data: Array, outcomes: Array | None, draws: Parameters, rng: np.random.Generator
    ) -> Predictive | None:
        """Zeros and ones tell nothing that their totals do not."""
        return super().predictive(data, None, draws, rng)

    @property
    def most(self) -> Array:
        return self.sizes
