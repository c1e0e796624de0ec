"""Each unit converts or does not. The effect is a log odds ratio."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from patro_sim._experiments.base import Arms, Link, Traits, whole_arms
from patro_sim._experiments.built_in import BuiltIn, RealOrPrior, parameter, random_variable
from patro_sim._experiments.deferred import pm, pt, special
from patro_sim._experiments.joint import Draws, Predictive
from patro_sim._experiments.totals import Totals
from patro_sim._numerics.arrays import Array

if TYPE_CHECKING:
    from patro_sim._priors.prior import Prior


class BinaryExperiment(BuiltIn):
    """y ~ Bernoulli(logistic(b + τ·w))."""

    kind: ClassVar[str] = "binary"

    outcome: Literal["binary"] = "binary"
    baseline: RealOrPrior = Field(description="the controls' log odds, as a prior or a number")

    def model(self, effect: Any) -> Any:
        baseline = random_variable("baseline", parameter("baseline", self.baseline))
        return pm.Bernoulli("outcome", logit_p=baseline + effect * self.treated)

    def _traits(self) -> Traits:
        link = Link("log odds", "log odds ratio", at_most_one=True)
        return Traits('outcome = "binary"', link=link, summarised=True)

    def _joint_model(self, prior: Prior, arms: Arms) -> Binary:
        return Binary(*whole_arms(arms), prior, {"baseline": parameter("baseline", self.baseline)})


@dataclass(frozen=True)
class Binary(Totals):
    """The shortcut: an arm's conversions are binomial."""

    allowed_values: ClassVar[str] = "0 or 1"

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
    def allows(outcomes: Array) -> Array:
        return (outcomes == 0) | (outcomes == 1)

    def predictive(
        self, data: Array, outcomes: Array | None, draws: Draws, rng: np.random.Generator
    ) -> Predictive | None:
        """Zeros and ones tell nothing that their totals do not."""
        return super().predictive(data, None, draws, rng)

    @property
    def most(self) -> Array:
        return self.sizes
