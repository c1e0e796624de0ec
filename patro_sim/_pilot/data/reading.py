"""From a user's table to the records of an experiment, counting what is left out."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from patro_sim import _limits as limits
from patro_sim._errors import InputError
from patro_sim._experiments.base import Traits
from patro_sim._numerics.arrays import Array
from patro_sim._pilot.data.covariates import categories_of, read_covariate
from patro_sim._pilot.data.layout import TRANSFORMS, Layout
from patro_sim._pilot.data.records import ARMS, Records
from patro_sim._pilot.data.units import in_both_arms, summed
from patro_sim._pilot.remarks import Remarks, counted
from patro_sim._tables.columns import Column
from patro_sim._tables.labels import Labels
from patro_sim._tables.numbers import to_counts, to_numbers
from patro_sim._tables.reader import read_table

_MANY_LEFT_OUT = 0.05  # of the rows
_MOST_EVENTS = 1e15  # of a unit; past this a float is not a whole number
_BEYOND_CHANCE = 3  # standard errors between the arms' shares of missing rows


@dataclass(frozen=True)
class Data:
    records: Records
    layout: Layout
    labels: tuple[str, str]  # of the control and treated arms, as the file spells them
    missing: tuple[int, int]  # rows without an outcome, by arm
    left_out: int  # rows without an outcome, unit or stratum, or of a unit in both arms
    assigned: tuple[int, int]  # units by arm, before any were left out
    columns: dict[str, Column]  # the named ones, in the rows of `records`
    others: list[Column]  # the rest, in the first of those rows if the table is large
    table: list[Column]  # every column as it was read
    events: bool  # a unit may have several of what `layout.successes` counts

    def under(self, layout: Layout, chosen: Array | None = None) -> "Data | None":
        """The table as other options would read it; None if their columns were not read whole.

        `chosen` picks among the table's rows.
        """
        table = self.table if chosen is None else [c[chosen[: len(c.rows)]] for c in self.table]
        whole = {c.name for c in table if len(c.rows) == len(table[0].rows)}
        if not whole.issuperset(name for _, name in layout.columns):
            return None
        return _interpret(table, layout, Remarks(), self.events)


def read_data(source: Any, layout: Layout, remarks: Remarks, events: bool = False) -> Data:
    table = read_table(source, [name for _, name in layout.columns], layout.where)
    remarks.warnings += table.notes
    return _interpret([*table.columns, *table.others], layout, remarks, events)


def _interpret(table: list[Column], layout: Layout, remarks: Remarks, events: bool) -> Data:
    columns = {name: next(c for c in table if c.name == name) for _, name in layout.columns}
    others = [column for column in table if column.name not in columns]
    found = Labels.of(columns[layout.treatment or ""])
    keys = found.arms(layout.control, layout.treated)
    labels = found.spellings[keys[0]], found.spellings[keys[1]]
    is_control, treated = map(found.rows, keys)
    used = is_control | treated
    if not used.all():
        if blank := int(found.rows("").sum()):
            text = f"Left out: {counted(blank, 'row')} with no label in {layout.treatment!r}."
            remarks.add(text, blank > _MANY_LEFT_OUT * len(used))
        if elsewhere := int((~used).sum()) - blank:
            remarks.notes.append(f"Left out: {counted(elsewhere, 'row')} of other arms.")
        columns, others = _within(columns, others, used)
        treated = treated[used]

    records, gaps = _parse(columns, layout, treated, events, remarks)
    kept = records.sizes > 0
    if 0 in (with_units := _by_arm(kept, treated)):
        raise InputError(f"The {ARMS[with_units.index(0)]} arm is empty: its {layout.n!r} is 0.")
    rows = int(kept.sum())
    if unit := records.unit:
        kept &= ~in_both_arms(columns[unit.name], unit, treated, ~gaps[unit.name], remarks)
    assigned = _units_in(records, kept & ~treated), _units_in(records, kept & treated)
    missing = _by_arm(gaps[layout.measure] & kept, treated)
    for name, gap in gaps.items():
        if (gap := gap & kept).any():
            _count_left_out(name, _by_arm(gap, treated), _by_arm(kept, treated), remarks)
            kept &= ~gap
        for arm, label, left in zip(ARMS, labels, _by_arm(kept, treated), strict=True):
            if not left:
                raise InputError(f"The {arm} arm is empty: no row for {label!r} has a {name!r}.")
    if layout.sum and unit:
        blank = (unit.sums(~gaps[layout.measure]) == 0) & (unit.sums(gaps[unit.name]) == 0)
        if lost := int(blank.sum()):
            remarks.warn(
                f"Left out of the sums: {counted(lost, 'unit')} with no {layout.measure!r} in any "
                "row. If a blank means nothing, as for a user who did not buy, write 0."
            )
    if not kept.all():
        records = records[kept]
        columns, others = _within(columns, others, kept)
    left_out = rows - len(records.rows)
    if layout.sum and (unit := records.unit):
        records = summed(records, columns, remarks)
        columns, others = _first_rows(columns, others, unit.firsts)
        columns[layout.measure] = columns[layout.measure].holding(records.outcome)
    if layout.transform:
        refuse(columns[layout.measure], records.outcome <= 0, "is not positive, so it has no log.")
        records = replace(records, outcome=TRANSFORMS[layout.transform] * np.log(records.outcome))
    return Data(
        records, layout, labels, missing, left_out, assigned, columns, others, table, events
    )


def refuse_impossible(data: Data, traits: Traits) -> None:
    """Name the first row whose outcome, or mean outcome, cannot be a number of events."""
    if not traits.link:
        return
    values = data.records.outcome
    wrong = (values < 0) | (values > (1 if traits.link.at_most_one else _MOST_EVENTS))
    if data.records.size is None:
        wrong |= values != np.floor(values)
        allowed = "0 or 1" if traits.link.at_most_one else "a whole number from 0"
    else:
        allowed = "from 0 to 1" if traits.link.at_most_one else "at least 0"
    problem = f"is not {allowed}, which experiment.{traits.stated} needs."
    refuse(data.columns[data.layout.measure], wrong, "(a sum) " * data.layout.sum + problem)


def _within(
    columns: dict[str, Column], others: list[Column], chosen: Array
) -> tuple[dict[str, Column], list[Column]]:
    named = {name: column[chosen] for name, column in columns.items()}
    return named, [column[chosen[: len(column.rows)]] for column in others]


def _first_rows(
    columns: dict[str, Column], others: list[Column], firsts: Array
) -> tuple[dict[str, Column], list[Column]]:
    """Other columns are kept only if they were read whole."""
    rows = len(next(iter(columns.values())).rows)
    named = {name: column.take(firsts) for name, column in columns.items()}
    return named, [column.take(firsts) for column in others if len(column.rows) == rows]


def _by_arm(chosen: Array, treated: Array) -> tuple[int, int]:
    among_treated = int(np.count_nonzero(chosen & treated))
    return int(np.count_nonzero(chosen)) - among_treated, among_treated


def _units_in(records: Records, arm: Array) -> int:
    if records.unit:
        return int(np.count_nonzero(records.unit.sums(arm)))
    return int(np.count_nonzero(arm) if records.size is None else records.size[arm].sum())


def _count_left_out(
    name: str, lost: tuple[int, int], among: tuple[int, int], remarks: Remarks
) -> None:
    """It is a warning if the rows are many, or more of one arm than chance would take."""
    share = sum(lost) / sum(among)
    spread = np.sqrt(share * (1 - share) * (1 / among[0] + 1 / among[1]))
    apart = abs(lost[1] / among[1] - lost[0] / among[0])
    serious = share > _MANY_LEFT_OUT or apart > _BEYOND_CHANCE * spread
    remarks.add(
        f"Left out: {counted(sum(lost), 'row')} in which {name!r} is missing ({lost[0]:,} control "
        f"and {lost[1]:,} treated)."
        + " That biases the effect if the treatment changes what is missing."
        * bool(serious),
        serious,
    )


def _parse(
    columns: dict[str, Column], layout: Layout, treated: Array, events: bool, remarks: Remarks
) -> tuple[Records, dict[str, Array]]:
    """Every row, and where the outcome, the unit and each stratum are missing."""
    column = columns[layout.measure]
    size = scatter = None
    if layout.n:
        outcome, size, scatter = _summaries(columns, layout, events)
    elif events:
        outcome = to_counts(column, layout.decimal)
    else:
        outcome = to_numbers(column, layout.decimal)
    gaps = {layout.measure: np.isnan(outcome)}
    groups = {}
    for name in filter(None, [layout.unit, *layout.stratum]):
        groups[name], gaps[name] = categories_of(columns[name])
    records = Records(
        column.rows,
        treated,
        outcome,
        size,
        scatter,
        successes=layout.successes is not None and not events,
        unit=groups.get(layout.unit or ""),
        strata=[groups[name] for name in layout.stratum],
        covariates={
            name: read_covariate(columns[name], layout.decimal, remarks)
            for name in layout.covariate
        },
    )
    return records, gaps


def refuse(column: Column, wrong: Array, problem: str) -> None:
    if wrong.any():
        raise column.fault(int(wrong.argmax()), problem)


def _summaries(
    columns: dict[str, Column], layout: Layout, events: bool
) -> tuple[Array, Array, Array]:
    """Each row's mean, size and sum of squares."""
    counts = columns[layout.n or ""]
    column = columns[layout.measure]
    beside = [columns[name] for name in (layout.n, layout.measure, layout.sd) if name]
    size = to_counts(counts, layout.decimal, beside, [] if layout.sd else [column])
    whole = (size >= 0) & (size <= limits.UNITS) & (size == np.round(size))
    refuse(counts, ~whole, "is not a number of units.")
    if layout.sd:
        value = to_numbers(column, layout.decimal)
    else:
        value = to_counts(column, layout.decimal, beside, [counts])
    refuse(column, np.isnan(value) & (size > 0), "is missing, although the row has units.")
    if layout.sd:
        sd = to_numbers(columns[layout.sd], layout.decimal)
        refuse(columns[layout.sd], ~(sd >= 0) & (size > 1), "is not a standard deviation.")
        return value, size, np.where(size > 1, (size - 1) * sd**2, 0)
    refuse(column, (value < 0) | (value % 1 > 0), "is not a whole number of successes.")
    if events:  # their spread is not known
        return value / np.maximum(size, 1), size, np.zeros(len(size))
    if (over := value > size).any():
        trials = f"{size[over.argmax()]:,.0f} in {layout.n!r}"
        refuse(column, over, f"is more successes than trials, which are {trials}.")
    rate = value / np.maximum(size, 1)
    return rate, size, size * rate * (1 - rate)
