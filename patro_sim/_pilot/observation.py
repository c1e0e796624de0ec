"""A real experiment set into a scenario, with what the scenario leaves out taken from the data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from patro_sim import _limits as limits
from patro_sim._errors import InputError, brief
from patro_sim._experiments.built_in import NormalExperiment
from patro_sim._models.base import Model
from patro_sim._numerics.arrays import Array
from patro_sim._payoffs.base import noise_of
from patro_sim._payoffs.learned import learned_keys
from patro_sim._payoffs.problem import stand_in_sigma
from patro_sim._pilot.data.arrays import order_of_assignment
from patro_sim._pilot.data.records import ARMS, Arm, Records
from patro_sim._pilot.estimation.estimate import PilotEstimate, difference, percent_lift
from patro_sim._pilot.estimation.regression import regress
from patro_sim._pilot.student import with_finite_payoff, with_student_errors
from patro_sim._scenario.scales import needed_scale, noise_in_units
from patro_sim._scenario.schema import Cell
from patro_sim._study.refusals import uses_sigma
from patro_sim._study.study import Study

_OTHER_SIZE = 0.1  # the data's units differ from the scenario's n by more than this share
_OTHER_ERROR = 1.1  # a ratio of standard errors that a reader would notice
_LARGEST = 1e30
IN_FILE_ORDER = "The model gets each arm's units in the file's order."


@dataclass(frozen=True)
class Observation:
    """A study and its one dataset."""

    study: Study
    data: Array
    method: str  # how the effect was estimated
    notes: list[str]
    records: Records | None = None
    # From the data alone, where that is a difference or a lift and both arms show a variance.
    own: PilotEstimate | None = None
    df: float = np.inf  # finite where the likelihood is Student's t
    sign: float = 1.0  # −1 where lower is better
    losses_exist: bool = True
    sigma: float = np.nan  # of one unit, where the estimate is taken as normal

    @property
    def effect(self) -> float:
        return float(self.study.firm.classical(self.data).value[0])

    @property
    def se(self) -> float:
        return float(self.study.firm.classical(self.data).se[0])

    @property
    def takes_own_se(self) -> bool:
        return self.own is not None and self.df < np.inf

    @property
    def takes_own_model(self) -> bool:
        """Whether the posterior is from a user's model, as an `Experiment` or as `model=`."""
        return not self.study.firm.built_in

    def under_student(self, df: float) -> "Observation":
        """With the estimate and its standard error as all that is known of the data."""
        if df == np.inf:
            return self
        found = with_finite_payoff(with_student_errors(self.study, self.se, df), self.effect)
        return replace(
            self,
            study=found.study,
            notes=[*self.notes, *filter(None, [found.note])],
            df=df,
            losses_exist=found.losses_exist,
        )


def from_records(cell: Cell, records: Records, lower_is_better: bool) -> Observation:
    cell, notes = with_size(cell, records)
    return from_arms(cell, records, lower_is_better, notes, pooled_variance(records.arms))


def with_size(cell: Cell, records: Records) -> tuple[Cell, list[str]]:
    """With the data's n if it has none, and any note on that."""
    units = sum(arm.units for arm in records.arms)
    return _with(cell, n=cell.experiment.n or units), _about_the_size(cell, units)


def from_arms(
    cell: Cell, records: Records, lower_is_better: bool, notes: list[str], noise: float
) -> Observation:
    """`noise` is the variance of one outcome, for a payoff that needs it and has none."""
    control, treated = records.arms
    traits = cell.traits
    sign = -1.0 if lower_is_better else 1.0
    if control.variance == treated.variance == 0 and control.mean == treated.mean:  # noqa: SIM102
        if not traits.link:
            raise InputError("The outcome is constant, so it says nothing of an effect.")
    if records.size is not None and not traits.summarised:  # frequencies: each outcome counts
        if control.size + treated.size > limits.NUTS_UNITS:
            raise InputError(f"Under {traits.stated} the limit is {limits.NUTS_UNITS:,} outcomes.")
        records = records.repeated()
    if not traits.has_shortcut:
        return _under_own_experiment(cell, records, notes)
    if not traits.normal_estimate:
        return _under_its_model(cell, records, sign, notes)
    sigma_gives_se = traits.known_sigma or traits.heterogeneous
    if records.needs_regression or traits.in_percent or not sigma_gives_se:
        return _with_own_se(cell, records, sign, notes, noise)

    if traits.heterogeneous:
        _need_spread("treated", treated, "heterogeneity needs its variance")
        if traits.known_sigma is None:  # only the controls have sd sigma
            _need_spread("control", control, "experiment.sigma must come from the data")
            cell = _with(cell, sigma=control.variance**0.5)
            notes.append(
                "The scenario has no sigma, so it is the control sd of the data, "
                f"{control.variance**0.5:.6g}, treated as known."
            )
    own = difference(control, treated)
    own = own.negated() if lower_is_better else own
    statistics = [own.effect, treated.variance] if traits.heterogeneous else [own.effect]
    return Observation(
        Study.of(cell, (control.size, treated.size)),
        np.array([statistics]),
        "the difference in means, with the standard error that sigma gives",
        notes,
        records,
        own if min(control.size, treated.size) > 1 else None,
        sign=sign,
        sigma=cell.traits.known_sigma or np.nan,
    )


def _about_the_size(cell: Cell, units: int) -> list[str]:
    planned = cell.experiment.n
    if planned is None and not cell.payoff.rollout_units:
        return [f"The scenario has no n or rollout_units, so both are the data's {units:,}."]
    if planned and abs(units / planned - 1) > _OTHER_SIZE:
        also = "" if cell.payoff.rollout_units else " The number of rollout units is still that n."
        return [f"The data have {units:,} units, not the scenario's n = {planned:,}.{also}"]
    return []


def _with(cell: Cell, **keys: float) -> Cell:
    return replace(cell, experiment=cell.experiment.model_copy(update=keys))


def _with_noise_in_units(cell: Cell, sigma: float, notes: list[str]) -> Cell:
    """Where the effect multiplies demand, a sigma from the data is a relative one."""
    in_units = noise_in_units(_with(cell, sigma=sigma), needed_scale(cell))
    if in_units is None:
        return cell
    notes.append(
        f"The scenario has no payoff.sigma, so it is {in_units:g}: the outcomes' relative sd, "
        "times mean demand."
    )
    return replace(cell, payoff=cell.payoff.model_copy(update={"sigma": in_units}))


def _need_spread(name: str, arm: Arm, why: str, vary: bool = True) -> None:
    if arm.units < 2:
        raise InputError(f"The {name} arm has one unit, which shows no variance, but {why}.")
    if vary and arm.variance == 0:
        raise InputError(f"The outcome is constant within the {name} arm, but {why}.")


def pooled_variance(arms: Sequence[Arm]) -> float:
    squares = sum((arm.size - 1) * arm.variance for arm in arms)
    return squares / max(sum(arm.size - 1 for arm in arms), 1)


def estimate_from(records: Records, in_percent: bool) -> tuple[PilotEstimate, str]:
    """Treated less control, by the data alone, and the method in words."""
    control, treated = records.arms
    for name, arm in zip(ARMS, records.arms, strict=True):
        vary = control.variance == treated.variance
        _need_spread(name, arm, "the standard error must come from the data", vary)
    if records.needs_regression:
        errors = f"CR2, clustered by {records.unit.name!r}" if records.unit else "robust (HC2)"
        lift = ", in percent of the control mean" * in_percent
        return regress(records, in_percent), f"least squares{lift}; the standard error is {errors}"
    if not in_percent:
        return difference(control, treated), "the difference in means, with Welch's standard error"
    if not (lift_found := percent_lift(control, treated, records.binary)).se:
        raise InputError(
            "Every treated outcome is 0, so a percent lift has no standard error. Such data are "
            'ordinary under experiment.outcome = "binary" or "count", which need a baseline, no '
            "scale, and a prior and payoff for a log ratio."
        )
    return lift_found, "the lift in percent of the control mean, with the delta method's error"


def _with_own_se(
    cell: Cell, records: Records, sign: float, notes: list[str], noise: float
) -> Observation:
    """The estimate and its standard error go into the posterior; sigma only into the payoff."""
    control, treated = records.arms
    in_percent = cell.traits.in_percent
    own, method = estimate_from(records, in_percent)
    own = own.negated() if sign < 0 else own
    scale = 100 / abs(control.mean) if in_percent else 1.0
    unit = "%" * in_percent
    own = _beside_simpler_ones(own, sign * scale * (treated.mean - control.mean), unit)
    if (sigma := cell.traits.known_sigma) is not None:
        notes.append("The standard error is the data's own, not one from experiment.sigma.")
    else:
        sigma = scale * noise**0.5
        cell = _with_noise_in_units(cell, sigma, notes)
        if noise_of(cell.payoff) is None and uses_sigma(cell.payoff):
            notes.append(
                f"The scenario has no sigma, so the payoff takes the pooled sd of the outcomes, "
                f"{sigma:.6g}{unit}."
            )
    study = _matching(_with(cell, sigma=sigma), own.se, treated.units / control.units)
    data = np.array([[own.effect]])
    seen = Observation(study, data, method, notes + own.notes, records, own, sign=sign, sigma=sigma)
    return seen.under_student(own.df)


def _beside_simpler_ones(own: PilotEstimate, raw: float, unit: str) -> PilotEstimate:
    """With notes where the difference in means, or the usual standard error, is far from it."""
    notes = []
    if abs(raw - own.effect) > own.se:
        notes.append(
            f"The arms' means alone give {raw:,.4g}{unit}. The effect differs because of the "
            "covariates or strata."
        )
    if own.se > _OTHER_ERROR * own.se_cr1:
        notes.append(
            f"The usual standard error of a regression, {own.se_cr1:,.4g}{unit}, is too small for "
            "this design, and is not used."
        )
    return replace(own, notes=notes + own.notes)


def _matching(cell: Cell, se: float, ratio: float) -> Study:
    """The study whose arms, in this ratio, give exactly this standard error."""
    controls = (1 + 1 / ratio) * ((cell.traits.known_sigma or 0.0) / se) ** 2
    return Study.of(cell, (controls, controls * ratio))


def _under_its_model(cell: Cell, records: Records, sign: float, notes: list[str]) -> Observation:
    """An outcome other than the paper's, whose whole likelihood goes into the posterior."""
    control, treated = records.arms
    study = Study.of(cell, (control.size, treated.size))
    if link := cell.traits.link:
        world = replace(study.world, sign=sign)
        firm = world if study.believes_truth else replace(study.firm, sign=sign)
        study = replace(study, world=world, firm=firm)
        data = np.round([[arm.size * arm.mean for arm in records.arms]])
        method = f"the {link.effect}; the posterior is from each arm's total"
    elif cell.traits.robust:
        arms = (sign * records.outcome[records.treated == k] for k in (False, True))
        data = study.firm.summarise(*arms)[None]
        method = "the difference in means; the posterior is from every outcome, with t noise"
    else:
        if not (variance := pooled_variance(records.arms)):
            raise InputError(
                "The outcome is constant within each arm, so it says nothing of sigma."
            )
        data = np.array([[sign * (treated.mean - control.mean), variance]])
        method = "the difference in means; the posterior allows for the unknown sigma"
    return Observation(study, data, method, notes, records, sign=sign)


def _under_own_experiment(cell: Cell, records: Records, notes: list[str]) -> Observation:
    """A table as the array that a user's model returns: by unit, and by row within a unit."""
    control, treated = records.arms
    study = Study.of(cell, (control.units, treated.units))
    outcomes, arms = by_unit(cell, study.firm, records, records.treated)
    outcomes = outcomes[order_of_assignment(study.firm.treated, arms, cell.traits.stated)]
    return replace(_given_whole(study, outcomes, [*notes, IN_FILE_ORDER]), records=records)


def by_unit(cell: Cell, model: Any, records: Records, arms: Array) -> tuple[Array, Array]:
    """The outcomes in the shape of the model's, and each unit's arm, in the file's order."""
    if (unit := records.unit) is None:
        outcomes = records.outcome
    elif np.ptp(rows := np.bincount(unit.codes)):
        raise InputError(
            f"The units of {unit.name!r} have from {rows.min():,} to {rows.max():,} outcomes, but "
            f"under {cell.traits.stated} a dataset is an array, with as many for each."
        )
    else:
        order = np.argsort(unit.firsts[unit.codes], stable=True).reshape(unit.count, -1)
        outcomes, arms = records.outcome[order], arms[order[:, 0]]
    shapes = list(model.stated.shapes.values())
    if [tuple(size for size in shape if size > 1) for shape in shapes] != [
        outcomes.squeeze().shape
    ]:
        raise InputError(
            f"Under {cell.traits.stated} a dataset has the shape {' and '.join(map(str, shapes))}, "
            f"but the table gives {outcomes.shape}. A table serves for one outcome with a number "
            "for each unit, or with --unit a row of them. For others, pass `observed` from Python."
        )
    return outcomes.reshape(shapes[0]), arms


def from_array(cell: Cell, observed: Any, units: int) -> Observation:
    """One dataset of a user's experiment, whose first axis is `units` long."""
    notes = [] if cell.experiment.n else _about_the_size(cell, units)
    return _given_whole(Study.of(cell, cell.arms(cell.experiment.n or units)), observed, notes)


def _given_whole(study: Study, observed: Any, notes: list[str]) -> Observation:
    method = "your experiment's own estimate" if study.firm.has_estimate else "not stated"
    method += "; the posterior is from your model of every outcome"
    return Observation(study, study.firm.dataset(observed), method, notes)


def from_estimate(
    cell: Cell, effect: float, se: float, df: float, lower_is_better: bool
) -> Observation:
    """`effect` is treated less control. Its error is t, or normal if `df` is infinite."""
    if not abs(effect) < _LARGEST:
        raise InputError(f"effect: must be a finite number, not {brief(effect)}.")
    if not 1 / _LARGEST < se < _LARGEST:
        raise InputError(f"se: must be a finite number greater than 0, not {brief(se)}.")
    if not df >= 1:
        raise InputError(f"df: must be at least 1, not {brief(df)}.")
    sign = -1.0 if lower_is_better else 1.0
    data = np.array([[sign * effect + 0.0]])
    if not cell.traits.heterogeneous:
        study, notes = _with_given_se(cell, se)
    elif df < np.inf:
        raise InputError(
            "--df does not combine with [heterogeneity], which has its own account of the unknown "
            "variance. Leave one out."
        )
    else:
        variance = _treated_variance(cell, se)
        notes = [f"The treated sample variance, {variance:.6g}, was inferred from se, n and sigma."]
        data = np.column_stack([data, [variance]])
        study = Study.of(cell, cell.arms())
    seen = Observation(
        study, data, "given, with its standard error", notes, sign=sign, sigma=study.firm.sigma
    )
    return seen.under_student(df)


def _treated_variance(cell: Cell, se: float) -> float:
    cell.require("experiment.n", "experiment.sigma")
    control, treated = cell.arms()
    of_controls = (cell.traits.known_sigma or 0.0) / np.sqrt(control)
    if se <= of_controls:
        raise InputError(
            f"se: {se:g} is below the {of_controls:.4g} that the controls alone give, so it "
            "implies no treated variance. Give the unit-level data instead."
        )
    return float(treated * (se**2 - of_controls**2))


def _with_given_se(cell: Cell, se: float) -> tuple[Study, list[str]]:
    n, gamma = cell.experiment.n, cell.experiment.gamma
    normal = cell.traits.normal_estimate
    sigma = cell.traits.known_sigma or 0.0
    per_unit = (1 + gamma) ** 2 / gamma  # se² = σ²·per_unit/n
    notes = []
    if not (n or cell.payoff.rollout_units or (sigma and normal)):
        raise InputError("payoff.rollout_units: missing; without data or n it has no default.")
    for key in () if normal else learned_keys(cell.payoff):
        raise InputError(
            f"payoff.{key}: an estimate and its standard error say nothing of it. Give the data, "
            "or each arm's summary; or state the key as a number."
        )
    if not normal:
        notes.append(
            "Only the estimate and its standard error are used. Give the data, and the posterior "
            "comes from the outcome's own likelihood."
        )
        cell = replace(cell, experiment=NormalExperiment(n=n, gamma=gamma))
    elif n and not sigma:
        sigma = float(se * np.sqrt(n / per_unit))
        notes.append(f"The scenario has no sigma, so it is {sigma:.6g}, from se and n.")
        cell = _with_noise_in_units(cell, sigma, notes)
    elif sigma and not (n or cell.payoff.rollout_units):
        implied = per_unit * (sigma / se) ** 2
        notes.append(f"The scenario has no n, so it is {implied:,.0f}, from se and sigma.")
    if not sigma:
        key = "experiment.sigma" if normal else "payoff.sigma"
        sigma = se if noise_of(cell.payoff) is not None else stand_in_sigma(cell.payoff, se, key)
    return _matching(_with(cell, sigma=sigma), se, gamma), notes


def from_model(cell: Cell, model: Model, observed: Array) -> Observation:
    method = f"the variable {model.effect_name!r} of your model, given the data that it observes"
    return Observation(Study.of(cell, model=model), observed, method, [])
