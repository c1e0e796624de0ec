"""An A/B test with nothing to re-tune."""

from typing import ClassVar

import numpy as np

from patro_sim._numerics.arrays import Array, Nodes
from patro_sim._payoffs.base import ClosedForms, Positive


class Plain(ClosedForms):
    """G = value·τ. There is no action, so zero stands in for one."""

    kind: ClassVar[str] = "plain"
    action_name: ClassVar[str | None] = None

    value: Positive = 1.0

    def expected_payoff(self, action: Array, effect: Array, sigma: Array) -> Array:
        return self.value * effect + 0 * action

    def best_action(self, effect: Array, sigma: Array) -> Array:
        return np.zeros(np.shape(effect))

    def loss(self, action: Array, effect: Array, sigma: Array) -> Array:
        return np.zeros(np.shape(effect))

    def effect_that_pays(self, payoff: Array | float, sigma: Array) -> Array:
        return np.full(np.shape(sigma), payoff / self.value)

    def bayes_action(self, posterior: Nodes) -> Array:
        return np.zeros(posterior.size)
