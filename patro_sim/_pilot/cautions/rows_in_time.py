"""Signs that some rows date from before the test, or that rows are running totals."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import stdtr

from patro_sim._numerics.arrays import Array
from patro_sim._pilot.cautions.clues import Clues
from patro_sim._pilot.cautions.rows_as_units import randomised_column
from patro_sim._pilot.data.layout import Layout
from patro_sim._pilot.data.records import Records
from patro_sim._spreadsheets.advice import Advice
from patro_sim._spreadsheets.categories import Categories
from patro_sim._spreadsheets.columns import Column
from patro_sim._spreadsheets.labels import Labels
from patro_sim._spreadsheets.options import named_as
from patro_sim._spreadsheets.order import Order
from patro_sim._spreadsheets.picking import steps_within

_CUMULATIVE = "cumulative cumul cum cumsum running accumulated ytd mtd"
_PERIODS = "period phase post after pre before baseline launch launched live test treatment"
_BEFORE = {"before", "pre", "baseline", "pre-test", "pretest", "pre-period", "pre_period"}
_DURING = "during", "test", "pilot", "experiment", "treatment", "after", "post", "post-period"
_AFTER = "post after launched live period"  # names under which 1 marks the test

_LEAST_GROWTH = 1.5  # of a running total, from its first row to its last
_FEWEST_RUNNING = 3  # rows that grow so
_SURELY_RUNNING = 6  # rows in a row that rise, however little
_RISING = 0.95  # of a running total's steps; a few may be corrections
_MOST_PERIODS = 3  # labels of a column that marks them
_FEWEST_TIMES = 4  # in which to look for a change
_FEWEST_UNITS = 3  # in each arm, likewise
_CHANCE = 0.005  # that the arms of a sound pilot seem to part at some time
_CHANCE_IF_SUDDEN = 0.05  # likewise, where the change is sudden too


def running_totals(clues: Clues) -> Advice | None:
    """Totals that never fall from one time to the next, within each arm or unit."""
    layout, records = clues.data.layout, clues.records
    if layout.latest or not (layout.n or records.unit):
        return None
    groups = (records.unit or clues.cells).codes
    amounts = [records.sizes] if layout.n else []
    amounts += [] if layout.sd else [records.sizes * records.outcome]
    named = any(named_as(name or "", _CUMULATIVE) for name in (layout.n, layout.measure))

    def sign(step: str) -> str:
        return (
            f"{layout.n or layout.measure!r} never falls from one {step} to the next, as in "
            "running totals, but each row was counted as new data."
        )

    for time in clues.times:
        if all(_runs(amount, groups, time.places, named) for amount in amounts):
            name = time.column.name
            strata = tuple(each for each in layout.stratum if each != name)
            changed = replace(
                layout, latest=name, stratum=strata, sum=False, period=None, start=None
            )
            return Advice(sign(repr(name)), "If they are", changed)
    if layout.n and not clues.times and all(_runs(a, groups, records.rows, named) for a in amounts):
        return Advice(sign("row"), "If they are", edit="keep only the last of each")
    return None


def _runs(amount: Array, groups: Array, places: Array, named: bool) -> bool:
    totals, follows = steps_within(groups, places, amount)
    if not follows.any() or totals.min() < 0:
        return False
    steps = np.diff(totals)[follows]
    length = 1 + follows.sum() / (groups.max() + 1)
    first, last = totals[np.append(True, ~follows)].sum(), totals[np.append(~follows, True)].sum()
    grows = last > _LEAST_GROWTH * first
    enough = (
        named
        or (length >= _FEWEST_RUNNING and grows)
        or (length >= _SURELY_RUNNING and last > first)
    )
    return bool(enough and (steps > -1e-9 * totals.max()).mean() >= _RISING and steps.any())


def earlier_rows(clues: Clues) -> Advice | None:
    """The treatment, another column or the outcomes themselves show when the test began."""
    layout = clues.data.layout
    if layout.period or layout.latest:
        return None
    for time in clues.times:
        if advice := _switched_on(clues, time):
            return advice
    unit = clues.records.unit or randomised_column(clues)
    if unit is None:
        return None
    found = next(_marked(clues, unit), None) or next(_parted(clues, unit), None)
    if found is None:
        return None
    sign, period, start = found
    sign += " Rows from before a test dilute its effect, but all were counted as outcomes."
    return Advice(
        sign, "If the test began there", _from(layout, layout.unit or (unit.name,), period, start)
    )


def _from(layout: Layout, unit: tuple[str, ...], period: str, start: str) -> Layout:
    """The unit's own earlier rows take the place of terms for it and for the period."""
    return replace(
        layout,
        unit=unit,
        period=period,
        start=start,
        stratum=tuple(name for name in layout.stratum if name not in (*unit, period)),
        covariate=tuple(name for name in layout.covariate if name not in (*unit, period)),
    )


def _switched_on(clues: Clues, time: Order) -> Advice | None:
    """The treatment column says when the change was live, and not which arm a unit is in."""
    treated, name = clues.records.treated, time.column.name
    start = np.fmin.reduce(time.places[treated], initial=np.inf)
    during = time.places >= start
    if clues.records.unit or not (time.places < start).any():
        return None
    for unit, _ in sorted(clues.groupings, key=lambda pair: -pair[0].count):
        first_on = np.full(unit.count, np.inf)
        np.fmin.at(first_on, unit.codes[treated], time.places[treated])
        has_earlier = unit.sums(time.places < start) > 0
        switches = np.count_nonzero(np.isfinite(first_on) & has_earlier)
        stays_on = (treated == (time.places >= first_on[unit.codes])).all()
        if not stays_on or switches < max(2, np.isfinite(first_on).sum() / 2):
            continue
        lead = (
            f"No row is treated before {name!r} is {time.spelled(start)}, and once a "
            f"{unit.name!r} is treated it stays so. Counting its rows as separate units "
            "makes the standard error too small."
        )
        if (treated == np.isfinite(first_on)[unit.codes])[during].all():
            changed = _from(clues.data.layout, (unit.name,), name, time.spelled(start))
            return Advice(lead, f"If {unit.name!r} is what was randomised", changed)
        return Advice(f"{lead} Units that start at different times need an Experiment of your own.")
    return None


def _marked(clues: Clues, unit: Categories) -> Iterator[tuple[str, str, str]]:
    """A sentence, the period's column and the start, from a column that tells before from after."""
    rows = len(unit.codes)
    adjusted = [clues.data.columns[name][:rows] for name in clues.data.layout.covariate]
    for column in *clues.unused, *clues.strata, *adjusted:
        if any(
            len(part.unique()) > _MOST_PERIODS for part in (column.values[:1000], column.values)
        ):
            continue
        labels = Labels.of(column)
        if unit.differs(labels.codes).any():
            yield from _marked_by(clues, column, labels)


def _marked_by(clues: Clues, column: Column, labels: Labels) -> Iterator[tuple[str, str, str]]:
    keys = set(labels.spellings)
    is_period = named_as(column.name, _PERIODS) or bool(keys & _BEFORE)
    for time in clues.times:
        on = labels.codes != labels.codes[np.nanargmin(time.places)]
        start = np.fmin.reduce(time.places[on], initial=np.inf)
        during = time.places >= start
        for_all = is_period and (on == during).all()
        if time.column is not column and (for_all or (on == during & clues.records.treated).all()):
            name = time.column.name
            sign = f"{column.name!r} switches when {name!r} is {time.spelled(start)}."
            yield sign, name, time.spelled(start)
    flags = ["1", "true", "yes"] * named_as(column.name, _AFTER)
    for key in [*_DURING] * bool(keys & _BEFORE) + flags * (len(keys) == 2):
        if key in keys:
            label = labels.spellings[key]
            yield (
                f"{column.name!r} seems to mark the test's own rows as {label!r}.",
                column.name,
                label,
            )


def _parted(clues: Clues, unit: Categories) -> Iterator[tuple[str, str, str]]:
    """As `_marked`, where the gap between the arms changes at some time."""
    for time in clues.times:
        dated = ~np.isnan(time.places)
        if not dated.any():
            continue
        start = _change_point(clues.records[dated], unit[dated], time.places[dated])
        if start is not None:
            name, spelled = time.column.name, time.spelled(start)
            sign = f"The gap between the arms changes, beyond chance, when {name!r} is {spelled}."
            yield sign, name, spelled


def _change_point(records: Records, unit: Categories, places: Array) -> float | None:
    """When the one step that best fits the arms' gap comes, if the units' changes confirm it.

    The test is Welch's, on each unit's mean after the step less its mean before.
    """
    distinct, codes = np.unique(places, return_inverse=True)
    time, treated = Categories("", codes), records.treated
    if len(distinct) < _FEWEST_TIMES or not unit.differs(codes).any():
        return None

    # Take out each unit's level and each time's, and find the arms' gap at each time.
    values = records.outcome - unit.means(records.outcome)[unit.codes]
    values -= time.means(values)[codes]
    gap = np.nan_to_num(time.means(values, treated) - time.means(values, ~treated))
    # The sum of squares that a step explains, after each number of earlier times.
    earlier = np.arange(1, len(gap))
    fit = np.cumsum(gap - gap.mean())[:-1] ** 2 / (earlier * (len(gap) - earlier))
    during = codes > fit.argmax()
    change = unit.means(values, during) - unit.means(values, ~during)
    arms = [change[(treated[unit.firsts] == arm) & ~np.isnan(change)] for arm in (False, True)]
    if min(map(len, arms)) < _FEWEST_UNITS:
        return None
    parts = np.array([arm.var(ddof=1) / len(arm) for arm in arms])
    if not parts.all():
        return None
    df = parts.sum() ** 2 / (parts**2 / [len(arm) - 1 for arm in arms]).sum()
    z_score = abs(arms[1].mean() - arms[0].mean()) / np.sqrt(parts.sum())
    tries = min(len(fit), 4 * np.log(len(gap)))  # neighbouring times test nearly the same
    level = _CHANCE_IF_SUDDEN if _is_sudden(gap, int(fit.argmax())) else _CHANCE
    return distinct[fit.argmax() + 1] if 2 * stdtr(df, -z_score) * tries < level else None


def _is_sudden(gap: Array, before: int) -> bool:
    """Whether this move of the gap, from one time to the next, is far beyond its other moves."""
    moves = np.diff(gap)
    others = np.delete(moves, before)
    spread = np.sqrt(np.mean(others**2))
    return bool(
        spread and 2 * stdtr(len(others), -abs(moves[before]) / spread) < _CHANCE / len(moves)
    )
