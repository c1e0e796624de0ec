"""NUTS on the real data, as a check of the posterior and of the model, and what a failure means."""

from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from patro_sim._checks.agreement import NO_VERDICT
from patro_sim._checks.diagnostics import ENGINE_CHECK, MODEL_CHECKS, SAMPLER_CHECKS, diagnose
from patro_sim._checks.fits import MOST_UNITS, fit_dataset
from patro_sim._checks.status import Status
from patro_sim._errors import InputError
from patro_sim._numerics.arrays import Array
from patro_sim._pilot.cautions.conflicts import by_own_se
from patro_sim._pilot.decision import Decision
from patro_sim._pilot.observation import Observation
from patro_sim._pilot.several.decision import SeveralDecision
from patro_sim._study.refusals import uses_sigma

_EXACT_ENGINES = "conjugate", "quadrature"
_DISPUTED = "Do not rely on the decision: two methods disagree on the posterior."
_UNCONFIRMED = (
    "The decision is unconfirmed: this posterior is hard to sample, so reparameterise the model "
    "before you rely on it."
)


@dataclass(frozen=True)
class Checks:
    fit: xr.DataTree | None = None
    statuses: list[Status] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # each says whether the decision stands


def check(decision: Decision | SeveralDecision) -> Checks:
    """Fit the real dataset by NUTS, and say what each failed check means for the decision."""
    seen = decision.observation
    rng = np.random.default_rng(decision.cell.simulation.seed)
    outcomes = None
    if isinstance(decision, Decision):
        outcomes = _single_outcomes(seen, bool(decision.data and decision.data.layout.n))
    try:
        fit = fit_dataset(seen.study.firm, seen.data, outcomes, rng)
    except (InputError, RuntimeError) as error:
        return Checks(warnings=[f"The decision stands unchecked: NUTS could not be run. {error}"])
    if fit is None:
        return Checks()
    # As in `run`: where another engine gave the posterior, NUTS only checks it.
    statuses = diagnose(fit, relied_on="exact" not in fit.children)
    warnings = []
    misfit = [s for s in statuses if s.check in MODEL_CHECKS and s.state == "fail"]
    # The decision's own misfits already say it, from all of the data.
    if misfit and not decision.misfits and isinstance(decision, Decision):
        warnings.append(f"{_named(misfit)} {_despite_misfit(decision)}")
    return Checks(fit, statuses, warnings + _about_posterior(fit, statuses))


def _about_posterior(fit: xr.DataTree, statuses: list[Status]) -> list[str]:
    """Chains that stay in separate modes, and match the engine in each, need no warning."""
    poor = [s for s in statuses if s.check in SAMPLER_CHECKS and s.state != "pass"]
    engine = next((s for s in statuses if s.check == ENGINE_CHECK), None)
    if engine is None:
        return [f"{_named(poor)} {_UNCONFIRMED}"] if poor else []
    if engine.state == "fail":
        return [f"{_named([engine])} {_DISPUTED}"]
    if engine.detail != NO_VERDICT["NUTS unreliable"]:
        return []
    exact = fit["exact"].attrs["engine"] in _EXACT_ENGINES
    meaning = "The decision stands: it comes from quadrature." if exact else _UNCONFIRMED
    return [f"{engine.detail}. {meaning}"]


def _single_outcomes(observation: Observation, summarised: bool) -> Array | None:
    """Controls first, where the model makes a claim about them that its dataset leaves out.

    A user's experiment has them all in its dataset. With the data's own standard error, nothing
    is assumed of them.
    """
    records = observation.records
    if observation.takes_own_model or observation.takes_own_se:
        return None
    if not records or records.sizes.sum() > MOST_UNITS:
        return None
    if records.size is not None:
        if summarised:
            return None
        records = records.repeated()
    sign = 1 if observation.study.discrete else observation.sign  # totals have their own
    return sign * records.outcome[np.argsort(records.treated, stable=True)]


def _named(failed: list[Status]) -> str:
    return " ".join(f"{status.check} check failed: {status.detail}." for status in failed)


def _despite_misfit(decision: Decision) -> str:
    other = by_own_se(decision.observation)
    if other is None or not np.isfinite(other.gain):
        return (
            "The decision is in doubt: it rests on a model of single outcomes that these data do "
            "not follow."
        )
    text = (
        "Single outcomes do not follow the model. Going by the arms' means and the data's own "
        f"standard error alone, {other.against(decision.bayes)}."
    )
    if uses_sigma(decision.cell.payoff):
        action = decision.observation.study.problem.action_name
        amounts = f"{action} and gain are" if action else "gain is"
        text += f" The payoff still takes the noise as the model has it, so the {amounts} rough."
    return text
