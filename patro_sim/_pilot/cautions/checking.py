"""NUTS on the real data, as a check of the posterior and of the model, and what a failure means."""

from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from patro_sim._checks.diagnostics import diagnose
from patro_sim._checks.fits import MOST_UNITS, fit_dataset
from patro_sim._checks.status import Status
from patro_sim._errors import InputError
from patro_sim._experiments.totals import Totals
from patro_sim._experiments.user import UserModel
from patro_sim._pilot.cautions.conflicts import by_own_se
from patro_sim._pilot.decision import Decision
from patro_sim._pilot.observation import Observation, uses_sigma

_OF_THE_MODEL = "Posterior predictive", "LOO-PIT"
_AGAINST_NUTS = "Fast engine"


@dataclass(frozen=True)
class Checks:
    fit: xr.DataTree | None = None
    statuses: list[Status] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # each says whether the decision stands


def check(decision: Decision) -> Checks:
    try:
        fit = _fit(decision.observation, np.random.default_rng(decision.cell.simulation.seed))
    except (InputError, RuntimeError) as error:
        return Checks(warnings=[f"The decision stands unchecked: NUTS could not be run. {error}"])
    if fit is None:
        return Checks()
    statuses = diagnose(fit)
    failed = [status for status in statuses if status.state == "fail"]
    misfit = [status for status in failed if status.check in _OF_THE_MODEL]
    unmixed = [status for status in failed if status.check not in (*_OF_THE_MODEL, _AGAINST_NUTS)]
    warnings = []
    if misfit and not decision.misfits:  # which already say it, from all of the data
        warnings.append(f"{_named(misfit)} {_despite_misfit(decision)}")
    if unmixed:
        exact = not isinstance(decision.observation.study.firm, UserModel)
        warnings.append(
            f"{_named(unmixed)} "
            + (
                "The decision stands: it comes from quadrature, which NUTS only checks."
                if exact
                else "The decision is unconfirmed: this posterior is hard to sample, so "
                "reparameterise the model before you rely on it."
            )
        )
    elif apart := [status for status in failed if status.check == _AGAINST_NUTS]:
        warnings.append(
            f"{_named(apart)} Do not rely on the decision: two methods disagree on the posterior."
        )
    return Checks(fit, statuses, warnings)


def _fit(observation: Observation, rng: np.random.Generator) -> xr.DataTree | None:
    firm, records = observation.study.firm, observation.records
    outcomes = None
    # With the data's own standard error, nothing is assumed of single outcomes.
    if records and records.size is None and not observation.takes_own_se:  # noqa: SIM102
        if len(records.rows) <= MOST_UNITS:
            sign = 1 if isinstance(firm, Totals) else observation.sign  # those have their own
            outcomes = sign * records.outcome[np.argsort(records.treated, stable=True)]
    return fit_dataset(firm, observation.data, outcomes, rng)


def _named(failed: list[Status]) -> str:
    return " ".join(f"{status.check} check failed: {status.detail}." for status in failed)


def _despite_misfit(decision: Decision) -> str:
    observation, usual = decision.observation, decision.bayes
    if (other := by_own_se(observation)) is None or not np.isfinite(other.gain):
        return (
            "The decision is in doubt: it rests on a model of single outcomes that these data do "
            "not follow."
        )
    text = (
        "Single outcomes do not follow the model. Going by the arms' means and the data's own "
        f"standard error alone, {other.against(usual)}."
    )
    payoff = decision.cell.payoff
    if uses_sigma(decision.cell, observation.study.problem.control_sigma):
        amounts = f"{payoff.action_name} and gain are" if payoff.action_name else "gain is"
        text += f" The payoff still takes the noise as the model has it, so the {amounts} rough."
    return text
