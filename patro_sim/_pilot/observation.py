"""A real experiment set into a scenario, with what the scenario leaves out taken from the data."""

from dataclasses import dataclass, replace

import numpy as np

from patro_sim._errors import InputError, brief
from patro_sim._evaluation.study import Study
from patro_sim._experiments.joint import Datasets
from patro_sim._experiments.normal import NormalExperiment, Summaries
from patro_sim._experiments.student_t import StudentT
from patro_sim._experiments.totals import Totals
from patro_sim._experiments.user import UserModel
from patro_sim._payoffs.base import noise_of
from patro_sim._payoffs.problem import stand_in_sigma
from patro_sim._pilot.data.records import ARMS, Arm, Records
from patro_sim._pilot.estimation.estimate import Estimate, percent_lift, welch
from patro_sim._pilot.estimation.regression import regress
from patro_sim._scenario.schema import Cell


@dataclass(frozen=True)
class Observation:
    """A study and its one dataset."""

    study: Study
    data: Datasets
    method: str  # how the effect was estimated
    notes: list[str]
    records: Records | None = None
    # From the data alone, where that is a difference or a lift and both arms show a variance.
    own: Estimate | None = None
    takes_own_se: bool = False
    sign: float = 1.0  # −1 where lower is better

    @property
    def effect(self) -> float:
        return float(self.study.firm.classical(self.data).value[0])

    @property
    def se(self) -> float:
        return float(self.study.firm.classical(self.data).se[0])


def from_records(cell: Cell, records: Records, lower_is_better: bool) -> Observation:
    control, treated = records.arms
    spec, notes, sign = cell.experiment, [], -1.0 if lower_is_better else 1.0
    if control.variance == treated.variance == 0 and not spec.on_link_scale:  # noqa: SIM102
        if control.mean == treated.mean:
            raise InputError("The outcome is constant, so it says nothing of an effect.")
    units = control.units + treated.units
    if spec.n is None and not cell.payoff.rollout_units:
        notes.append(f"The scenario has no n or rollout_units, so both are the data's {units:,}.")
    elif spec.n and abs(units / spec.n - 1) > 0.1:
        also = "" if cell.payoff.rollout_units else " The number of rollout units is still that n."
        notes.append(f"The data have {units:,} units, not the scenario's n = {spec.n:,}.{also}")
    cell = _with(cell, n=spec.n or units)
    if not spec.is_the_papers:
        return _under_its_model(cell, records, sign, notes)
    in_percent = spec.scale == "percent_lift"
    if records.needs_regression or in_percent or not (spec.sigma or cell.heterogeneity):
        return _with_own_se(cell, records, sign, notes)

    if cell.heterogeneity:
        _need_spread("treated", treated, "heterogeneity needs its variance")
        if spec.sigma is None:  # only the controls have sd sigma
            _need_spread("control", control, "experiment.sigma must come from the data")
            cell = _with(cell, sigma=control.variance**0.5)
            notes.append(
                "The scenario has no sigma, so it is the control sd of the data, "
                f"{cell.experiment.sigma:.6g}, treated as known."
            )
    own = welch(control, treated)
    own = own.negated() if lower_is_better else own
    variance = np.array([treated.variance]) if cell.heterogeneity else None
    return Observation(
        Study.of(cell, (control.size, treated.size)),
        Summaries(np.array([own.effect]), variance),
        "the difference in means, with the standard error that sigma gives",
        notes,
        records,
        own if min(control.size, treated.size) > 1 else None,
        sign=sign,
    )


def _with(cell: Cell, **keys: float) -> Cell:
    return replace(cell, experiment=cell.experiment.model_copy(update=keys))


def _need_spread(name: str, arm: Arm, why: str, vary: bool = True) -> None:
    if arm.units < 2:
        raise InputError(f"The {name} arm has one unit, which shows no variance, but {why}.")
    if vary and arm.variance == 0:
        raise InputError(f"The outcome is constant within the {name} arm, but {why}.")


def _pooled_variance(control: Arm, treated: Arm) -> float:
    squares = sum((arm.size - 1) * arm.variance for arm in (control, treated))
    return squares / max(control.size + treated.size - 2, 1)


def estimate_from(records: Records, in_percent: bool) -> tuple[Estimate, str]:
    """Treated less control, by the data alone, and the method in words."""
    control, treated = records.arms
    for name, arm in zip(ARMS, records.arms, strict=True):
        vary = control.variance == treated.variance
        _need_spread(name, arm, "the standard error must come from the data", vary)
    if records.needs_regression:
        errors = f"clustered by {records.unit.name!r}" if records.unit else "robust"
        lift = ", in percent of the control mean" * in_percent
        return regress(records, in_percent), f"least squares{lift}; the standard error is {errors}"
    if not in_percent:
        return welch(control, treated), "the difference in means, with Welch's standard error"
    if not (lift_found := percent_lift(control, treated, records.binary)).se:
        raise InputError(
            "Every treated outcome is 0, so a percent lift has no standard error. Set "
            'experiment.outcome = "binary" or "count", for which such data are ordinary.'
        )
    return lift_found, "the lift in percent of the control mean, with the delta method's error"


def _with_own_se(cell: Cell, records: Records, sign: float, notes: list[str]) -> Observation:
    """The estimate and its standard error go into the posterior; sigma only into the payoff."""
    (control, treated), in_percent = records.arms, cell.experiment.scale == "percent_lift"
    own, method = estimate_from(records, in_percent)
    own = own.negated() if sign < 0 else own
    raw = sign * (treated.mean - control.mean) * (100 / abs(control.mean) if in_percent else 1)
    if abs(raw - own.effect) > own.se:
        notes.append(
            f"The arms' means alone give {raw:,.4g}{'%' * in_percent}. The effect differs "
            "because the arms also differ in their covariates or strata."
        )
    if (sigma := cell.experiment.known_sigma) is not None:
        notes.append("The standard error is the data's own, not one from experiment.sigma.")
    else:
        sigma = _pooled_variance(control, treated) ** 0.5
        sigma *= 100 / abs(control.mean) if in_percent else 1
        if noise_of(cell.payoff) is None and uses_sigma(cell, sigma):
            notes.append(
                f"The scenario has no sigma, so the payoff takes the pooled sd of the outcomes, "
                f"{sigma:.6g}{'%' * in_percent}."
            )
    study = _matching(_with(cell, sigma=sigma), own.se, treated.units / control.units)
    data = Summaries(np.array([own.effect]))
    return Observation(study, data, method, notes + own.notes, records, own, True, sign)


def uses_sigma(cell: Cell, sigma: float) -> bool:
    """Whether the payoff depends on the sd of a unit's noise."""
    try:
        stand_in_sigma(cell.payoff, sigma)
    except InputError:
        return True
    return False


def _matching(cell: Cell, se: float, ratio: float) -> Study:
    """The study whose arms, in this ratio, give exactly this standard error."""
    controls = (1 + 1 / ratio) * ((cell.experiment.known_sigma or 0.0) / se) ** 2
    return Study.of(cell, (controls, controls * ratio))


def _under_its_model(cell: Cell, records: Records, sign: float, notes: list[str]) -> Observation:
    """An outcome other than the paper's, whose whole likelihood goes into the posterior."""
    control, treated = records.arms
    study = Study.of(cell, (control.size, treated.size))
    if isinstance(study.firm, Totals):
        world = replace(study.world, sign=sign)
        firm = world if study.believes_truth else replace(study.firm, sign=sign)
        study = replace(study, world=world, firm=firm)
        data = np.round([[arm.size * arm.mean for arm in records.arms]])
        link = "odds" if cell.experiment.outcome == "binary" else "rate"
        method = f"the log {link} ratio; the posterior is from each arm's total"
    elif isinstance(study.firm, StudentT):
        arms = (sign * records.outcome[records.treated == k] for k in (False, True))
        data = study.firm.summarise(*arms)[None]
        method = "the difference in means; the posterior is from every outcome, with t noise"
    else:
        if not (variance := _pooled_variance(control, treated)):
            raise InputError(
                "The outcome is constant within each arm, so it says nothing of sigma."
            )
        data = np.array([[sign * (treated.mean - control.mean), variance]])
        method = "the difference in means; the posterior allows for the unknown sigma"
    return Observation(study, data, method, notes, records, sign=sign)


def from_estimate(cell: Cell, effect: float, se: float, lower_is_better: bool) -> Observation:
    """`effect` is treated less control, with normal errors whatever the outcome."""
    if not abs(effect) < 1e30:
        raise InputError(f"effect: must be a finite number, not {brief(effect)}.")
    if not 1e-30 < se < 1e30:
        raise InputError(f"se: must be a finite number greater than 0, not {brief(se)}.")
    spec, notes, sign = cell.experiment, [], -1.0 if lower_is_better else 1.0
    data = Summaries(np.array([sign * effect + 0.0]))
    if cell.heterogeneity:
        cell.require("experiment.n", "experiment.sigma")
        sizes, sigma = spec.arms(spec.n or 0), spec.known_sigma or 0.0
        variance = sizes[1] * (se**2 - sigma**2 / sizes[0])
        if variance <= 0:
            raise InputError(
                f"se: {se:g} is below the {sigma / np.sqrt(sizes[0]):.4g} that the controls alone "
                "give, so it implies no treated variance. Give the unit-level data instead."
            )
        notes.append(
            f"The treated sample variance, {variance:.6g}, was inferred from se, n and sigma."
        )
        data = replace(data, sample_variance=np.array([variance]))
        return Observation(
            Study.of(cell, sizes), data, "given, with its standard error", notes, sign=sign
        )

    per_unit = (1 + spec.gamma) ** 2 / spec.gamma  # se² = σ²·per_unit/n
    sigma = spec.known_sigma or 0.0
    if not (spec.n or cell.payoff.rollout_units or (sigma and spec.is_the_papers)):
        raise InputError("payoff.rollout_units: missing; without data or n it has no default.")
    if not spec.is_the_papers:
        notes.append(
            "The estimate's error is taken as normal. Give the data, and the posterior comes from "
            "the outcome's own likelihood."
        )
        cell = replace(cell, experiment=NormalExperiment(n=spec.n, gamma=spec.gamma))
    elif spec.n and not sigma:
        sigma = float(se * np.sqrt(spec.n / per_unit))
        notes.append(f"The scenario has no sigma, so it is {sigma:.6g}, from se and n.")
    elif sigma and not (spec.n or cell.payoff.rollout_units):
        implied = per_unit * (sigma / se) ** 2
        notes.append(f"The scenario has no n, so it is {implied:,.0f}, from se and sigma.")
    if not sigma:
        key = "experiment.sigma" if spec.is_the_papers else "payoff.sigma"
        sigma = se if noise_of(cell.payoff) is not None else stand_in_sigma(cell.payoff, se, key)
    study = _matching(_with(cell, sigma=sigma), se, spec.gamma)
    return Observation(study, data, "given, with its standard error", notes, sign=sign)


def from_model(cell: Cell, model: UserModel) -> Observation:
    observed = model.observed
    method = f"the variable {model.effect_name!r} of your model, given the data that it observes"
    return Observation(Study.of(cell, model=model), observed, method, [])
