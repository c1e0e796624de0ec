"""Diagnostics of a NUTS fit, each reduced to a status. docs/report.md gives their error rates."""

import warnings
from dataclasses import replace

import arviz_stats
import numpy as np
import xarray as xr
from arviz_stats.base import array_stats

from patro_sim._checks.calibration import FALSE_ALARM_RATE, normal_scores, uniformity_p_value
from patro_sim._checks.predictive import Discrepancy, LeaveOneOut, largest_discrepancy
from patro_sim._checks.status import Status, p_text
from patro_sim._engines.sampling import MOST_R_HAT, Convergence
from patro_sim._numerics.arrays import Array

LEAST_BFMI = 0.3
PREDICTIVE_LEVEL = 1e-3
_SENSITIVE = 0.05  # ArviZ's own threshold


def likelihood_names(fit: xr.DataTree) -> list[str]:
    """Where only some units are stored, `all` holds the whole dataset's log likelihood."""
    return ["all" if "all" in fit["log_likelihood"] else "outcome"]


def by_draw_and_unit(fit: xr.DataTree, group: str) -> Array:
    return np.asarray(fit[group]["outcome"]).reshape(-1, fit["observed_data/outcome"].size)


def discrepancy(fit: xr.DataTree) -> Discrepancy | None:
    arms = "constant_data" in fit.children and "treated" in fit["constant_data"]
    return largest_discrepancy(
        np.ravel(fit["observed_data/outcome"]),
        by_draw_and_unit(fit, "posterior_predictive"),
        np.ravel(fit["constant_data/treated"]) if arms else None,
    )


def leave_one_out(fit: xr.DataTree) -> LeaveOneOut:
    groups = (by_draw_and_unit(fit, name) for name in ("posterior_predictive", "log_likelihood"))
    return LeaveOneOut.of(np.ravel(fit["observed_data/outcome"]), *groups)


def diagnose(fit: xr.DataTree, selected: bool = False) -> list[Status]:
    """Every check that the fit's groups allow, led by convergence.

    A dataset `selected` from many for being unusual cannot count against the model.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # what ArviZ would warn of is in the statuses
        posterior = {str(name): draws.values for name, draws in fit["posterior"].data_vars.items()}
        convergence = Convergence.of(posterior, int(fit["sample_stats"]["diverging"].sum()))
        mixed, r_hat = convergence.r_hat <= MOST_R_HAT, f"R-hat {convergence.r_hat:.3f}"
        bfmi = float(np.min(array_stats.bfmi(np.asarray(fit["sample_stats/energy"]))))
        found = [
            Status.of("Convergence", convergence.good, convergence.describe()),
            Status.of(
                "Trace",
                mixed and not convergence.divergences,
                f"{r_hat}, {convergence.divergences} divergences",
            ),
            Status.of("Rank", mixed, f"rank-normalised {r_hat}"),
            Status.of("Energy", bfmi > LEAST_BFMI, f"least BFMI {bfmi:.2f}"),
        ]
        if "exact" in fit.children:
            found.append(against_engine(posterior["effect"], fit["exact"].dataset["cdf"]))
        of_model = []
        if "posterior_predictive" in fit.children:
            of_model.append(predictive_status(discrepancy(fit)))
            if "log_likelihood" in fit.children and "outcome" in fit["log_likelihood"]:
                of_model.append(loo_status(leave_one_out(fit)))
        found += map(_excused, of_model) if selected else of_model
        if "log_prior" in fit.children and "log_likelihood" in fit.children:
            found.append(_sensitivity(fit))
    return found


def _excused(status: Status) -> Status:
    detail = f"{status.detail}, but this dataset was picked for being unusual"
    return replace(status, state="note", detail=detail) if status.state == "fail" else status


def against_engine(draws: Array, cdf: xr.DataArray) -> Status:
    """`draws` are by chain and draw, and `cdf` is the fast engine's, along the coordinate `effect`.

    The engine's own effective number of draws, if it has one, is the attribute `ess` of `cdf`.
    """
    grid = np.asarray(cdf["effect"])
    sampled = np.searchsorted(np.sort(draws, axis=None), grid, side="right") / draws.size
    distance = np.abs(sampled - np.asarray(cdf)).max()
    # The Dvoretzky-Kiefer-Wolfowitz bound, on the effective number of draws.
    ess = np.fmin(array_stats.ess(draws, chain_axis=0, draw_axis=1), draws.size / 2)
    inverse = 1 / ess + 1 / cdf.attrs.get("ess", np.inf)
    allowed = np.sqrt(np.log(2 / FALSE_ALARM_RATE) * inverse / 2)
    detail = f"distribution functions differ by {distance:.3f}; MCMC error allows {allowed:.3f}"
    return Status.of("Fast engine", distance < allowed, detail)


def predictive_status(found: Discrepancy | None) -> Status:
    check = "Posterior predictive"
    if found is None:
        return Status(check, "note", "too few units to test")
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


def _sensitivity(fit: xr.DataTree) -> Status:
    check, rest = "Prior sensitivity", 1 - fit.attrs.get("share", 1)
    if rest > 0.01:  # power-scaling sees only the part that NUTS sampled
        detail = (
            "the prior's weights shape this posterior: its point masses or other parts, which "
            f"this fit leaves out, hold {'over 99%' if rest > 0.99 else f'{rest:.0%}'} of it"
        )
        return Status(check, "note", detail)
    if np.ptp(fit["log_prior"].to_dataset().to_dataarray().values, axis=(1, 2)).max() < 1e-9:
        return Status(check, "pass", "the prior is flat where the posterior lies")
    prior, likelihood = (
        float(
            arviz_stats.psense(fit, var_names=["effect"], group=group, group_var_names=names)[
                "effect"
            ]
        )
        for group, names in (("prior", None), ("likelihood", likelihood_names(fit)))
    )
    detail = f"sensitivity to the prior {prior:.2f}, to the likelihood {likelihood:.2f}"
    if prior <= _SENSITIVE:
        return Status(check, "pass", detail)
    return Status(check, "note", f"the prior shapes this posterior: {detail}")
