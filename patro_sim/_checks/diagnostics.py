"""ArviZ's diagnostics of a NUTS fit, each reduced to a status."""

import warnings
from dataclasses import dataclass
from typing import Literal

import arviz as az
import numpy as np
import xarray as xr

from patro_sim._checks.calibration import FALSE_ALARM_RATE, uniformity_p_value
from patro_sim._engines.nuts import Convergence

_LEAST_BFMI = 0.3
_SENSITIVE = 0.05  # ArviZ's own threshold
_RARE = 1e-3

HOW_TO_READ = {
    "Convergence": "R-hat should be at most 1.01 and ESS at least 400, with no divergences.",
    "Trace": "The four chains should overlap as one fuzzy band, with no drift or flat stretches.",
    "Rank": "Each chain's ranks should be uniform, so the lines should stay near zero.",
    "Energy": "The two energy distributions should look alike, and each chain's BFMI exceed 0.3.",
    "Fast engine": "The line from the exact engine should follow the histogram of NUTS draws.",
    "Posterior predictive": (
        "The observed outcomes, in black, should lie among the replicated ones."
    ),
    "LOO-PIT": (
        "Each outcome is predicted from the others; if that is "
        "calibrated, the line stays near zero."
    ),
    "Prior sensitivity": (
        "If the curves part as the prior is weakened or strengthened, the prior matters."
    ),
}


@dataclass(frozen=True)
class Status:
    check: str
    state: Literal["pass", "note", "fail"]
    detail: str


def _status(check: str, good: object, detail: str) -> Status:
    return Status(check, "pass" if good else "fail", detail)


def likelihood_names(fit: xr.DataTree) -> list[str]:
    """Where only some units are stored, `all` holds the whole dataset's log likelihood."""
    return ["all" if "all" in fit["log_likelihood"] else "outcome"]


def diagnose(fit: xr.DataTree) -> list[Status]:
    """Every check that the fit's groups allow."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # what ArviZ would warn of is in the statuses
        posterior = {str(name): draws.values for name, draws in fit["posterior"].data_vars.items()}
        convergence = Convergence.of(posterior, int(fit["sample_stats"]["diverging"].sum()))
        bfmi = float(az.bfmi(fit)["energy"].min())
        found = [
            _status("Convergence", convergence.good, convergence.describe()),
            _status(
                "Trace",
                convergence.r_hat <= 1.01 and not convergence.divergences,
                f"R-hat {convergence.r_hat:.3f}, {convergence.divergences} divergences",
            ),
            _status(
                "Rank", convergence.r_hat <= 1.01, f"rank-normalised R-hat {convergence.r_hat:.3f}"
            ),
            _status("Energy", bfmi > _LEAST_BFMI, f"least BFMI {bfmi:.2f}"),
        ]
        if "exact" in fit.children:
            found.append(_against_exact(fit, convergence.ess))
        if "posterior_predictive" in fit.children:
            found += [_predictive(fit), _leave_one_out(fit)]
        if "log_prior" in fit.children:
            found.append(_sensitivity(fit))
    return found


def _against_exact(fit: xr.DataTree, ess: float) -> Status:
    draws, cdf = np.sort(np.asarray(fit["posterior/effect"]), axis=None), fit["exact"]["cdf"]
    sampled = np.searchsorted(draws, np.asarray(cdf["effect"]), side="right") / len(draws)
    distance = np.abs(sampled - np.asarray(cdf)).max()
    # The Dvoretzky-Kiefer-Wolfowitz bound, on the effective number of draws.
    allowed = np.sqrt(np.log(2 / FALSE_ALARM_RATE) / (2 * min(ess, len(draws) / 2)))
    detail = f"distribution functions differ by {distance:.3f}; MCMC error allows {allowed:.3f}"
    return _status("Fast engine", distance < allowed, detail)


def _predictive(fit: xr.DataTree) -> Status:
    """The means are fitted, so the test is of what is not: the spread, and the largest residual."""
    treated = np.asarray(fit["constant_data/treated"]) > 0
    replicated = np.asarray(fit["posterior_predictive/outcome"]).reshape(-1, len(treated))
    outcomes = np.vstack([np.asarray(fit["observed_data/outcome"]), replicated])
    arms = [outcomes[:, arm] for arm in (treated, ~treated) if arm.sum() > 1]
    residuals = [arm - arm.mean(axis=1, keepdims=True) for arm in arms]
    statistics = [r.std(axis=1) for r in residuals] + [np.abs(r).max(axis=1) for r in residuals]
    shares = [(statistic[1:] > statistic[0]).mean() for statistic in statistics] or [0.5]
    least = min(*shares, 1 - max(shares))
    detail = f"least tail probability of an arm's spread or largest residual {least:.2g}"
    return _status("Posterior predictive", least > _RARE / 4, detail)


def _leave_one_out(fit: xr.DataTree) -> Status:
    p_value = uniformity_p_value(az.loo_pit(fit, var_names="outcome")["outcome"].values)
    if np.isnan(p_value):
        return Status("LOO-PIT", "note", "too few units to test")
    meaning = "" if p_value > _RARE else ", so the outcomes do not look normal with this spread"
    return _status("LOO-PIT", p_value > _RARE, f"uniformity p = {p_value:.2g}{meaning}")


def _sensitivity(fit: xr.DataTree) -> Status:
    if np.ptp(fit["log_prior"].to_dataset().to_dataarray().values, axis=(1, 2)).max() < 1e-9:
        return Status("Prior sensitivity", "pass", "the prior is flat where the posterior lies")
    prior, likelihood = (
        float(az.psense(fit, var_names=["effect"], group=group, group_var_names=names)["effect"])
        for group, names in (("prior", None), ("likelihood", likelihood_names(fit)))
    )
    detail = f"sensitivity to the prior {prior:.2f}, to the likelihood {likelihood:.2f}"
    if prior <= _SENSITIVE:
        return Status("Prior sensitivity", "pass", detail)
    return Status("Prior sensitivity", "note", f"the prior shapes this posterior: {detail}")
