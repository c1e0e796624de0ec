"""Diagnostics of a NUTS fit, each reduced to a status. docs/report.md gives their error rates."""

import warnings
from dataclasses import replace
from functools import partial

import arviz as az
import numpy as np
import xarray as xr

from patro_sim._checks.agreement import MIXED_R_HAT, NO_VERDICT, agreement
from patro_sim._checks.predictive import loo_pit_status, predictive_status
from patro_sim._checks.reweighting import ready_to_reweight
from patro_sim._checks.status import Status
from patro_sim._engines.nuts.sampling import MOST_R_HAT, Convergence

SAMPLER_CHECKS = "Convergence", "Trace", "Rank", "Energy"
MODEL_CHECKS = "Posterior predictive", "LOO-PIT"
ENGINE_CHECK = "Fast engine"

_WORST_LAST = "agrees", "separate modes", "NUTS unreliable", "differs"
_LEAST_BFMI = 0.3  # ArviZ's threshold
_MOST_SENSITIVITY = 0.05  # ArviZ's threshold
_MOST_LEFT_OUT = 0.01  # posterior probability of the parts of the prior that a fit lacks
_ROUNDING = 1e-9  # in a log density


def diagnose(fit: xr.DataTree, selected: bool = False, relied_on: bool = True) -> list[Status]:
    """Every check that the fit's groups allow, led by convergence.

    A dataset `selected` for being unusual cannot count against the model. Unless results of
    NUTS are `relied_on`, its own troubles only make it a weaker check, and are notes.
    """
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # what ArviZ would warn of is in the statuses
        convergence = _convergence(fit)
        of_sampler = _of_sampler(fit, convergence)
        of_engine = [_against_engine(fit)] if "exact" in fit.children else []
        of_model = _of_model(fit)
        of_prior = [_sensitivity(fit)] if "log_prior" in fit.children else []

    if not relied_on:
        of_sampler = _excused(of_sampler, "the results do not rest on NUTS")
    # Draws that misstate the posterior misstate its predictions too.
    mixed = convergence.r_hat <= MIXED_R_HAT and all(s.state != "note" for s in of_engine)
    if not mixed:
        of_model = _excused(of_model, "NUTS did not mix")
    elif selected:
        of_model = _excused(of_model, "this dataset is meant to be unusual")
    return of_sampler + of_engine + of_model + of_prior


def _excused(statuses: list[Status], excuse: str) -> list[Status]:
    """The same statuses, with each failure turned into a note."""
    return [
        replace(s, state="note", detail=f"{s.detail}, but {excuse}") if s.state == "fail" else s
        for s in statuses
    ]


def _divergences(fit: xr.DataTree) -> int:
    return int(fit["sample_stats"]["diverging"].sum())


def _convergence(fit: xr.DataTree) -> Convergence:
    posterior = {str(name): draws.values for name, draws in fit["posterior"].data_vars.items()}
    return Convergence.of(posterior, _divergences(fit))


def _of_sampler(fit: xr.DataTree, convergence: Convergence) -> list[Status]:
    mixed = convergence.r_hat <= MOST_R_HAT
    r_hat = f"R-hat {convergence.r_hat:.3f}"
    divergences = convergence.divergences
    bfmi = float(az.bfmi(fit)["energy"].min())
    return [
        Status.of("Convergence", convergence.good, convergence.describe()),
        Status.of("Trace", mixed and not divergences, f"{r_hat}, {divergences} divergences"),
        Status.of("Rank", mixed, f"rank-normalised {r_hat}"),
        Status.of("Energy", bfmi > _LEAST_BFMI, f"least BFMI {bfmi:.2f}"),
    ]


def _against_engine(fit: xr.DataTree) -> Status:
    """Of several effects, the one that agrees least."""
    draws, exact = np.asarray(fit["posterior/effect"]), fit["exact"].dataset
    log_density = np.asarray(fit["sample_stats/logp"])
    judge = partial(agreement, log_density=log_density, divergences=_divergences(fit))
    if draws.ndim == 2:
        found, over = judge(draws, cdf=exact["cdf"]), ""
    else:
        columns = np.moveaxis(draws, 2, 0), exact["place"].values.T, exact["cdf"].values.T
        each = [
            judge(own, cdf=xr.DataArray(cdf, {"effect": place}, attrs={"ess": ess}))
            for own, place, cdf, ess in zip(*columns, exact["ess"].values, strict=True)
        ]
        found = max(each, key=lambda x: (_WORST_LAST.index(x.finding), x.distance / x.allowed))
        over = f"over {len(each):,} effects, at worst "
    if found.finding in NO_VERDICT:
        return Status(ENGINE_CHECK, "note", NO_VERDICT[found.finding])
    detail = f"{over}distribution functions differ by {found.distance:.3f}"
    if found.finding == "agrees" or found.distance >= found.allowed:
        detail += f"; MCMC error allows {found.allowed:.3f}"
    else:
        detail += "; NUTS did not mix, but the engine misstates a mode that one chain sampled"
    return Status.of(ENGINE_CHECK, found.finding == "agrees", detail)


def _of_model(fit: xr.DataTree) -> list[Status]:
    if "posterior_predictive" not in fit.children:
        return []
    found = [predictive_status(fit)]
    if "log_likelihood" in fit.children and "outcome" in fit["log_likelihood"]:
        found.append(loo_pit_status(fit))
    return found


def _sensitivity(fit: xr.DataTree) -> Status:
    """By power-scaling, which sees only the part of the prior that NUTS sampled."""
    check = "Prior sensitivity"
    left_out = 1 - fit.attrs.get("share", 1)
    if left_out > _MOST_LEFT_OUT:
        held = "over 99%" if left_out > 0.99 else f"{left_out:.0%}"
        detail = (
            "the prior's weights shape this posterior: its point masses or other parts, which "
            f"this fit leaves out, hold {held} of it"
        )
        return Status(check, "note", detail)
    log_prior = sum(np.ravel(values) for values in fit["log_prior"].data_vars.values())
    if np.ptp(log_prior) < _ROUNDING:
        return Status(check, "pass", "the prior is flat where the posterior lies")
    sensitivity = 0.0
    if np.ptp(np.asarray(fit["posterior/effect"])):
        sensitivity = float(az.psense(ready_to_reweight(fit), var_names=["effect"])["effect"])
    detail = f"sensitivity to the prior {sensitivity:.2f}"
    if sensitivity <= _MOST_SENSITIVITY:
        return Status(check, "pass", detail)
    return Status(check, "note", f"the prior shapes this posterior: {detail}")
