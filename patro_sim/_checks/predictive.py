"""Whether a dataset looks like those that its fitted model predicts."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from arviz_stats.base import array_stats
from scipy.special import logsumexp

from patro_sim._numerics.arrays import Array

type Kind = Literal["binary", "rate", "count", "continuous"]

_MOST_PARETO_K = 0.7


def outcome_kind(replicated: Array) -> Kind:
    """Read from the model's own predictions, so that a user's model needs no label."""
    if (replicated != np.round(replicated)).any() or replicated.min() < 0:
        return "continuous"
    return "binary" if replicated.max() <= 1 else "count"


def _statistics(outcomes: Array, kind: Kind) -> dict[str, Array]:
    """What such outcomes most often get wrong, for each row of one arm's outcomes."""
    mean, units = outcomes.mean(axis=1), outcomes.shape[1]
    if kind in ("binary", "rate"):
        return {"success rate" if kind == "binary" else "rate": mean}
    residuals = outcomes - mean[:, None]
    squares = residuals * residuals
    variance = squares.mean(axis=1)
    if units == 1:
        return {"value": mean}
    if kind == "count":
        return {
            "mean count": mean,
            "variance over mean": variance / np.maximum(mean, 1 / units),
            "share of zeros": (outcomes == 0).mean(axis=1),
            "largest count": outcomes.max(axis=1),
        }
    found = {"spread": np.sqrt(variance), "mean": mean}
    if units > 4:
        found["largest residual"] = np.sqrt(squares.max(axis=1))
        found["skewness"] = (squares * residuals).mean(axis=1) / (variance**1.5 + 1e-300)
    return found


@dataclass(frozen=True)
class Discrepancy:
    """The statistic on which the data differ most from their replicates."""

    statistic: str
    observed: float
    replicated: Array
    p_value: float  # allows for the choice among the statistics


def arm_names(treated: Array) -> Array:
    return np.where(treated == 0, "the control arm's", "the treated arm's")


def largest_discrepancy(
    observed: Array, replicated: Array, groups: Array | None = None, kind: Kind | None = None
) -> Discrepancy:
    """A posterior predictive test; `replicated` is by draw and unit.

    Each dataset, replicates included, is scored by its most unusual statistic, and the p-value
    is the rank of the observed score. Ties count against failing. `groups` gives each unit the
    possessive name of those with which it is summed up.
    """
    outcomes = np.vstack([observed, replicated]).astype(float)
    found: dict[str, Array] = {}
    groups = np.full(len(observed), "the outcomes'") if groups is None else groups
    for group in dict.fromkeys(groups.tolist()):
        units = outcomes[:, groups == group]
        statistics = _statistics(units, kind or outcome_kind(units[1:]))
        found |= {f"{group} {name}": values for name, values in statistics.items()}
    values = np.array(list(found.values()))
    # Each side has its own scale, or a long tail would use up the whole level.
    low, middle, high = np.quantile(values, [0.005, 0.5, 0.995], axis=1, keepdims=True)
    scale = np.where(values > middle, high - middle, middle - low)
    unusual = np.abs(values - middle) / (np.maximum(scale, values.std(axis=1)[:, None]) + 1e-300)
    scores, worst = unusual.max(axis=0), unusual[:, 0].argmax()
    p_value = float((scores >= scores[0]).mean())
    return Discrepancy(list(found)[worst], values[worst, 0], values[worst, 1:], p_value)


@dataclass(frozen=True)
class LeaveOneOut:
    """Each outcome's place in its prediction from the others, by Pareto-smoothed weights."""

    pit: Array
    parameters: float  # the effective number, p_loo
    reliable: bool  # False where single outcomes move the posterior too far to be reweighted

    @classmethod
    def of(cls, observed: Array, replicated: Array, log_likelihood: Array) -> "LeaveOneOut":
        """`replicated` and `log_likelihood` are by draw and unit."""
        replicated, log_likelihood = replicated.T, np.ascontiguousarray(log_likelihood.T, float)
        draws, varies = replicated.shape[1], np.ptp(log_likelihood, axis=1) > 1e-9
        log_weight, pareto_k = np.full(replicated.shape, -np.log(draws)), np.zeros(len(observed))
        if varies.any():
            log_weight[varies], pareto_k[varies] = array_stats.psislw(log_likelihood[varies])
        weight = np.exp(log_weight)
        below = (weight * (replicated < observed[:, None])).sum(axis=1)
        tied = (weight * (replicated == observed[:, None])).sum(axis=1)
        # The outcome is one more draw, placed at random among its ties: never at 0 or 1.
        place = np.random.default_rng(0).random(len(observed))
        pit = (draws * below + place * (draws * tied + 1)) / (draws + 1)
        within = logsumexp(log_likelihood, axis=1) - np.log(draws)
        parameters = (within - logsumexp(log_likelihood + log_weight, axis=1)).sum()
        return cls(pit, float(parameters), bool(np.mean(pareto_k > _MOST_PARETO_K) <= 0.5))
