"""Whether a dataset looks like those that its fitted model predicts.

Both checks read the variable `outcome` of a fit's ArviZ groups, whose last dimension is `unit`.
"""

import zlib
from dataclasses import dataclass
from typing import Literal

import arviz as az
import numpy as np
import xarray as xr

from patro_sim._checks.calibration import normal_scores, uniformity_p_value
from patro_sim._checks.reweighting import ready_to_reweight
from patro_sim._checks.status import Status, p_text
from patro_sim._numerics.arrays import TINY, Array

type OutcomeKind = Literal["binary", "rate", "count", "continuous"]

PREDICTIVE_LEVEL = 1e-3  # a report makes several such tests, and should seldom cry wolf

_MOST_PARETO_K = 0.7  # ArviZ's limit for importance weights that can be trusted
_LEAST_FOR_SHAPE = 5  # units; with fewer, skewness and the largest residual repeat the spread
_CLEARLY_WIDER = 1.15  # a ratio of spreads past which a failure is put down to the spread


def observed(fit: xr.DataTree) -> Array:
    return np.ravel(fit["observed_data/outcome"])


def replicated(fit: xr.DataTree) -> Array:
    """By draw and unit, with the chains end to end."""
    return np.asarray(fit["posterior_predictive/outcome"]).reshape(-1, len(observed(fit)))


def has_ties(fit: xr.DataTree) -> bool:
    """Whether any outcome can be replicated exactly, as a discrete or a censored one can."""
    return bool((replicated(fit) == observed(fit)).any())


def outcome_kind(replicates: Array) -> OutcomeKind:
    """Read from the model's own predictions, so that a user's model needs no label."""
    if (replicates != np.round(replicates)).any() or replicates.min() < 0:
        return "continuous"
    return "binary" if replicates.max() <= 1 else "count"


@dataclass(frozen=True)
class Discrepancy:
    """The statistic on which the data differ most from their replicates."""

    statistic: str
    units: Array  # True for those that it is of
    observed: float
    replicated: Array
    p_value: float  # allows for the choice among the statistics


def largest_discrepancy(fit: xr.DataTree) -> Discrepancy:
    """A posterior predictive test of several statistics at once.

    Each dataset, replicates included, is scored by its most unusual statistic, and the p-value
    is the rank of the observed statistic. Ties count against failing.
    """
    constants = fit["constant_data"].dataset if "constant_data" in fit.children else xr.Dataset()
    datasets = np.vstack([observed(fit), replicated(fit)]).astype(float)
    are_totals = "size" in constants  # of each arm, which are judged as rates
    if are_totals:
        datasets /= constants["size"].values

    statistics: dict[str, Array] = {}
    units: list[Array] = []  # of each statistic
    groups = _group_names(constants, datasets.shape[1])
    for group in dict.fromkeys(groups.tolist()):
        outcomes = datasets[:, groups == group]
        kind: OutcomeKind = "rate" if are_totals else outcome_kind(outcomes[1:])
        for name, values in _statistics(outcomes, kind).items():
            statistics[f"{group} {name}"] = values
            units.append(groups == group)

    values = np.array(list(statistics.values()))
    unusual = _distance_from_median(values)
    extremes = unusual.max(axis=0)
    worst = unusual[:, 0].argmax()
    p_value = float((extremes >= extremes[0]).mean())
    name = list(statistics)[worst]
    return Discrepancy(name, units[worst], values[worst, 0], values[worst, 1:], p_value)


def _group_names(constants: xr.Dataset, units: int) -> Array:
    """For each unit, the possessive name of those with which it is summed up."""
    if "variable" in constants:
        return np.array([f"{name}'s" for name in constants["variable"].values])
    if "treated" in constants:
        return np.where(constants["treated"] == 0, "the control arm's", "the treated arm's")
    return np.full(units, "the outcomes'")


def _statistics(outcomes: Array, kind: OutcomeKind) -> dict[str, Array]:
    """What such outcomes most often get wrong, for each row of one group's outcomes."""
    units = outcomes.shape[1]
    mean = outcomes.mean(axis=1)
    if kind in ("binary", "rate"):
        return {"success rate" if kind == "binary" else "rate": mean}
    if units == 1:
        return {"value": mean}
    residuals = outcomes - mean[:, None]
    squares = residuals * residuals
    variance = squares.mean(axis=1)
    if kind == "count":
        return {
            "mean count": mean,
            "variance over mean": variance / np.maximum(mean, 1 / units),
            "share of zeros": (outcomes == 0).mean(axis=1),
            "largest count": outcomes.max(axis=1),
        }
    found = {"spread": np.sqrt(variance), "mean": mean}
    if units >= _LEAST_FOR_SHAPE:
        found["largest residual"] = np.sqrt(squares.max(axis=1))
        found["skewness"] = (squares * residuals).mean(axis=1) / (variance**1.5 + TINY)
    return found


def _distance_from_median(values: Array) -> Array:
    """Along each row, in units of the distance to the end of the central 99% on the same side.

    With one scale for both sides, a long tail would use up the whole level of the test.
    """
    low, median, high = np.quantile(values, [0.005, 0.5, 0.995], axis=1, keepdims=True)
    scale = np.where(values > median, high - median, median - low)
    scale = np.maximum(scale, values.std(axis=1, keepdims=True))
    return np.abs(values - median) / (scale + TINY)


def predictive_status(fit: xr.DataTree) -> Status:
    check = "Posterior predictive"
    found = largest_discrepancy(fit)
    if found.p_value > PREDICTIVE_LEVEL:
        detail = f"{p_text(found.p_value)}; the most unusual is {found.statistic}"
        return Status(check, "pass", detail)
    low, high = np.quantile(found.replicated, [0.025, 0.975])
    detail = (
        f"{found.statistic} is {_rounded(found.observed)}, where the model expects "
        f"{_rounded(low)} to {_rounded(high)} (p ≤ {PREDICTIVE_LEVEL})"
    )
    return Status(check, "fail", detail)


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def loo_pit_status(fit: xr.DataTree) -> Status:
    """Whether ArviZ's LOO-PIT values are uniform, by the test that calibration uses."""
    check = "LOO-PIT"
    fit = ready_to_reweight(fit)
    loo = az.loo(fit, pointwise=True, var_name="outcome")
    pit = az.loo_pit(
        fit,
        var_names=["outcome"],
        log_weights=loo.log_weights.to_dataset(name="outcome"),
        pareto_k=loo.pareto_k.to_dataset(name="outcome"),
        random_state=_seed_from_draws(fit),
        # A fitted tail keeps a PIT off 0 and 1, but would undo the breaking of ties.
        pareto_pit=not has_ties(fit),
    )["outcome"].values.ravel()

    p_value = uniformity_p_value(pit, fitted=min(float(loo.p), len(pit) / 2))
    if np.isnan(p_value):
        return Status(check, "note", "too few units to test")
    if np.median(loo.pareto_k) > _MOST_PARETO_K:
        return Status(check, "note", "single outcomes move this posterior too far to test")
    if p_value > PREDICTIVE_LEVEL:
        return Status(check, "pass", f"uniformity {p_text(p_value)}")
    spread = np.sqrt(np.mean(normal_scores(pit) ** 2))  # 1 if the model is right
    how = "are not as"
    if spread > _CLEARLY_WIDER:
        how = "vary more than"
    elif spread < 1 / _CLEARLY_WIDER:
        how = "vary less than"
    detail = f"the outcomes {how} the model predicts (uniformity {p_text(p_value)})"
    return Status(check, "fail", detail)


def _seed_from_draws(fit: xr.DataTree) -> int:
    """For breaking ties. Any fixed seed may be the one with which a user simulated the data."""
    return zlib.crc32(replicated(fit).tobytes())
