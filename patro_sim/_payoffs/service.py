"""Buy capacity for a service whose speed the treatment changes."""

from typing import ClassVar

import numpy as np

from patro_sim._numerics.arrays import NOISE, Array, Nodes
from patro_sim._payoffs.base import ClosedForms, Positive, Real, Scale


class Service(ClosedForms):
    """G = p·u·λ(τ) − s·u², with service rate λ(τ) = exp(−a + τ − σ²/2)."""

    kind: ClassVar[str] = "service"
    action_name: ClassVar[str | None] = "capacity"

    price: Positive
    capacity_cost: Positive
    log_service_time: Real

    @property
    def scale(self) -> Scale:
        return "log"

    def _rate(self, effect: Array, sigma: Array) -> Array:
        return np.exp(effect - (self.log_service_time + sigma**2 / 2))

    def expected_payoff(self, action: Array, effect: Array, sigma: Array) -> Array:
        return self.price * action * self._rate(effect, sigma) - self.capacity_cost * action**2

    def action_bounds(self) -> tuple[float, float]:
        return 0.0, np.inf

    def best_action(self, effect: Array, sigma: Array) -> Array:
        """u# = p·λ/(2s), at which G = s·u#² = p²·λ²/(4s)."""
        return self.price / (2 * self.capacity_cost) * self._rate(effect, sigma)

    def best_payoff(self, effect: Array, sigma: Array) -> Array:
        return self.capacity_cost * self.best_action(effect, sigma) ** 2

    def loss(self, action: Array, effect: Array, sigma: Array) -> Array:
        return self.capacity_cost * (action - self.best_action(effect, sigma)) ** 2

    def effect_that_pays(self, payoff: Array | float, sigma: Array) -> Array:
        log_rate = np.log(4 * self.capacity_cost * payoff / self.price**2) / 2
        return log_rate + self.log_service_time + sigma**2 / 2

    def bayes_action(self, posterior: Nodes) -> Array:
        """G is linear in λ, so this is u# at the mean of λ."""
        return posterior.expect(self.best_action(posterior.effect, posterior.quantities[NOISE]))
