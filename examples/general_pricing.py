"""Your own payoff: pricing against demand [1 + λ(a + τ − b·u + ε)]^(1/λ).

patro-sim solve examples/general_pricing.toml --plugin examples/general_pricing.py
"""

import numpy as np
from pydantic import Field

from patro_sim import Payoff

# Gauss-Hermite nodes and weights, to average demand over a unit's own noise.
NOISE, WEIGHTS = np.polynomial.hermite_e.hermegauss(12)
WEIGHTS /= WEIGHTS.sum()


class GeneralPricing(Payoff):
    kind = "general_pricing"
    action_name = "price"

    market_potential: float  # a
    price_sensitivity: float = Field(gt=0)  # b
    curvature: float = Field(gt=0, le=1)  # λ: linear demand at 1, log-linear near 0

    def expected_payoff(self, action, effect, sigma):
        index = self.market_potential + effect - self.price_sensitivity * action
        demand = 0
        for noise, weight in zip(NOISE, WEIGHTS, strict=True):
            base = np.maximum(1 + self.curvature * (index + sigma * noise), 0)
            demand = demand + weight * base ** (1 / self.curvature)
        return action * demand

    def action_bounds(self):
        return 0.0, np.inf
