"""Buy capacity for a service whose speed the treatment changes."""

from typing import ClassVar

import numpy as np

from patro_sim._numerics.arrays import Array, Nodes
from patro_sim._payoffs.base import ClosedForms, LossOfAction, Positive, Real, Scale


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

    def expected_loss(self, nodes: Nodes, weights: tuple[Array, Array]) -> LossOfAction:
        """A mean squared miss is the squared miss of the mean, plus the variance."""
        best = self.best_action(nodes.effect, nodes.quantities["sigma"])
        moments = []
        for weight in weights:
            mass = nodes.expect(np.ones(1), weight)
            mean = nodes.expect(best, weight) / np.where(mass, mass, 1)
            squares = nodes.expect((best - nodes.spread(mean)) ** 2, weight)
            moments.append((mass, mean, squares))
        mass, mean, squares = np.swapaxes(moments, 0, 1)
        return lambda action: self.capacity_cost * (mass * (action - mean) ** 2 + squares)

    def effect_that_pays(self, payoff: float, sigma: Array) -> Array:
        log_rate = np.log(4 * self.capacity_cost * payoff / self.price**2) / 2
        return log_rate + self.log_service_time + sigma**2 / 2

    def bayes_action(self, posterior: Nodes) -> Array:
        """G is linear in λ, so this is u# at the mean of λ."""
        return posterior.expect(self.best_action(posterior.effect, posterior.quantities["sigma"]))
