"""PATRO and its relatives, which plug a fixed posterior quantile into each decision."""

from typing import ClassVar

import numpy as np

from patro_sim._numerics.arrays import Array
from patro_sim._rules.base import TUNE, Entry, Probability, SmoothRule
from patro_sim._rules.views import DecisionProblem, PosteriorView


class Quantile(SmoothRule):
    """Plugs fixed posterior quantiles into the two decisions.

    A level that is left out stands for the posterior mean, so PTO has neither.
    """

    kind: ClassVar[str] = "quantile"
    action_keys: ClassVar[tuple[str, ...]] = ("q_o",)

    q_r: Probability | None = None
    q_o: Probability | None = None

    def margin(self, posterior: PosteriorView, problem: DecisionProblem) -> Array:
        if self.q_r is None:
            return posterior.mean - problem.break_even
        return problem.quantile_margin(posterior, self.q_r)

    def action(self, posterior: PosteriorView, problem: DecisionProblem) -> Array:
        effect = posterior.mean if self.q_o is None else posterior.quantile(self.q_o)
        return problem.best_action(effect)

    def recipe(self, action_name: str | None) -> str:
        rollout, action = (_in_words(level) for level in (self.q_r, self.q_o))
        setting = f", and set the {action_name} from the {action}" if action_name else ""
        return f"Roll out when the {rollout} of the effect is above break-even{setting}."


def _in_words(level: float | None) -> str:
    if level is None:
        return "posterior mean"
    digits = 3 - int(np.log10(1 - level)) if level > 0.99 else 4  # so that it never reads as 1
    return f"{level:.{digits}g} posterior quantile"


ENTRIES = {
    "patro": Entry(
        Quantile(q_r=TUNE, q_o=TUNE),
        "plugs one fixed posterior quantile into each decision",
        required=True,
    ),
    "rollout_only": Entry(
        Quantile(q_r=TUNE), "a quantile for the rollout, the posterior mean for the action"
    ),
    "operations_only": Entry(
        Quantile(q_o=TUNE), "the posterior mean for the rollout, a quantile for the action"
    ),
    "pto": Entry(Quantile(), "predict, then optimise: the posterior mean for both", required=True),
    "patro_normal": Entry(
        Quantile(q_r=TUNE, q_o=TUNE),
        "PATRO as if the prior and the data were normal, and effects alike",
        prior="normal",
    ),
}
