"""Shifts in proportion to the posterior variance, as the paper's first-order theory has them."""

from typing import ClassVar

from patro_sim._numerics.arrays import Array
from patro_sim._payoffs.base import Real
from patro_sim._rules.base import TUNE, Entry, SmoothRule
from patro_sim._rules.views import DecisionProblem, PosteriorView


class MeanVariance(SmoothRule):
    """Shifts the posterior mean by fixed multiples of the posterior variance.

    It is PATRO where the posterior is normal, and PTO where both constants are zero.
    """

    kind: ClassVar[str] = "mean_variance"
    action_keys: ClassVar[tuple[str, ...]] = ("k_o",)

    k_r: Real = 0.0
    k_o: Real = 0.0

    def margin(self, posterior: PosteriorView, problem: DecisionProblem) -> Array:
        return posterior.mean + self.k_r * posterior.sd**2 - problem.break_even

    def action(self, posterior: PosteriorView, problem: DecisionProblem) -> Array:
        return problem.best_action(posterior.mean + self.k_o * posterior.sd**2)

    def typical_size(self, key: str, posterior_sd: float) -> float:
        return 1 / posterior_sd

    def recipe(self, action_name: str | None) -> str:
        rollout, action = (
            f"m {'−' if k < 0 else '+'} {abs(k):.4g}·v" if k else "m" for k in (self.k_r, self.k_o)
        )
        setting = f", and set the {action_name} as if the effect were {action}"
        return (
            f"With posterior mean m and variance v, roll out when {rollout} is above "
            f"break-even{setting if action_name else ''}."
        )


ENTRIES = {
    "mean_variance": Entry(
        MeanVariance(k_r=TUNE, k_o=TUNE),
        "shifts the posterior mean by fixed multiples of the posterior variance",
    )
}
