"""Set a price against linear demand."""

from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from patro_sim._numerics.arrays import NOISE, Array, Nodes
from patro_sim._payoffs.base import LARGEST, Positive
from patro_sim._payoffs.demand import OnDemand


class LinearPricing(OnDemand):
    """G = u·(1 + a + τ − b·u), for a price u ≥ 0.

    Under `effect_scale` it is u·(1 + a − b·u) times the effect's ratio, and the best price stays.
    """

    kind: ClassVar[str] = "linear_pricing"
    action_name: ClassVar[str | None] = "price"

    market_potential: Annotated[float, Field(gt=-1, le=LARGEST)]
    price_sensitivity: Positive

    @property
    def usual_demand(self) -> float:
        return (1 + self.market_potential) / 2

    @property
    def _usual_price(self) -> float:
        return self.usual_demand / self.price_sensitivity

    def _ratio(self, effect: Array) -> Array:
        return np.maximum(super()._ratio(effect), 0)  # or the highest price would be best

    def expected_payoff(self, action: Array, effect: Array, sigma: Array) -> Array:
        if self.multiplies:
            demand = 1 + self.market_potential - self.price_sensitivity * action
            return action * demand * self._ratio(effect)
        return action * (1 + self.market_potential + effect - self.price_sensitivity * action)

    def action_bounds(self) -> tuple[float, float]:
        return 0.0, np.inf

    def best_action(self, effect: Array, sigma: Array) -> Array:
        """u# = (1 + a + τ)⁺/(2b), at which G = b·u#²."""
        if self.multiplies:
            return np.full(np.shape(effect), self._usual_price)
        return np.maximum(1 + self.market_potential + effect, 0) / (2 * self.price_sensitivity)

    def loss(self, action: Array, effect: Array, sigma: Array) -> Array:
        """b·(u − u#)², and where demand is negative at any price, u times that demand's size."""
        miss = action - self.best_action(effect, sigma)
        if self.multiplies:
            return self.price_sensitivity * miss**2 * self._ratio(effect)
        no_market = np.minimum(1 + self.market_potential + effect, 0)
        return self.price_sensitivity * miss**2 - action * no_market

    def effect_that_pays(self, payoff: Array | float, sigma: Array) -> Array:
        if self.multiplies:
            ratio = payoff / (self._usual_price * self.usual_demand)
            return np.full(np.shape(sigma), self._effect_with_ratio(ratio))
        root = np.sqrt(4 * self.price_sensitivity * payoff)
        return np.full(np.shape(sigma), root - 1 - self.market_potential)

    def bayes_action(self, posterior: Nodes) -> Array:
        """G is linear in τ, so this is u# at its mean."""
        return self.best_action(posterior.mean, posterior.plug_in[NOISE])

    def valid_above(self) -> float:
        if self.multiplies:
            return -100 if self.scale == "percent" else -np.inf
        return -1 - self.market_potential
