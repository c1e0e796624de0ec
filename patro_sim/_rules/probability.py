"""Chance to win, as Bayesian testing tools use it."""

from typing import ClassVar

from patro_sim._numerics.arrays import Array
from patro_sim._rules.base import Probability, SmoothRule
from patro_sim._rules.views import DecisionProblem, PosteriorView


class ChanceToWin(SmoothRule):
    """Rolls out if the effect is likely enough to be above break-even."""

    kind: ClassVar[str] = "probability"

    threshold: Probability = 0.95

    def margin(self, posterior: PosteriorView, problem: DecisionProblem) -> Array:
        return problem.quantile_margin(posterior, min(1 - self.threshold, 1 - 1e-15))

    def recipe(self, action_name: str | None) -> str:
        return f"Roll out when the chance of an effect above break-even exceeds {self.threshold:g}."
