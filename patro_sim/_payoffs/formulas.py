"""A built-in payoff's closed forms, behind the solver's interface."""

from dataclasses import dataclass

import numpy as np

from patro_sim._numerics.arrays import NOISE, Array, Nodes, Quantities
from patro_sim._payoffs.base import ClosedForms
from patro_sim._payoffs.learned import with_keys
from patro_sim._payoffs.solver import Solver


@dataclass(frozen=True)
class Formulas(Solver):
    """Those for a known effect hold for any keys. The Bayes action's is for known keys alone."""

    payoff: ClosedForms

    def expected_payoff(
        self, action: Array, effect: Array, sigma: Array, /, **keys: Array
    ) -> Array:
        return with_keys(self.payoff, keys).expected_payoff(action, effect, sigma)

    def best_action(self, effect: Array, sigma: Array, /, **keys: Array) -> Array:
        return with_keys(self.payoff, keys).best_action(_widened(effect, keys), sigma)

    def best_payoff(self, effect: Array, sigma: Array, /, **keys: Array) -> Array:
        return with_keys(self.payoff, keys).best_payoff(_widened(effect, keys), sigma)

    def effect_that_pays(self, payoff: Array | float, sigma: Array, /, **keys: Array) -> Array:
        sigma = _widened(sigma, keys | {"": np.asarray(payoff)})
        with np.errstate(all="ignore"):
            effect = with_keys(self.payoff, keys).effect_that_pays(payoff, sigma)
        return np.where(
            np.isnan(effect), -np.inf, effect
        )  # no effect is bad enough to pay so little

    def bayes_action(self, posterior: Nodes) -> Array:
        if posterior.quantities.keys() == {NOISE} or self.payoff.action_name is None:
            return self.payoff.bayes_action(posterior)
        return super().bayes_action(posterior)


def _widened(values: Array, keys: Quantities) -> Array:
    """With the shape that the keys give to an answer."""
    return np.broadcast_arrays(values, *keys.values())[0]
