"""From sums over datasets to each rule's figures and their standard errors."""

from dataclasses import dataclass

import numpy as np

from patro_sim._numerics.arrays import Array
from patro_sim._regret import tally as row
from patro_sim._regret.scores import MEASURES, PARTS
from patro_sim._regret.tally import reference_of

# N draws can miss altogether a kind of dataset whose share is under about this many in N.
_MISSABLE = 10
_LARGEST_MISSABLE_SHARE = 0.3


@dataclass(frozen=True)
class Unsampled:
    """What the draws cannot show, by rule. The defaults suit datasets that are decided directly."""

    remainder: Array | float = 0.0  # by part of regret too: what lies outside a table
    regret_error: Array | float = 0.0  # numerical errors
    gap_error: Array | float = 0.0
    may_miss: bool = True  # whether the draws could miss where two rules part


def compare(regret: Array, gap: Array, names: list[str], floor: float) -> dict[str, Array]:
    """Regrets, and their percentages. A regret under `floor` is too small to divide by."""
    pto = names.index("pto")
    divisors = np.where(regret > floor, regret, np.nan)
    return {
        "regret": regret,
        "gap_to_bayes": gap,
        "gap_to_bayes_pct": 100 * gap / divisors[reference_of(names)],
        "improvement_over_pto_pct": 100 * (gap[pto] - gap) / divisors[pto],
    }


def estimate(
    count: int, sums: Array, names: list[str], floor: float, unsampled: Unsampled
) -> dict[str, Array]:
    """Every figure, with a standard error that takes in the known numerical errors too."""
    bayes, pto = reference_of(names), names.index("pto")
    rules = np.arange(len(names))
    mean = sums / count
    sampled = mean[PARTS].sum(axis=0)
    remainder = np.broadcast_to(unsampled.remainder, mean[PARTS].shape)
    outside = remainder.sum(axis=0)
    gap = mean[row.GAP] + outside - outside[bayes]
    result = compare(np.maximum(sampled + outside, 0), gap, names, floor)

    regret_error = np.hypot(unsampled.regret_error, mean[row.REGRET_BIAS])
    gap_error = np.hypot(unsampled.gap_error, mean[row.GAP_BIAS])
    if unsampled.may_miss:
        # Rules that part on a share p of datasets differ by about p² of the regret.
        share = min(_MISSABLE / count, _LARGEST_MISSABLE_SHARE)
        gap_error = np.hypot(gap_error, sampled[bayes] * share**2 * (rules != bayes))

    def standard_error(variance: Array, numerical: Array) -> Array:
        return np.sqrt(np.maximum(variance, 0) / (count - 1) + numerical**2)

    def of_percentage(x: Array, xx: Array, xy: Array, rule: int, numerical: Array) -> Array:
        """The delta method for 100·E[x]/E[y], with y a rule's regret: Var(x − ratio·y)/E[y]²."""
        with np.errstate(all="ignore"):
            ratio = x / sampled[rule]
            variance = xx - 2 * ratio * xy + ratio**2 * mean[row.REGRET_SQUARED, rule]
            return 100 * standard_error(variance, numerical) / result["regret"][rule]

    variances = mean[row.PARTS_SQUARED] - mean[PARTS] ** 2
    for k, name in enumerate(MEASURES[PARTS]):
        result[name] = np.maximum(mean[k] + remainder[k], 0)  # rounding, where it is nil
        result[f"{name}_mcse"] = standard_error(variances[k], regret_error)
    result["regret_mcse"] = standard_error(mean[row.REGRET_SQUARED] - sampled**2, regret_error)
    gap_variance = mean[row.GAP_SQUARED] - mean[row.GAP] ** 2
    result["gap_to_bayes_mcse"] = standard_error(gap_variance, gap_error)

    saving = mean[row.GAP, pto] - mean[row.GAP]
    saving_error = np.hypot(gap_error, gap_error[pto]) * (rules != pto)
    errors = {
        "gap_to_bayes_pct": of_percentage(
            mean[row.GAP], mean[row.GAP_SQUARED], mean[row.GAP_BY_REFERENCE], bayes, gap_error
        ),
        "improvement_over_pto_pct": of_percentage(
            saving, mean[row.SAVING_SQUARED], mean[row.SAVING_BY_PTO], pto, saving_error
        ),
    }
    for name, error in errors.items():
        result[f"{name}_mcse"] = np.where(np.isnan(result[name]), np.nan, error)
    return result | _rollout_rate(sums)


def _rollout_rate(sums: Array) -> dict[str, Array]:
    """Self-normalised, which keeps a rate within [0, 1]. Its variance is Σw²(x − rate)²/(Σw)²."""
    rate = np.minimum(sums[row.ROLLOUT] / sums[row.WEIGHT], 1)
    scatter = sums[row.ROLLOUT_SQUARED] - 2 * rate * sums[row.ROLLOUT_BY_WEIGHT]
    scatter += rate**2 * sums[row.WEIGHT_SQUARED]
    error = np.sqrt(np.maximum(scatter, 0)) / sums[row.WEIGHT]
    return {"rollout_rate": rate, "rollout_rate_mcse": error}


def error_rate(tally: row.Tally) -> Array:
    """The probability that a rule's rollout choice is not the oracle's."""
    return np.minimum(tally.totals["wrong"] / tally.sums[row.WEIGHT], 1)


def ratio_sums(x: Array, y: Array) -> Array:
    """The sums over datasets, along the first axis, that `ratio` needs."""
    return np.array(np.broadcast_arrays(x, y, x * x, x * y, y * y)).sum(axis=1)


def ratio(sums: Array) -> tuple[Array, Array]:
    """Σx/Σy, and its standard error by the delta method."""
    x, y, xx, xy, yy = sums
    with np.errstate(all="ignore"):
        rate = x / y
        return rate, np.sqrt(np.maximum(xx - 2 * rate * xy + rate**2 * yy, 0)) / y
