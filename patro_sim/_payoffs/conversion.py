"""A change to the log odds of converting, with nothing to re-tune."""

from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from patro_sim._errors import InputError
from patro_sim._numerics.arrays import Array
from patro_sim._payoffs.base import Positive, Scale
from patro_sim._payoffs.plain import Plain

_LEAST_EFFECT = -600.0  # no one converts long before this, and the odds against would overflow


class Conversion(Plain):
    """G = value·logistic(logit(base_rate) + τ)."""

    kind: ClassVar[str] = "conversion"

    value: Positive = 1.0
    base_rate: Annotated[float, Field(ge=1e-9, le=1 - 1e-9)]

    @property
    def scale(self) -> Scale:
        return "log odds"

    def expected_payoff(self, action: Array, effect: Array, sigma: Array) -> Array:
        effect = np.maximum(effect, _LEAST_EFFECT)
        odds_against = (1 - self.base_rate) / self.base_rate * np.exp(-effect)
        return self.value / (1 + odds_against) + 0 * action

    def effect_that_pays(self, payoff: Array | float, sigma: Array) -> Array:
        rate = payoff / self.value
        if np.ndim(rate) == 0 and rate >= 1:
            raise InputError(
                "payoff.rollout_cost: rolling out would not pay even if every unit converted. "
                "Check it against value and rollout_units."
            )
        rate = np.clip(rate, 0, 1)
        odds_ratio = rate / (1 - rate) * (1 - self.base_rate) / self.base_rate
        return np.full(np.shape(sigma), np.log(odds_ratio))
