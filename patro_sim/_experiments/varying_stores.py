"""Stores whose own effects differ, each seen before the pilot and during it."""

from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from patro_sim._errors import InputError
from patro_sim._experiments.base import Experiment, WholeNumber
from patro_sim._numerics.arrays import Array
from patro_sim._payoffs.base import Positive

_MOST_WEEKS = 520
_VAGUE = 10.0  # the sd of the change that all stores share during the pilot, in units of sigma


class VaryingStoresExperiment(Experiment):
    """y = level + (season + own effect·w)·during + ε, about the chain's usual sales.

    The stores' own effects are N(τ, v) with v ~ InverseGamma(alpha, beta), so τ is their mean. This
    offers no shortcut: the engine finds the two latent values of each store in `model`.
    """

    kind: ClassVar[str] = "varying_stores"

    weeks: Annotated[WholeNumber, Field(ge=1, le=_MOST_WEEKS)] = Field(
        2, description="the weeks before the pilot, and as many during it"
    )
    sigma: Positive = Field(1.0, description="the sd of a week's noise")
    level_sd: Positive = Field(2.0, description="the sd of the stores' levels about the chain's")
    alpha: Positive = Field(3.0, description="the shape of the prior on their effects' variance")
    beta: Positive = Field(1.0, description="its scale")

    def model(self, effect: Any) -> Any:
        import pymc as pm  # late, so that checking a scenario does not wait for it

        level = pm.Normal("level", 0, self.level_sd, shape=self.n)
        season = pm.Normal("season", 0, _VAGUE * self.sigma)
        variance = pm.InverseGamma("effect_variance", self.alpha, self.beta)
        own = effect + pm.math.sqrt(variance) * pm.Normal("effect_score", shape=self.n)
        during = np.repeat([0.0, 1.0], self.weeks)
        mean = level[:, None] + (season + own * self.treated)[:, None] * during
        return pm.Normal("sales", mean, self.sigma)

    def estimate(self, outcome: Array) -> tuple[float, float]:
        """The difference in differences, with Welch's standard error."""
        change = outcome[:, self.weeks :].mean(axis=1) - outcome[:, : self.weeks].mean(axis=1)
        control = change[self.treated == 0]
        treated = change[self.treated == 1]
        if min(len(control), len(treated)) < 2:
            raise InputError("experiment.n: a standard error needs two stores in each arm.")
        variance = sum(arm.var(ddof=1) / len(arm) for arm in (control, treated))
        return treated.mean() - control.mean(), float(np.sqrt(variance))
