"""The classical estimate of the effect, from two arms' summaries."""

from dataclasses import dataclass, field, replace

import numpy as np

from patro_sim._errors import InputError
from patro_sim._numerics.arrays import Array
from patro_sim._pilot.data.records import Arm

_CLEAR_OF_ZERO = 4  # standard errors of the control mean


@dataclass(frozen=True)
class Estimate:
    """(effect − τ)/`unbiased_se` is near Student's t with `df` degrees of freedom.

    `se` is the conventional standard error, which with few clusters is smaller.
    """

    effect: float
    se: float
    unbiased_se: float
    df: float
    notes: list[str] = field(default_factory=list)

    def negated(self) -> "Estimate":
        return replace(self, effect=0.0 - self.effect)


def welch(control: Arm, treated: Arm) -> Estimate:
    """The difference in means. Each arm has its own variance."""
    parts = np.array([arm.variance / arm.size for arm in (control, treated)])
    return _from_parts(treated.mean - control.mean, parts, control, treated)


def percent_lift(control: Arm, treated: Arm, binary: bool) -> Estimate:
    """The difference in percent of the control mean, by the delta method."""
    parts = np.array(
        [
            (arm.mean * (1 - arm.mean) if binary else arm.variance) / arm.size
            for arm in (control, treated)
        ]
    )
    factor = to_percent(control.mean, np.sqrt(parts[0]))
    parts *= factor**2 * np.array([(treated.mean / control.mean) ** 2, 1])
    return _from_parts(factor * (treated.mean - control.mean), parts, control, treated)


def to_percent(control_mean: float, se: float) -> float:
    """The factor from the outcome's units to percent of a control mean with this error."""
    if abs(control_mean) <= _CLEAR_OF_ZERO * se:
        raise InputError(
            f"the control mean, {control_mean:.4g}, is within {_CLEAR_OF_ZERO} standard errors "
            f"({se:.4g}) of zero, so a percent lift on it is meaningless. Set experiment.scale = "
            '"difference", with the prior and payoff in the outcome\'s own units.'
        )
    return 100 / abs(control_mean)


def satterthwaite(parts: Array, df: Array) -> float:
    """The degrees of freedom of a sum of variances, each with its own."""
    if not parts.any():
        return float(df.sum())
    return float(1 / ((parts / parts.sum()) ** 2 / np.maximum(df, 1)).sum())


def _from_parts(effect: float, parts: Array, control: Arm, treated: Arm) -> Estimate:
    se = float(np.sqrt(parts.sum()))
    df = satterthwaite(parts, np.array([control.size, treated.size]) - 1)
    return Estimate(effect, se, se, df)
