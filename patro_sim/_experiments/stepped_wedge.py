"""Stores that start one after another, under a trend that wanders."""

from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from patro_sim._errors import InputError
from patro_sim._experiments.base import Experiment, WholeNumber
from patro_sim._numerics.arrays import Array
from patro_sim._payoffs.base import Positive

_MOST_WEEKS = 520
_VAGUE = 10.0  # the sd of the first week's level, in units of sigma
_DOUBT = 0.4  # the sd of the log of each scale


class SteppedWedgeExperiment(Experiment):
    """y = store's level + week's trend + τ·(whether the store has started) + ε.

    No store has started in the first week, and all have by the last. Those listed last start
    first. This offers no shortcut: the engine finds the tied levels and the trend in `model`.
    """

    kind: ClassVar[str] = "stepped_wedge"

    weeks: Annotated[WholeNumber, Field(ge=3, le=_MOST_WEEKS)] = Field(
        12, description="the weeks for which every store is seen"
    )
    sigma: Positive = Field(1.0, description="the sd of a week's noise")
    level_sd: Positive = Field(1.0, description="the prior median of the sd of the stores' levels")
    drift: Positive = Field(0.3, description="that of the sd of the trend's weekly step")

    @property
    def _live(self) -> Array:
        """By store and week: 1 once it has started."""
        stores = len(self.treated)
        starts = 1 + np.arange(stores)[::-1] * (self.weeks - 1) // stores
        return 1.0 * (np.arange(self.weeks) >= starts[:, None])

    def model(self, effect: Any) -> Any:
        import pymc as pm  # late, so that checking a scenario does not wait for it

        level_sd = pm.LogNormal("level_sd", np.log(self.level_sd), _DOUBT)
        level = pm.ZeroSumNormal("level", level_sd, shape=self.n)
        drift = pm.LogNormal("drift", np.log(self.drift), _DOUBT)
        first = pm.Normal.dist(0, _VAGUE * self.sigma)
        trend = pm.GaussianRandomWalk("trend", sigma=drift, init_dist=first, steps=self.weeks - 1)
        return pm.Normal("sales", level[:, None] + trend + effect * self._live, self.sigma)

    def estimate(self, outcome: Array) -> tuple[float, float]:
        """Least squares with a fixed effect for each store and each week."""
        stores, weeks = outcome.shape
        degrees = (stores - 1) * (weeks - 1) - 1
        if degrees < 1:
            raise InputError("experiment.n: a standard error needs more stores or more weeks.")
        live, sales = _less_both_means(self._live), _less_both_means(outcome)
        information = np.sum(live**2)
        effect = np.sum(live * sales) / information
        variance = np.sum((sales - effect * live) ** 2) / degrees
        return float(effect), float(np.sqrt(variance / information))


def _less_both_means(table: Array) -> Array:
    within = table - table.mean(axis=0)
    return within - within.mean(axis=1, keepdims=True)
