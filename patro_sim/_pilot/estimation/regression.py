"""Least squares on treatment, covariates and strata, with errors clustered by unit."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from patro_sim._errors import InputError
from patro_sim._numerics.arrays import Array
from patro_sim._pilot.data.records import Categories, Records
from patro_sim._pilot.estimation.absorbing import Absorber, indicators
from patro_sim._pilot.estimation.estimate import Estimate, satterthwaite, to_percent

_NOTHING_LEFT = 1e-12  # of a column's sum of squares
_NEARLY_A_COPY = 0.02  # of the treatment's sum of squares


@dataclass(frozen=True)
class _Fit:
    effect: float
    residual: Array
    treatment: Array  # what the other terms leave of it
    coefficients: int
    unit_coefficients: float  # how many of them are spent on differences between units
    notes: list[str]


def regress(records: Records, in_percent: bool = False) -> Estimate:
    """The treatment's coefficient. Rows of summaries give what their outcomes would."""
    weight = np.ones(len(records.rows)) if records.size is None else records.size
    fit = _fit(records, weight)
    control, treated = records.arms
    units, size = control.units + treated.units, control.size + treated.size
    if size <= fit.coefficients:
        raise InputError(
            f"{size:,} outcomes are too few for the {fit.coefficients:,} coefficients of the "
            "treatment, --covariate and --stratum. A text covariate has one for each value."
        )
    correction = units / (units - 1) * (size - 1) / (size - fit.coefficients)

    # An outcome moves the estimate by `slope`; the sandwich sums the squared moves by unit.
    slope = fit.treatment / (weight @ fit.treatment**2)
    effect, move = fit.effect, slope * fit.residual
    if not _squares(records, weight, move, slope).sum() > _NOTHING_LEFT * _raw_variance(records):
        raise InputError(
            "nothing varies once the treatment, --covariate and --stratum are fitted, so the "
            "standard error is 0. Is a covariate a copy of the outcome, or are the units too few?"
        )
    if in_percent:  # the control mean is estimated too
        base_slope = ~records.treated / control.size
        base_move = base_slope * (records.outcome - control.mean)
        base_variance = correction * _squares(records, weight, base_move, base_slope).sum()
        factor, ratio = to_percent(control.mean, np.sqrt(base_variance)), effect / control.mean
        effect *= factor
        move, slope = factor * (move - ratio * base_move), factor * (slope - ratio * base_slope)
    squares = _squares(records, weight, move, slope)
    se = float(np.sqrt(correction * squares.sum()))
    unbiased_se, df = _for_few_units(records, weight, fit, squares, units)
    return Estimate(effect, se, max(se, unbiased_se), df, fit.notes)


def _raw_variance(records: Records) -> float:
    return sum(arm.variance / arm.size for arm in records.arms) or np.inf


def _fit(records: Records, weight: Array) -> _Fit:
    from statsmodels.regression.linear_model import WLS

    terms = records.covariates | {stratum.name: stratum for stratum in records.strata}
    sets = [term for term in terms.values() if isinstance(term, Categories)]
    absorb, centre = Absorber(sets, weight), Absorber([], weight)
    columns, notes = [], []
    for name, term in terms.items():
        if not isinstance(term, Categories):
            left = absorb(centre(term))
            if np.ptp(term) and _share(left, centre(term), weight) > _NOTHING_LEFT:
                columns.append(left / np.sqrt(weight @ left**2))
            else:
                within = " within the categories" if sets else ""
                notes.append(f"The covariate {name!r} is constant{within}, so it adds nothing.")

    # By Frisch, Waugh and Lovell, the effect is the slope between these two residuals.
    assigned = centre(1.0 * records.treated)
    treatment, outcome, rank = absorb(assigned), absorb(centre(records.outcome)), 0
    if columns:
        basis = _independent(np.column_stack(columns), weight)
        treatment, outcome = (WLS(y, basis, weight).fit("qr").resid for y in (treatment, outcome))
        columns, rank = list(basis.T), basis.shape[1]
    if (share := _share(treatment, assigned, weight)) < _NEARLY_A_COPY:
        _refuse_a_copy(terms, assigned, weight, exact=share < _NOTHING_LEFT)
    effect = float((weight * treatment) @ outcome / (weight @ treatment**2))
    coefficients = absorb.rank + rank + 1
    between: float = coefficients
    if records.unit:
        between = min(between, _between_units(records.unit, sets, [treatment, *columns], weight))
    for stratum in records.strata:
        share_treated = stratum.sums(records.treated) / np.bincount(stratum.codes)
        if lone := np.count_nonzero(share_treated % 1 == 0):
            notes.append(
                f"{lone:,} of the {stratum.count:,} strata in {stratum.name!r} hold one arm only, "
                "so they compare nothing."
            )
    return _Fit(effect, outcome - effect * treatment, treatment, coefficients, between, notes)


def _share(left: Array, whole: Array, weight: Array) -> float:
    return float(weight @ left**2 / (weight @ whole**2))


def _independent(columns: Array, weight: Array) -> Array:
    """Orthonormal columns that span the same space, so that doubled covariates count once."""
    values, vectors = np.linalg.eigh(columns.T @ (weight[:, None] * columns))
    kept = values > _NOTHING_LEFT * values.max()
    return columns @ (vectors[:, kept] / np.sqrt(values[kept]))


def _refuse_a_copy(
    terms: dict[str, Array | Categories], assigned: Array, weight: Array, exact: bool
) -> None:
    """Name the term that leaves nothing of the treatment to compare."""
    for name, term in terms.items():
        if isinstance(term, Categories):
            if _share(Absorber([term], weight)(assigned), assigned, weight) < _NOTHING_LEFT:
                raise InputError(
                    f"Column {name!r} copies the treatment: none of its values is found in both "
                    "arms. Leave it out or, if it is what was randomised, give it as --unit."
                )
        elif np.ptp(term) and 1 - np.corrcoef(term, assigned)[0, 1] ** 2 < _NEARLY_A_COPY:
            raise InputError(
                f"Column {name!r} copies the treatment{'' if exact else ' almost exactly'}, so "
                "their effects cannot be told apart. A covariate must date from before the test."
            )
    if exact:
        raise InputError(
            f"Together, the columns {', '.join(map(repr, terms))} copy the treatment, so its "
            "effect cannot be told from theirs. Leave one out."
        )


def _squares(records: Records, weight: Array, move: Array, slope: Array) -> Array:
    """Squared moves of the estimate: one for each unit, or summed over each row's units."""
    if records.unit:
        return records.unit.sums(weight * move) ** 2
    return weight * move**2 + (0 if records.scatter is None else slope**2 * records.scatter)


def _between_units(
    unit: Categories, sets: list[Categories], columns: list[Array], weight: Array
) -> float:
    """The trace of the terms' projections onto unit means. Nested sets are counted twice."""
    totals = unit.sums(weight)
    trace = 1 + sum(unit.sums(weight * x) ** 2 @ (1 / totals) / (weight @ x**2) for x in columns)
    for each in sets:
        cross = indicators(unit).T @ sparse.diags_array(weight) @ indicators(each)
        trace += (1 / totals) @ cross.power(2) @ (1 / each.sums(weight)) - 1
    return float(trace)


def _for_few_units(
    records: Records, weight: Array, fit: _Fit, squares: Array, units: int
) -> tuple[float, float]:
    """The standard error without the sandwich's downward bias, and its degrees of freedom.

    Residuals are too small by each unit's leverage within its arm, and by the share of the units
    that other terms use up: half, for matched pairs. With no such terms this is Welch's test.
    """
    information = variance = fit.treatment**2
    copies, treated = weight, records.treated
    if records.unit:
        variance = records.unit.sums(weight * fit.treatment) ** 2  # were its rows all alike
        information = records.unit.sums(weight * information)
        copies, treated = np.ones(len(information)), records.unit.sums(treated) > 0
    parts, df = np.zeros((2, 2))
    for k, arm in enumerate([~treated, treated]):
        leverage = information[arm] / (copies[arm] @ information[arm])
        parts[k] = (squares[arm] / np.maximum(1 - leverage, 1e-6)).sum()
        df[k] = (copies[arm] @ variance[arm]) ** 2 / (copies[arm] @ variance[arm] ** 2) - 1
    left = min(max(units - fit.unit_coefficients, 1) / (units - 2), 1)
    return float(np.sqrt(parts.sum() / left)), max(left * satterthwaite(parts, df), 1.0)
