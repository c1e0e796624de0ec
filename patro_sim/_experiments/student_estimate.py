"""An estimate whose standard error was itself estimated, so that its error is Student's t."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from patro_sim._experiments.conditioned import BuiltInModel, Variables
from patro_sim._experiments.deferred import component, pm, special
from patro_sim._experiments.joint import Truth
from patro_sim._experiments.normal import Normal, Summaries
from patro_sim._numerics.arrays import Array, Estimate

if TYPE_CHECKING:
    from patro_sim._priors.component import Tail
    from patro_sim._priors.prior import Part


@dataclass(frozen=True)
class StudentEstimate(Normal):
    """(d − τ)/se has `df` degrees of freedom. Nothing is stated about single outcomes."""

    df: float = field(kw_only=True)
    # Standard errors below and above d, past which the likelihood falls as a normal one does.
    # They are finite only where an exponential payoff would otherwise have no expectation.
    reach: tuple[float, float] = field(default=(np.inf, np.inf), kw_only=True)

    normal_errors: ClassVar[bool] = False
    lighter_noise: ClassVar[str] = "a known standard error"

    @property
    def can_hide_any_effect(self) -> bool:
        return min(self.reach) == np.inf

    @property
    def noise_tail(self) -> Tail:
        return component.Tail(rate=0.0, index=self.df)

    def classical(self, data: Summaries) -> Estimate:
        return Estimate(data.difference, np.full(len(data), self.se), self.df)

    def log_likelihood(self, difference: Array, effect: Array, treated_variance: Array) -> Array:
        score = (effect - difference[:, None]) / self.se
        constant = -special.betaln(0.5, self.df / 2) - np.log(np.sqrt(self.df) * self.se)
        log = constant - (self.df + 1) / 2 * np.log1p(score**2 / self.df)
        if self.can_hide_any_effect:
            return log
        beyond = score - np.clip(score, -self.reach[0], self.reach[1])
        return log - beyond**2 / 2

    def draw_data(self, rng: np.random.Generator, truth: Truth) -> Summaries:
        return Summaries(truth.effect + self.se * rng.standard_t(self.df, len(truth.effect)))

    def conditioned(
        self, part: Part | None, data: Summaries, rng: np.random.Generator
    ) -> BuiltInModel:
        return self.model_of(part, data, None)

    def model_of(self, part: Part | None, data: Summaries, outcomes: Array | None) -> BuiltInModel:
        estimate = data.difference[0]
        values = {"d": estimate, "se": self.se, "df": self.df}
        return BuiltInModel(_observe, {"effect": part}, values, {"effect": (estimate, self.se)})


def _observe(given: Variables) -> None:
    pm.StudentT(
        "difference", nu=given["df"], mu=given["effect"], sigma=given["se"], observed=given["d"]
    )
