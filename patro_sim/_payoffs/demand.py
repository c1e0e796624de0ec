"""Payoffs on a demand that the effect adds to, or multiplies."""

from typing import ClassVar, Literal

import numpy as np

from patro_sim._numerics.arrays import Array
from patro_sim._payoffs.base import ClosedForms, Scale


class OnDemand(ClosedForms):
    """The effect is in units of demand, or is a log ratio or a percent lift of it."""

    has_noise: ClassVar[bool] = False  # whether the sd of demand matters

    # None is "difference". It stays out of a stored scenario, which then keeps its fingerprint.
    effect_scale: Literal["difference", "log", "percent"] | None = None

    @property
    def scale(self) -> Scale:
        return self.effect_scale or "difference"

    @property
    def multiplies(self) -> bool:
        return self.scale != "difference"

    @property
    def usual_demand(self) -> float:
        """Mean demand without the change, at the best action."""
        raise NotImplementedError

    def _ratio(self, effect: Array) -> Array:
        """Mean demand over what it would be without the change."""
        return np.exp(effect) if self.scale == "log" else 1 + effect / 100

    def _effect_with_ratio(self, ratio: Array | float) -> Array:
        return np.log(ratio) if self.scale == "log" else 100 * (np.asarray(ratio) - 1)
