"""Whether PIT values are uniform, as they are when true values fall rightly in their posteriors.

Three tests share the level equally: the mean and the mean square of the normal scores Φ⁻¹(PIT),
which find a shift and a wrong width, and the Kolmogorov distance, which finds any other shape.
Each has an exact or conservative law for any number of values. ArviZ's pointwise test does not
hold a level as small as ours, and one value at the edge of the draws fails it.

This is simulation-based calibration (Cook, Gelman and Rubin, 2006; Talts and others, 2018).
"""

import numpy as np
from scipy.special import chdtr, chdtrc, ndtr, ndtri

from patro_sim._checks.status import Status, p_text
from patro_sim._numerics.arrays import Array

CALIBRATION_DATASETS = 4000
FALSE_ALARM_RATE = 1e-4
LEAST_VALUES = 5
OF_TRUE_MODEL = "Calibration of the true model"

_TESTS = 3
_INTERVAL = 0.95
_ENOUGH_VALUES = 1000  # with fewer, an sd that is a tenth too small is seldom found
_LARGEST_SCORE = 4.0  # a rank among draws says little about how far out a value lies
# A PIT from correlated or weighted draws is not quite uniform, and enough values would show it.
# These cover 100 effective draws: `benchmarks/checks.py` measures that.
_ALLOWED_SHIFT = 0.03
_ALLOWED_VARIANCE = 0.08
_ALLOWED_DISTANCE = 0.02
_SHARE_WHEN_EXACT = 0.05  # for rounding, and for the cap on the scores


def normal_scores(values: Array) -> Array:
    """Φ⁻¹ of the finite PIT values: standard normal when they are uniform."""
    return np.clip(
        ndtri(np.clip(values[np.isfinite(values)], 0, 1)), -_LARGEST_SCORE, _LARGEST_SCORE
    )


def uniformity_p_value(values: Array, exact: bool = False, fitted: float = 0.0) -> float:
    """A p-value that falls under any level at most that often; NaN for too few values.

    Args:
        values: PIT values, randomised at ties. NaN is left out.
        exact: Whether they come from exact distribution functions, not from draws.
        fitted: The number of parameters fitted to these same values, as in LOO-PIT.
    """
    values = np.sort(values[np.isfinite(values)].astype(float))
    count = len(values)
    freedom = count - fitted
    if count < LEAST_VALUES or freedom < 1:
        return float("nan")
    z_scores = normal_scores(values)
    share = _SHARE_WHEN_EXACT if exact else 1.0  # of each allowance
    variance_ratio = 1 + share * _ALLOWED_VARIANCE

    # The mean of n scores is Normal(0, 1/n).
    shift = max(abs(z_scores.mean()) - share * _ALLOWED_SHIFT, 0)
    of_mean = 2 * ndtr(-shift * np.sqrt(count / variance_ratio))

    # Their sum of squares is chi-squared, and may be too large or too small.
    squares = freedom * np.mean(z_scores**2)
    too_wide = chdtrc(freedom, squares / variance_ratio)
    too_narrow = chdtr(freedom, squares * variance_ratio)
    of_spread = 2 * min(too_wide, too_narrow)

    # By Dvoretzky, Kiefer and Wolfowitz, P(Kolmogorov distance > d) ≤ 2 exp(−2 n d²).
    middles = (np.arange(count) + 0.5) / count
    distance = np.abs(values - middles).max() + 0.5 / count
    of_shape = 2 * np.exp(-2 * count * max(distance - share * _ALLOWED_DISTANCE, 0) ** 2)

    return float(min(1, _TESTS * min(of_mean, of_spread, of_shape)))


def calibration_status(pit: Array, p_value: float, level: float, wrong_belief: bool) -> Status:
    """Simulation-based calibration, from the PIT values and `uniformity_p_value` of them."""
    if np.isnan(p_value):
        return Status("Calibration", "note", "too few datasets to test")
    count = int(np.isfinite(pit).sum())
    passed = p_value >= level
    detail = f"{p_text(p_value)} on {count:,} datasets"
    if passed:
        detail += ", which is too few to show a small fault" * (count < _ENOUGH_VALUES)
    elif wrong_belief:
        detail += ". That is the expected result, since the firm's belief is not the true prior"
    else:
        detail += ". The posteriors do not match the model, so do not trust these results"
    return Status.of("Calibration", passed, detail)


def calibration_finding(pit: Array, p_value: float, level: float) -> Status:
    """What the same test shows of a firm whose model is wrong. It is no fault of the results."""
    if np.isnan(p_value):
        return Status("Calibration", "note", "too few datasets to test")
    pit = pit[np.isfinite(pit)]
    covered = np.mean(np.abs(pit - 0.5) < _INTERVAL / 2)
    verdict = "miscalibrated" if p_value < level else "not seen to be miscalibrated"
    detail = (
        f"the firm's model is {verdict} ({p_text(p_value)}): its {_INTERVAL:.0%} intervals hold "
        f"the true effect in {covered:.1%} of {len(pit):,} datasets. That is a finding about the "
        "firm, and no fault in these results"
    )
    return Status("Calibration", "note", detail)
