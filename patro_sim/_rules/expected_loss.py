"""Expected loss, or risk, as Bayesian testing tools use it."""

from typing import ClassVar

import numpy as np

from patro_sim._numerics.arrays import Array
from patro_sim._payoffs.base import Positive
from patro_sim._rules.base import SmoothRule
from patro_sim._rules.views import DecisionProblem, PosteriorView


class ExpectedLoss(SmoothRule):
    """Rolls out if the expected shortfall of the effect from break-even is small enough."""

    kind: ClassVar[str] = "expected_loss"

    threshold: Positive

    def margin(self, posterior: PosteriorView, problem: DecisionProblem) -> Array:
        """Positive where E[(τ* − τ)⁺] is under the threshold."""
        nodes = posterior.distributions.nodes
        shortfall = nodes.expect(np.maximum(nodes.spread(problem.break_even) - nodes.effect, 0))
        # On the log scale, the margin crosses zero steeply however small the threshold.
        return np.log(2 * self.threshold / (self.threshold + shortfall))

    def typical_size(self, key: str, posterior_sd: float) -> float:
        return 0.4 * posterior_sd  # φ(0)·sd is the shortfall of a posterior centred on break-even

    def recipe(self, action_name: str | None) -> str:
        return (
            "Roll out when the effect's expected shortfall from break-even is under "
            f"{self.threshold:.4g}."
        )
