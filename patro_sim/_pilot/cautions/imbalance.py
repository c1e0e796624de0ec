"""Where the file itself shows that the arms are not comparable, with the answer that allows for it.

Each is a test at a level so strict that a sound pilot seldom fails any.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc, ndtr, stdtr

from patro_sim._errors import InputError
from patro_sim._numerics.arrays import Array
from patro_sim._pilot.cautions.refits import plain
from patro_sim._pilot.data.reading import Data
from patro_sim._pilot.data.records import Records
from patro_sim._pilot.estimation.design import NOTHING_LEFT, Design, filled_in
from patro_sim._pilot.estimation.regression import sandwich
from patro_sim._pilot.estimation.strata import treated_shares
from patro_sim._spreadsheets.advice import Advice
from patro_sim._spreadsheets.categories import Categories
from patro_sim._spreadsheets.columns import Column
from patro_sim._spreadsheets.dates import to_days
from patro_sim._spreadsheets.labels import Labels
from patro_sim._spreadsheets.numbers import if_numbers
from patro_sim._spreadsheets.options import named_as

_RARE = 1e-3  # for all the covariates together, and for all the other columns together
_UNITS_A_GROUP = 10  # on average; with fewer, the chi-squared test of shares does not hold
_SHARES_APART = 0.01  # the sd of groups' treated shares beyond chance; less can bias little
_GROUPINGS = (
    "date day week month quarter year period wave phase batch cohort round stage stratum strata "
    "block region site store market country segment"
)


def moved_covariates(data: Data) -> Advice | None:
    """A warning if the arms differ in a covariate by more than randomisation allows."""
    records = data.records
    if not records.covariates:
        return None
    design = Design(replace(records, covariates={}))
    level = _RARE / len(records.covariates)
    moved = {}
    for name, term in records.covariates.items():
        z_scores = (
            _z_score(design, values, level / tried) for values, tried in _aspects(design, term)
        )
        if z_score := max(z_scores, default=0.0):
            moved[name] = z_score
    if not moved:
        return None
    layout = data.layout
    kept = tuple(name for name in layout.covariate if name not in moved)
    listed = " and ".join(
        f"in {name!r} by {z_score:.3g} standard errors" for name, z_score in moved.items()
    )
    sign = f"The arms differ {listed}, which chance does not explain."
    if kept == layout.covariate:  # only the rows from before the test differ
        return Advice(f"{sign} Check --start, and that the arms were assigned by lot.")
    sign += (
        " A covariate must date from before the test: adjusting for what the treatment moved hides "
        "part of its effect. If the arms were assigned by it, give its groups as --stratum."
    )
    return Advice(sign, "If not", replace(layout, covariate=kept))


def _aspects(design: Design, term: Array | Categories) -> list[tuple[Array, int]]:
    """Numbers in which a covariate may differ by arm, each with how many it was picked from."""
    if isinstance(term, Categories):
        imbalance = np.abs(term.sums(design.contrast)) / np.sqrt(term.sums(design.weight))
        return [(1.0 * (term.codes == imbalance.argmax()), term.count)]
    columns = filled_in(term)
    return [(values, len(columns)) for values in columns]


def _z_score(design: Design, values: Array, level: float) -> float:
    """The arms' difference in standard errors, if it is significant at this level; or else 0."""
    records = design.records.without_scatter()
    difference, residual = design.fit(values)
    # The plain sandwich is smaller than CR2's and far quicker, so it goes first.
    variance = sandwich(records, (design.contrast, residual))
    if difference**2 <= NOTHING_LEFT * values.var() or not np.ptp(values):
        return 0.0
    if not variance or 2 * ndtr(-abs(difference) / np.sqrt(variance)) > level:
        return 0.0
    z_score = abs(difference) / np.sqrt(sandwich(records, (design.adjustment.contrast, residual)))
    return float(z_score) if 2 * stdtr(design.adjustment.df, -z_score) < level else 0.0


def rows_per_unit(data: Data) -> Advice | None:
    """The effect is on a row, which is not what a unit gains if the treatment adds rows."""
    records, layout = data.records, data.layout
    if (unit := records.unit) is None or layout.n or unit.count == len(records.rows):
        return None
    counts = unit.sums(records.sizes)
    treated = records.treated[unit.firsts]
    nested = [each[unit.firsts] for each in records.strata if not unit.differs(each.codes).any()]
    by_unit = Records(records.rows[unit.firsts], treated, counts, strata=nested)
    differs = False
    with suppress(InputError):
        differs = bool(np.ptp(counts)) and _differ(by_unit)
    if not differs:
        return None
    sign = (
        f"A treated unit has {plain(counts[treated].mean(), 3)} rows on average and a control "
        f"{plain(counts[~treated].mean(), 3)}, which chance does not explain. The effect is on "
        "one row, so it misses that."
    )
    return Advice(sign, "For the effect on a unit's total", replace(layout, sum=True))


def _differ(by_unit: Records) -> bool:
    if all(arm.variance == 0 for arm in by_unit.arms):  # as with 4 rows each against 5 each
        return True
    return _z_score(Design(by_unit), by_unit.outcome, _RARE) > 0


def unnamed_stratum(data: Data) -> Advice | None:
    """A warning if the treated share changes over another column, as in a ramp-up."""
    candidates = list(filter(None, (_grouping(column, data.records) for column in data.others)))
    tests = [_shares_differ(data.records, groups) for groups, _ in candidates]
    if not tests or min(tests)[0] > _RARE / len(tests):
        return None
    _, _, least, most = min(tests)
    groups, as_it_stands = candidates[tests.index(min(tests))]
    name = groups.name
    sign = (
        f"The treated share differs by {name!r}, from {least:.0%} to {most:.0%}, so the effect is "
        f"mixed up with whatever else differs by {name!r}."
    )
    condition = "Unless the treatment itself changes that column"
    if not as_it_stands:
        return Advice(sign, condition, edit="make a column of its days, and give that as --stratum")
    return Advice(sign, condition, replace(data.layout, stratum=(*data.layout.stratum, name)))


def _grouping(column: Column, records: Records) -> tuple[Categories, bool] | None:
    """The groups that a column may stand for, and whether they are its values or its days.

    Numbers and yes or no are usually other outcomes, which the treatment may well move. They
    count only if their name says otherwise, or if the file is in their order.
    """
    if not column.name or not len(column.rows):
        return None
    most = records.sizes[: len(column.rows)].sum() / _UNITS_A_GROUP
    with suppress(InputError):
        if not (named_as(column.name, _GROUPINGS) or _holds_labels(column)):
            return None
        groups = Labels.of(column)
        if groups.count <= most:
            return (groups, True) if groups.count > 1 else None
        if (days := to_days(column)) is not None:
            by_day = Categories.of_numbers(np.floor(days), column.name)
            return (by_day, False) if 1 < by_day.count < most + 1 else None
    return None


def _holds_labels(column: Column) -> bool:
    """Text, or numbers in ascending order."""
    values = if_numbers(column)
    return values is None or bool((np.diff(values) >= 0).all())


def _shares_differ(records: Records, groups: Categories) -> tuple[float, float, float, float]:
    """A chi-squared test of the groups' treated shares against those of the named strata.

    Returns the p-value, minus the statistic's size (to break ties), and the extreme shares.
    """
    if len(groups.codes) < len(records.rows):
        records = records[np.arange(len(records.rows)) < len(groups.codes)]
    cells, _, shares = treated_shares(records)
    expected = shares[cells.codes]
    units = records.units_by_row(groups)
    sizes = groups.sums(units)
    share = groups.sums(units * records.treated) / sizes
    excess = groups.sums(units * (records.treated - expected))
    variance = groups.sums(units * expected * (1 - expected))
    compares = (share > 0) & (share < 1)
    # A column whose groups keep to one arm is a copy of the treatment, or was randomised.
    if sizes[compares].sum() < sizes.sum() / 4:
        return 1.0, 0.0, 0.0, 0.0
    # A unit or two in a rare arm would make a large statistic by chance.
    tested = variance >= 1
    statistic = float((excess[tested] ** 2 / variance[tested]).sum())
    df = int(tested.sum()) - 1
    if df < 1 or (statistic - df) * variance.sum() / sizes.sum() ** 2 < _SHARES_APART**2:
        return 1.0, 0.0, 0.0, 0.0
    return float(chdtrc(df, statistic)), -statistic / df, share[tested].min(), share[tested].max()
