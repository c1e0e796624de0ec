"""Order a quantity before seeing normally distributed demand."""

from collections.abc import Callable
from dataclasses import replace
from statistics import NormalDist
from typing import Any, ClassVar

import numpy as np

from patro_sim._numerics.arrays import Array, Nodes
from patro_sim._payoffs.base import LossOfAction, Positive, Real
from patro_sim._payoffs.demand import OnDemand


def _excess(k: Array) -> Array:
    """E[(k − Z)⁺] for a standard normal Z, in ufuncs that can be differentiated."""
    from scipy.special import ndtr  # late, so that checking a scenario stays quick

    return np.exp(-0.5 * k * k) * (2 * np.pi) ** -0.5 + k * ndtr(k)


class Newsvendor(OnDemand):
    """G = E[p·X − co·(u − X)⁺ − cu·(X − u)⁺] with demand X ~ N(μ + τ, σ²).

    Under `effect_scale`, τ here stands for the change in mean demand that the effect gives.
    """

    kind: ClassVar[str] = "newsvendor"
    action_name: ClassVar[str | None] = "order quantity"
    has_noise: ClassVar[bool] = True

    price: Positive
    underage_cost: Positive
    overage_cost: Positive
    mean_demand: Real

    @property
    def usual_demand(self) -> float:
        return self.mean_demand

    def _change(self, effect: Array) -> Array:
        """The change in mean demand that an effect makes."""
        return self.mean_demand * (self._ratio(effect) - 1) if self.multiplies else effect

    def _of_change(self, nodes: Nodes) -> Nodes:
        return replace(nodes, effect=self._change(nodes.effect)) if self.multiplies else nodes

    @property
    def critical_ratio(self) -> float:
        """cu/(cu + co): the chance of meeting demand that the best order has."""
        return self.underage_cost / (self.underage_cost + self.overage_cost)

    @property
    def _safety_factor(self) -> Any:
        """z, the critical ratio's normal quantile."""
        if np.ndim(self.critical_ratio) == 0:
            return NormalDist().inv_cdf(self.critical_ratio)
        from scipy.special import ndtri

        return ndtri(self.critical_ratio)

    def _mismatch(self, k: Array, excess: Callable[[Array], Array] = _excess) -> Array:
        """Expected over- and underage cost per σ, when ordering k sd above mean demand."""
        return (self.underage_cost + self.overage_cost) * excess(k) - self.underage_cost * k

    @property
    def _least_mismatch(self) -> Any:
        return self._mismatch(self._safety_factor)

    def expected_payoff(self, action: Array, effect: Array, sigma: Array) -> Array:
        demand = self.mean_demand + self._change(effect)
        return self.price * demand - sigma * self._mismatch((action - demand) / sigma)

    def best_action(self, effect: Array, sigma: Array) -> Array:
        """u# = μ + τ + σ·z."""
        return self.mean_demand + self._change(effect) + sigma * self._safety_factor

    def best_payoff(self, effect: Array, sigma: Array) -> Array:
        return self.price * (self.mean_demand + self._change(effect)) - sigma * self._least_mismatch

    def loss(self, action: Array, effect: Array, sigma: Array) -> Array:
        from patro_sim._numerics import normal

        k = (action - self.mean_demand - self._change(effect)) / sigma
        return sigma * (self._mismatch(k, normal.excess) - self._least_mismatch)

    def expected_loss(self, nodes: Nodes, weights: tuple[Array, Array]) -> LossOfAction:
        from patro_sim._numerics import normal

        nodes = self._of_change(nodes)
        total = self.underage_cost + self.overage_cost
        least = self._least_mismatch / total

        def expected(action: Array) -> Array:
            level = action - self.mean_demand
            return total * normal.expected_mismatch(
                nodes, weights, level, self.critical_ratio, least
            )

        return expected

    def effect_that_pays(self, payoff: Array | float, sigma: Array) -> Array:
        demand = (payoff + sigma * self._least_mismatch) / self.price
        if self.multiplies:
            return self._effect_with_ratio(demand / self.mean_demand)
        return demand - self.mean_demand

    def bayes_action(self, posterior: Nodes) -> Array:
        """The critical-ratio quantile of the posterior predictive of demand."""
        from patro_sim._numerics import normal

        change = self._of_change(posterior)
        return self.mean_demand + normal.predictive_quantile(change, self.critical_ratio)

    def cautions(self, status_quo_action: float) -> list[str]:
        if status_quo_action >= 0:
            return []
        return [
            f"The status quo order is negative ({status_quo_action:.4g}): normal demand is a poor "
            "model this close to zero. Check payoff.mean_demand against sigma."
        ]

    def model_post_init(self, context: object) -> None:
        if not 1e-9 <= self.critical_ratio <= 1 - 1e-9:
            raise ValueError("underage_cost and overage_cost must be within a factor of 1e9")
        if self.multiplies and self.mean_demand <= 0:
            raise ValueError("mean_demand must be positive, for the effect to multiply it")
