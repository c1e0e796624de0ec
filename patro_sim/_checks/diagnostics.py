"""Diagnostics of a NUTS fit, each reduced to a status. docs/report.md gives their error rates."""

import warnings
from dataclasses import replace

import numpy as np
import xarray as xr
from arviz_stats.base import array_stats
from scipy.special import softmax

from patro_sim._checks.agreement import MIXED_R_HAT, NO_VERDICT, agreement
from patro_sim._checks.calibration import normal_scores, uniformity_p_value
from patro_sim._checks.predictive import Discrepancy, LeaveOneOut, arm_names, largest_discrepancy
from patro_sim._checks.status import Status, p_text
from patro_sim._engines.nuts.sampling import MOST_R_HAT, Convergence
from patro_sim._numerics.arrays import Array

SAMPLER_CHECKS = "Convergence", "Trace", "Rank", "Energy"
LEAST_BFMI = 0.3
PREDICTIVE_LEVEL = 1e-3
_SENSITIVE = 0.05  # ArviZ's own threshold


def by_draw_and_unit(fit: xr.DataTree, group: str) -> Array:
    return np.asarray(fit[group]["outcome"]).reshape(-1, fit["observed_data/outcome"].size)


def discrepancy(fit: xr.DataTree) -> Discrepancy:
    """Where the stored outcomes are the arms' totals, it is of their rates."""
    known = fit["constant_data"].dataset if "constant_data" in fit.children else {}
    size = np.asarray(known.get("size", 1))
    groups = None
    if "treated" in known:
        groups = arm_names(np.asarray(known["treated"]))
    elif "variable" in known:
        groups = np.array([f"{name}'s" for name in np.asarray(known["variable"])])
    return largest_discrepancy(
        np.ravel(fit["observed_data/outcome"]) / size,
        by_draw_and_unit(fit, "posterior_predictive") / size,
        groups,
        "rate" if "size" in known else None,
    )


def leave_one_out(fit: xr.DataTree) -> LeaveOneOut:
    groups = (by_draw_and_unit(fit, name) for name in ("posterior_predictive", "log_likelihood"))
    return LeaveOneOut.of(np.ravel(fit["observed_data/outcome"]), *groups)


def diagnose(fit: xr.DataTree, selected: bool = False, relied_on: bool = True) -> list[Status]:
    """Every check that the fit's groups allow, led by convergence.

    A dataset `selected` for being unusual cannot count against the model. Unless results of
    NUTS are `relied_on`, its own troubles only make it a weaker check, and are notes.
    """
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # what ArviZ would warn of is in the statuses
        found = _of_sampler(fit)
        # Draws that misstate the posterior misstate its predictions too.
        usable = _convergence(fit).r_hat <= MIXED_R_HAT
        if not relied_on:
            found = [_excused(status, "the results do not rest on NUTS") for status in found]
        if "exact" in fit.children:
            found.append(_against_engine(fit))
            usable &= found[-1].state != "note"
        of_model = []
        if "posterior_predictive" in fit.children:
            of_model.append(predictive_status(discrepancy(fit)))
            if "log_likelihood" in fit.children and "outcome" in fit["log_likelihood"]:
                of_model.append(loo_status(leave_one_out(fit)))
        excuse = "this dataset is meant to be unusual" if usable else "NUTS did not mix"
        found += [_excused(s, excuse) if selected or not usable else s for s in of_model]
        found.append(_sensitivity(fit))
    return found


def _excused(status: Status, excuse: str) -> Status:
    detail = f"{status.detail}, but {excuse}"
    return replace(status, state="note", detail=detail) if status.state == "fail" else status


def _convergence(fit: xr.DataTree) -> Convergence:
    """An effect that is a threshold on other parameters may never move."""
    posterior = {str(name): draws.values for name, draws in fit["posterior"].data_vars.items()}
    if len(posterior) > 1 and not np.ptp(posterior["effect"]):
        del posterior["effect"]
    return Convergence.of(posterior, int(fit["sample_stats"]["diverging"].sum()))


def _of_sampler(fit: xr.DataTree) -> list[Status]:
    convergence = _convergence(fit)
    mixed, r_hat = convergence.r_hat <= MOST_R_HAT, f"R-hat {convergence.r_hat:.3f}"
    bfmi = float(np.min(array_stats.bfmi(np.asarray(fit["sample_stats/energy"]))))
    outcomes = (
        (convergence.good, convergence.describe()),
        (mixed and not convergence.divergences, f"{r_hat}, {convergence.divergences} divergences"),
        (mixed, f"rank-normalised {r_hat}"),
        (bfmi > LEAST_BFMI, f"least BFMI {bfmi:.2f}"),
    )
    return [Status.of(check, *each) for check, each in zip(SAMPLER_CHECKS, outcomes, strict=True)]


def _against_engine(fit: xr.DataTree) -> Status:
    found = agreement(
        np.asarray(fit["posterior/effect"]),
        np.asarray(fit["sample_stats/logp"]),
        int(fit["sample_stats"]["diverging"].sum()),
        fit["exact"].dataset["cdf"],
    )
    if found.finding in NO_VERDICT:
        return Status("Fast engine", "note", NO_VERDICT[found.finding])
    detail = f"distribution functions differ by {found.distance:.3f}"
    if found.finding == "agrees" or found.distance >= found.allowed:
        detail += f"; MCMC error allows {found.allowed:.3f}"
    else:
        detail += "; NUTS did not mix, but the engine misstates a mode that one chain sampled"
    return Status.of("Fast engine", found.finding == "agrees", detail)


def predictive_status(found: Discrepancy) -> Status:
    check = "Posterior predictive"
    p_value = p_text(found.p_value)
    if found.p_value > PREDICTIVE_LEVEL:
        return Status(check, "pass", f"{p_value}; the most unusual is {found.statistic}")
    low, high = np.quantile(found.replicated, [0.025, 0.975])
    return Status(
        check,
        "fail",
        f"{found.statistic} is {_rounded(found.observed)}, where the model expects "
        f"{_rounded(low)} to {_rounded(high)} (p ≤ {PREDICTIVE_LEVEL})",
    )


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def loo_status(found: LeaveOneOut) -> Status:
    p_value = uniformity_p_value(found.pit, fitted=min(found.parameters, len(found.pit) / 2))
    if np.isnan(p_value):
        return Status("LOO-PIT", "note", "too few units to test")
    if not found.reliable:
        return Status("LOO-PIT", "note", "single outcomes move this posterior too far to test")
    if p_value > PREDICTIVE_LEVEL:
        return Status("LOO-PIT", "pass", f"uniformity {p_text(p_value)}")
    width = np.sqrt(np.mean(normal_scores(found.pit) ** 2))
    how = "vary more than" if width > 1.15 else "vary less than" if width < 0.87 else "are not as"
    detail = f"the outcomes {how} the model predicts (uniformity {p_text(p_value)})"
    return Status("LOO-PIT", "fail", detail)


def total_log_prior(fit: xr.DataTree) -> Array:
    return np.sum([np.ravel(values) for values in fit["log_prior"].data_vars.values()], axis=0)


def _power_scaling(effect: Array, log_prior: Array, step: float = 0.01) -> float:
    """ArviZ's measure, by Kallioinen and others (2024). So small a step needs no smoothing."""
    if not np.ptp(effect):
        return 0.0
    powers = 1 / (1 + step), 1 + step
    weights = (softmax((power - 1) * log_prior) for power in powers)
    return float(array_stats.power_scale_sense(effect[None], *(w[None] for w in weights), *powers))


def _sensitivity(fit: xr.DataTree) -> Status:
    check, rest = "Prior sensitivity", 1 - fit.attrs.get("share", 1)
    if rest > 0.01:  # power-scaling sees only the part that NUTS sampled
        detail = (
            "the prior's weights shape this posterior: its point masses or other parts, which "
            f"this fit leaves out, hold {'over 99%' if rest > 0.99 else f'{rest:.0%}'} of it"
        )
        return Status(check, "note", detail)
    if np.ptp(log_prior := total_log_prior(fit)) < 1e-9:
        return Status(check, "pass", "the prior is flat where the posterior lies")
    prior = _power_scaling(np.ravel(fit["posterior/effect"]), log_prior)
    detail = f"sensitivity to the prior {prior:.2f}"
    if prior <= _SENSITIVE:
        return Status(check, "pass", detail)
    return Status(check, "note", f"the prior shapes this posterior: {detail}")
