"""The classical estimate of the effect, from two arms' summaries."""

from dataclasses import dataclass, field, replace

import numpy as np

from patro_sim._errors import InputError
from patro_sim._numerics.arrays import TINY, Array
from patro_sim._pilot.data.records import Arm

_CLEAR_OF_ZERO = 4  # standard errors of the control mean


@dataclass(frozen=True)
class PilotEstimate:
    """(effect − τ)/se is near Student's t with `df` degrees of freedom."""

    effect: float
    se: float
    df: float
    se_cr1: float = np.nan  # of a regression: the usual sandwich, too small with few units
    notes: list[str] = field(default_factory=list)
    control_share: float = 0.5  # of se², which any other treated arm's estimate shares

    def negated(self) -> "PilotEstimate":
        return replace(self, effect=0.0 - self.effect)


def difference(control: Arm, treated: Arm) -> PilotEstimate:
    """The difference in means, with Welch's standard error: each arm has its own variance."""
    parts = np.array([arm.variance / arm.size for arm in (control, treated)])
    return _from_parts(treated.mean - control.mean, parts, control, treated)


def percent_lift(control: Arm, treated: Arm, binary: bool) -> PilotEstimate:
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


def satterthwaite(parts: Array, control: Arm, treated: Arm) -> float:
    """The degrees of freedom of a sum of the arms' estimated variances, of these true sizes."""
    df = np.maximum([control.size - 1, treated.size - 1], 1)
    if not parts.any():
        return float(df.sum())
    return float(1 / ((parts / parts.sum()) ** 2 / df).sum())


def _from_parts(effect: float, parts: Array, control: Arm, treated: Arm) -> PilotEstimate:
    # Bell and McCaffrey's degrees of freedom are those of arms that vary alike.
    df = satterthwaite(1 / np.array([control.size, treated.size]), control, treated)
    share = float(parts[0] / (parts.sum() + TINY))
    return PilotEstimate(effect, float(np.sqrt(parts.sum())), df, control_share=share)
