"""Least squares on treatment, covariates and strata, with CR2 errors clustered by unit."""

import numpy as np

from patro_sim._errors import InputError
from patro_sim._numerics.arrays import Array
from patro_sim._pilot.data.records import Categories, Records
from patro_sim._pilot.estimation.copies import copies_the_outcome
from patro_sim._pilot.estimation.design import NOTHING_LEFT, Design
from patro_sim._pilot.estimation.differing_effects import arms_within_strata
from patro_sim._pilot.estimation.estimate import Estimate, to_percent

_LEAST_VISIBLE = 0.99  # of the estimate's variance; the residuals must show this much

type _Term = tuple[Array, Array]
"""A contrast and its residuals, by row. Their product is how far the row moves an estimate."""


def regress(records: Records, in_percent: bool = False) -> Estimate:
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
    usual = [(design.contrast, residual)]
    notes = design.notes + _about_the_strata(design)
    if design.reweighted and (groups := arms_within_strata(design, residual)):
        span = design.with_finer_strata(groups)
        adjustment = span.adjust(design.contrast, records)
        residual = span.residual(records.outcome)
        notes.append("The effect differs between strata. Its error is that of their average.")
    else:
        adjustment = design.adjustment
    adjusted = [(adjustment.contrast, residual)]
    _refuse_without_residuals(records, adjustment.visible, sandwich(records, *adjusted))

    factor = 1.0
    if in_percent:  # the control mean is estimated too, so by the delta method it adds a term
        shares = design.weight * ~records.treated
        shares /= shares.sum()
        mean = shares @ records.outcome
        deviation = records.outcome - mean
        factor = to_percent(mean, np.sqrt(sandwich(records, (shares, deviation))))
        usual.append((-effect / mean * shares, deviation))
        inflated = shares / np.sqrt(1 - _leverage(records, shares))
        adjusted.append((-effect / mean * inflated, deviation))
    correction = units / (units - 1) * (size - 1) / (size - design.span.rank)
    return Estimate(
        effect=float(factor * effect),
        se=float(factor * np.sqrt(sandwich(records, *adjusted))),
        df=adjustment.df,
        se_cr1=float(factor * np.sqrt(correction * sandwich(records, *usual))),
        notes=notes,
    )


def sandwich(records: Records, *terms: _Term) -> float:
    """The sum over units of the square of how far each moves the estimate."""
    move = sum(contrast * residual for contrast, residual in terms)
    if records.unit:
        return float((records.unit.sums(move) ** 2).sum())
    if records.size is None:
        return float(move @ move)
    slope = sum(contrast for contrast, _ in terms) / records.size  # of one of the row's outcomes
    return float((move**2 / records.size + slope**2 * records.scatter).sum())


def _leverage(records: Records, shares: Array) -> Array:
    """That of each row's unit on a mean in which the rows have these shares."""
    if records.unit:
        return records.unit.sums(shares)[records.unit.codes]
    return shares / records.sizes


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
        treated = stratum.sums(design.records.treated) / np.bincount(stratum.codes)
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
