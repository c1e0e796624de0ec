"""The Bayes rule: for each dataset, the choice with the highest posterior expected payoff."""

import numpy as np

from patro_sim._numerics.arrays import Array
from patro_sim._rules.base import Entry, SmoothRule
from patro_sim._rules.views import DecisionProblem, PosteriorView


class Bayes(SmoothRule):
    """Takes the u that maximises E[Π(u | τ)], and rolls out if that maximum is positive."""

    def margin(self, posterior: PosteriorView, problem: DecisionProblem) -> Array:
        """The expected net payoff, scaled into [-1, 1] since it may grow exponentially."""
        upside = problem.oracle_gain
        downside = np.add(*problem.costs(problem.bayes_action))
        return (upside - downside) / (abs(upside) + abs(downside) + 1e-300)

    def action(self, posterior: PosteriorView, problem: DecisionProblem) -> Array:
        return problem.bayes_action


ENTRIES = {
    "bayes": Entry(
        Bayes(), "maximises the posterior expected payoff of each dataset", required=True
    ),
    "bayes_true": Entry(
        Bayes(),
        "the Bayes rule under the true prior and model, where the firm's differ",
        prior="truth",
        required=True,
    ),
}
UNIFORM = Entry(
    Bayes(),
    "the Bayes rule that makes one choice, and takes one action, for all the segments",
    prior="truth",
    uniform=True,
)
