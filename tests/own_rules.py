"""Rules written as a user would, with no margin and so with jumps that nothing announces."""

import numpy as np
from pydantic import Field

from patro_sim import Rule


class Cautious(Rule):
    """Wants the mean some sd above break-even."""

    kind = "cautious"
    k: float

    def decide(self, posterior, problem):
        rollout = posterior.mean - self.k * posterior.sd > problem.break_even
        return rollout, problem.best_action(posterior.mean)


class OwnPatro(Rule):
    q_r: float = Field(gt=0, lt=1)
    q_o: float = Field(gt=0, lt=1)

    def decide(self, posterior, problem):
        rollout = posterior.quantile(self.q_r) > problem.break_even
        return rollout, problem.best_action(posterior.quantile(self.q_o))


class Window(Rule):
    """Rolls out above `bar` standard errors, but for one gap in the estimate."""

    bar: float = 0.5
    low: float
    width: float

    def decide(self, posterior, problem):
        estimate = posterior.estimate
        gap = (self.low < estimate) & (estimate < self.low + self.width)
        return (estimate > self.bar * posterior.se) & ~gap, np.full(len(estimate), 10.5)


class Pallets(Rule):
    """Orders in whole multiples of `size`."""

    size: float

    def decide(self, posterior, problem):
        return posterior.estimate > 0, self.size * np.round((9 + posterior.estimate) / self.size)
