"""Least squares on treatment, covariates and strata, with CR2 errors clustered by unit."""

from dataclasses import replace
from functools import reduce

import numpy as np

from patro_sim._errors import InputError
from patro_sim._numerics.arrays import Array
from patro_sim._pilot.data.records import Records
from patro_sim._pilot.estimation.copies import copies_the_outcome
from patro_sim._pilot.estimation.design import NOTHING_LEFT, Design
from patro_sim._pilot.estimation.estimate import PilotEstimate, to_percent
from patro_sim._pilot.estimation.strata import arms_within_strata
from patro_sim._spreadsheets.categories import Categories

_LEAST_VISIBLE = 0.99  # of the estimate's variance; the residuals must show this much
_Z95 = 1.96
_OTHER_MEAN = 0.05  # a share of the control mean; a lift is biased by as much of itself

type _Term = tuple[Array, Array]
"""A contrast and its residuals, by row. Their product is how far the row moves an estimate."""


def regress(records: Records, in_percent: bool = False) -> PilotEstimate:
    """The treatment's coefficient. Rows of summaries give what their outcomes would."""
    design = Design(records)
    units = sum(arm.units for arm in records.arms)
    size = sum(arm.size for arm in records.arms)
    if size <= design.span.rank:
        raise InputError(
            f"{size:,} outcomes are too few for the {design.span.rank:,} coefficients of the "
            "treatment, --covariate and --stratum. A text covariate has one for each value."
        )
    _refuse_a_copy_of_the_outcome(records)
    effect, residual = design.fit(records.outcome)
    correction = units / (units - 1) * (size - 1) / (size - design.span.rank)
    if in_percent:
        found = _lift(design, effect, residual)
    else:
        usual = sandwich(records, (design.contrast, residual))
        found = replace(_with_cr2(design, records, effect, residual), se_cr1=np.sqrt(usual))
    notes = design.notes + _about_the_strata(design) + found.notes
    return replace(found, se_cr1=float(found.se_cr1 * np.sqrt(correction)), notes=notes)


def _with_cr2(design: Design, records: Records, effect: float, residual: Array) -> PilotEstimate:
    """`records` hold the outcomes whose residuals these are."""
    notes = []
    if design.reweighted and (groups := arms_within_strata(records, residual)):
        span = design.with_finer_strata(groups)
        adjustment = span.adjust(design.contrast, records)
        residual = span.residual(records.outcome)
        notes.append("The effect differs between strata. Its error is that of their average.")
    else:
        adjustment = design.adjustment
    variance = sandwich(records, (adjustment.contrast, residual))
    _refuse_without_residuals(records, adjustment.visible, variance)
    share = sandwich(records, (adjustment.contrast * ~records.treated, residual)) / variance
    se = float(np.sqrt(variance))
    return PilotEstimate(effect, se, adjustment.df, notes=notes, control_share=share)


def _lift(design: Design, effect: float, residual: Array) -> PilotEstimate:
    """The coefficient in percent of the control mean ȳ0, which is an estimate too.

    With r their ratio, the delta method's error is that of (coefficient − r·ȳ0)/ȳ0. The numerator
    is the coefficient for outcomes whose controls are multiplied by 1 + r, so CR2 applies to those.
    Imbalance in covariates moves ȳ0 but not the coefficient. It shows as that second coefficient's
    distance from zero, which is added to the error.
    """
    records = design.records
    shares, mean, notes = _control_mean(design)
    deviation = records.outcome - mean
    # Positive outcomes that differ only as their strata and covariates do are clear of zero.
    errors = [deviation, residual] if records.outcome.min() > 0 else [deviation]
    factor = to_percent(mean, np.sqrt(min(sandwich(records, (shares, e)) for e in errors)))
    ratio = effect / mean

    scale = np.where(records.treated, 1, 1 + ratio)
    scatter = None if records.scatter is None else scale**2 * records.scatter
    scaled = replace(records, outcome=scale * records.outcome, scatter=scatter)
    imbalance, left = design.fit(scaled.outcome)
    found = _with_cr2(design, scaled, effect, left)
    usual = sandwich(records, (design.contrast, residual), (-ratio * shares, deviation))
    return replace(
        found,
        effect=float(factor * effect),
        se=float(factor * np.hypot(found.se * _widening(design, residual, mean), imbalance)),
        se_cr1=factor * np.sqrt(usual),
        notes=found.notes + notes,
    )


def _widening(design: Design, residual: Array, mean: float) -> float:
    """The residuals above depend on r, and the estimate of r is the one that makes them small.

    That matters where a few units are far larger than the rest. As in Fieller's interval, the
    variance is taken not at the estimate but at the ends of its 95% interval, and averaged.
    """
    records = design.records.without_scatter()
    _, slope = design.fit((records.outcome - residual) * ~records.treated / mean)  # in r
    return float(np.sqrt(1 + _Z95**2 * sandwich(records, (design.adjustment.contrast, slope))))


def _control_mean(design: Design) -> tuple[Array, float, list[str]]:
    """Each row's share in the mean that a lift divides by, that mean, and any note on it.

    The coefficient weighs the controls unequally: it gives little weight to a very large store
    that a covariate fits, say. Where that moves their mean, the plain one would bias the lift.
    """
    records = design.records
    shares = design.weight * ~records.treated
    shares /= shares.sum()
    as_compared = -design.contrast * ~records.treated
    mean, compared = (float(each @ records.outcome) for each in (shares, as_compared))
    if records.outcome.min() < 0 or compared <= 0 or abs(compared - mean) <= _OTHER_MEAN * mean:
        return shares, mean, []
    note = (
        f"The lift is in percent of {compared:,.5g}, the control mean once the covariates and "
        f"strata are allowed for. The plain mean is {mean:,.5g}."
    )
    return as_compared, compared, [note]


def sandwich(records: Records, *terms: _Term) -> float:
    """The sum over units of the square of how far each moves the estimate."""
    move = reduce(np.add, (contrast * residual for contrast, residual in terms))
    if records.unit:
        return float((records.unit.sums(move) ** 2).sum())
    if records.size is None or records.scatter is None:
        return float(move @ move)
    slope = sum(contrast for contrast, _ in terms) / records.size  # of one of the row's outcomes
    return float((move**2 / records.size + slope**2 * records.scatter).sum())


def _refuse_a_copy_of_the_outcome(records: Records) -> None:
    for name, values in records.covariates.items():
        if not isinstance(values, Categories) and copies_the_outcome(values, records.outcome):
            raise InputError(
                f"Column {name!r} is a copy of the outcome, but for its units or rounding, so "
                "adjusting for it would remove the effect. Leave it out: a covariate must date "
                "from before the test."
            )


def _refuse_without_residuals(records: Records, visible: float, variance: float) -> None:
    if visible < _LEAST_VISIBLE:
        raise InputError(
            "The units are too few for these terms: the fit passes exactly through one that the "
            "effect rests on, so no standard error can be had. Leave out a --covariate or "
            "--stratum."
        )
    unadjusted = sum(arm.variance / arm.size for arm in records.arms) or np.inf
    if not variance > NOTHING_LEFT * unadjusted:
        raise InputError(
            "nothing varies once the treatment, --covariate and --stratum are fitted, so the "
            "standard error is 0. Is a covariate a copy of the outcome, or are the units too few?"
        )


def _about_the_strata(design: Design) -> list[str]:
    notes = []
    for stratum in design.records.strata:
        treated = stratum.means(design.records.treated)
        if lone := np.count_nonzero(treated % 1 == 0):
            notes.append(
                f"{lone:,} of the {stratum.count:,} strata in {stratum.name!r} hold one arm only, "
                "so they compare nothing."
            )
    if design.reweighted:
        notes.append(
            "The treated share differs between strata, so rows are weighted for each stratum to "
            "count by its size."
        )
    return notes
