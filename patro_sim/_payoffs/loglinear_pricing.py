"""Set a price against log-linear demand."""

from typing import ClassVar

import numpy as np

from patro_sim._numerics.arrays import Array, Nodes
from patro_sim._payoffs.base import ClosedForms, Positive, Real, Scale


class LoglinearPricing(ClosedForms):
    """G = u·exp(a + τ − b·u + σ²/2). The best price, 1/b, does not depend on τ."""

    kind: ClassVar[str] = "loglinear_pricing"
    action_name: ClassVar[str | None] = "price"

    market_potential: Real
    price_sensitivity: Positive

    @property
    def scale(self) -> Scale:
        return "log"

    def expected_payoff(self, action: Array, effect: Array, sigma: Array) -> Array:
        level = self.market_potential + sigma**2 / 2
        return action * np.exp(level + effect - self.price_sensitivity * action)

    def action_bounds(self) -> tuple[float, float]:
        return 0.0, np.inf

    def best_action(self, effect: Array, sigma: Array) -> Array:
        return np.full(np.shape(effect), 1 / self.price_sensitivity)

    def loss(self, action: Array, effect: Array, sigma: Array) -> Array:
        """With m = b·u − 1, G is (1 + m)·exp(−m) times its best."""
        miss = self.price_sensitivity * (action - 1 / self.price_sensitivity)
        return (1 - (1 + miss) * np.exp(-miss)) * self.best_payoff(effect, sigma)

    def effect_that_pays(self, payoff: Array | float, sigma: Array) -> Array:
        return np.log(payoff * self.price_sensitivity) + 1 - self.market_potential - sigma**2 / 2

    def bayes_action(self, posterior: Nodes) -> Array:
        return np.full(posterior.size, 1 / self.price_sensitivity)
