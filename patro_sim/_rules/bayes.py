"""The Bayes rule: for each dataset, the choice with the highest posterior expected payoff."""

from dataclasses import dataclass

import numpy as np

from patro_sim._rules.base import Decision, Evidence


@dataclass(frozen=True)
class Bayes:
    knows_true_prior: bool = False

    def decide(self, evidence: Evidence) -> Decision:
        outlook = evidence.true if self.knows_true_prior else evidence.believed
        action = outlook.problem.bayes_action(outlook.posterior.nodes)
        upside, downside = outlook.oracle_gain, np.add(*outlook.costs(action))
        # The expected net payoff, scaled into [-1, 1] since it may grow exponentially.
        return Decision((upside - downside) / (abs(upside) + abs(downside) + 1e-300), action)
