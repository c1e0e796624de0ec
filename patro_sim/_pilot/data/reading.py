"""From a user's table to the records of an experiment, counting what is left out."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from patro_sim._errors import InputError
from patro_sim._experiments.base import Traits
from patro_sim._numerics.arrays import Array
from patro_sim._pilot.data.covariates import groups_in, read_covariate
from patro_sim._pilot.data.layout import TRANSFORMS, Layout
from patro_sim._pilot.data.outcomes import read_outcomes
from patro_sim._pilot.data.periods import before_and_during, earlier_means, latest_rows
from patro_sim._pilot.data.records import ARMS, Records
from patro_sim._pilot.data.units import in_both_arms, refuse_shared_units, summed, units_of
from patro_sim._pilot.remarks import Remarks, counted
from patro_sim._spreadsheets.categories import Categories
from patro_sim._spreadsheets.columns import Column, by_name, selected
from patro_sim._spreadsheets.labels import Labels, groups_of
from patro_sim._spreadsheets.numbers import to_logs
from patro_sim._spreadsheets.picking import meeting
from patro_sim._spreadsheets.reader import Table, read_table, unused

_MOST_NAMED = 3  # treated arms, in a message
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
    summed_rows: Array | None = None  # under --sum, how many each unit had
    earlier_rows: int = 0  # from before the test
    variants: tuple[str, ...] = ()  # each treated arm's label. `records` has them all as one arm

    @property
    def has_several_effects(self) -> bool:
        return len(self.variants) > 1 or bool(self.layout.segment)

    @cached_property
    def cells(self) -> Categories:
        """Each record's arm within its segment."""
        if not self.has_several_effects:
            return Categories("", 1 * self.records.treated)
        names = self.layout.treatment or "", *self.layout.segment
        return groups_of([self.columns[name] for name in names])

    def under(self, layout: Layout, table: list[Column] | None = None) -> "Data | None":
        """As other options would read the table, or an edit of it.

        None if their columns were not read whole.
        """
        table = table or self.table
        whole = {c.name: c for c in table if len(c.rows) == len(table[0].rows)}
        if not whole.keys() >= set(layout.names):
            return None
        added = [
            (each, whole[each.column]) for each in layout.where if each not in self.layout.where
        ]
        table = selected(table, meeting(added, len(table[0].rows), layout.decimal))
        return interpret(table, layout, Remarks(), self.events)

    def account(self, rows: int) -> str:
        """How a file of so many rows was read, in a sentence."""
        layout, records = self.layout, self.records
        unit = "a row"
        if layout.unit:
            names = " and ".join(map(repr, layout.unit))
            unit = f"one {'combination' if layout.unit[1:] else 'value'} of {names}"
        elif count := layout.n or layout.frequency:
            unit = f"one of those that {count!r} counts"
        used = len(records.rows) if self.summed_rows is None else self.summed_rows.sum()
        units = counted(sum(arm.units for arm in records.arms), "unit")
        earlier = f", and {self.earlier_rows:,} are from before the test" * bool(self.earlier_rows)
        others = [column for column in self.table if column.name not in layout.names]
        return (
            f"A unit is {unit}: of the table's {counted(rows, 'row')}, {used:,} give the outcomes "
            f"of {units}{earlier}; {unused(others)}."
        )


def read_pilot(source: Any, layout: Layout) -> Table:
    return read_table(source, layout.names, layout.where, decimal=layout.decimal)


def interpret(table: list[Column], layout: Layout, remarks: Remarks, events: bool = False) -> Data:
    """`table` starts with the columns that `layout` names."""
    columns = by_name(table, layout.names)
    rows, terms, before = table, layout, np.zeros(0)
    if layout.latest:
        rows = selected(table, latest_rows(columns, layout, remarks))
    if layout.period:
        before, during = before_and_during(columns, layout, remarks)
        rows = selected([*table, earlier_means(columns, layout, before, events)], during)
        terms = replace(layout, covariate=(*layout.covariate, layout.earlier_measure))
    found = _of_the_test(rows, terms, remarks, events)
    return replace(found, layout=layout, table=table, earlier_rows=int(before.sum()))


def _of_the_test(table: list[Column], layout: Layout, remarks: Remarks, events: bool) -> Data:
    """From the rows of the test itself. `table` loses each row that the records lose."""
    found = Labels.of(by_name(table, layout.names)[layout.treatment or ""])
    control, others = found.arms(layout.control, layout.treated)
    variants = tuple(found.spellings[key] for key in others)
    labels = found.spellings[control], " or ".join(variants[:_MOST_NAMED])
    is_control = found.rows(control)
    treated = np.isin(found.keys, others)[found.codes]
    used = is_control | treated
    if not used.all():
        if blank := int(found.blank.sum()):
            text = f"Left out: {counted(blank, 'row')} with no label in {layout.treatment!r}."
            remarks.add(text, blank > _MANY_LEFT_OUT * len(used))
        if elsewhere := int((~used).sum()) - blank:
            remarks.notes.append(f"Left out: {counted(elsewhere, 'row')} of other arms.")
        table = selected(table, used)
        treated = treated[used]

    columns = by_name(table, layout.names)
    records, gaps = _parse(columns, layout, treated, events, remarks)
    kept = records.sizes > 0
    if 0 in (with_units := _by_arm(kept, treated)):
        count = layout.n or layout.frequency
        raise InputError(f"The {ARMS[with_units.index(0)]} arm is empty: its {count!r} is 0.")
    alike = records.size if layout.frequency else None  # such a row counts as that many
    rows = sum(_by_arm(kept, treated, alike))
    if unit := records.unit:
        kept &= ~in_both_arms(columns[layout.unit[-1]], unit, treated, ~gaps[unit.name], remarks)
        apart = [layout.treatment or ""] * (len(variants) > 1) + list(layout.segment)
        refuse_shared_units(unit, [columns[name] for name in apart], kept & ~gaps[unit.name])
    assigned = records.units_among(kept & ~treated), records.units_among(kept & treated)
    missing = _by_arm(gaps[layout.measure] & kept, treated, alike)
    for name, gap in gaps.items():
        if (gap := gap & kept).any():
            lost, among = _by_arm(gap, treated, alike), _by_arm(kept, treated, alike)
            _count_left_out(name, lost, among, remarks)
            kept &= ~gap
        for arm, label, left in zip(ARMS, labels, _by_arm(kept, treated), strict=True):
            if not left:
                raise InputError(f"The {arm} arm is empty: no row for {label!r} has a {name!r}.")
    if layout.sum and unit:
        blank = (unit.sums(~gaps[layout.measure]) == 0) & (unit.sums(gaps[unit.name]) == 0)
        if empty := int(blank.sum()):
            remarks.warn(
                f"Left out of the sums: {counted(empty, 'unit')} with no {layout.measure!r} in any "
                "row. If a blank means nothing, as for a user who did not buy, write 0."
            )
    left_out = rows - sum(_by_arm(kept, treated, alike))
    if not kept.all():
        records = records[kept]
        table = selected(table, kept)
    summed_rows = None
    if layout.sum and (unit := records.unit):
        summed_rows = unit.sizes
        records = summed(records, by_name(table, layout.names), remarks)
        # Each unit's first row stands for it, in the columns that were read whole.
        table = [each.take(unit.firsts) for each in table if len(each.rows) == len(unit.codes)]
    columns = by_name(table, layout.names)
    if layout.sum:
        columns[layout.measure] = columns[layout.measure].holding(records.outcome)
    if layout.transform:
        logs = to_logs(columns[layout.measure], records.outcome)
        records = replace(records, outcome=TRANSFORMS[layout.transform] * logs)
    return Data(
        records,
        layout,
        labels=labels,
        missing=missing,
        left_out=left_out,
        assigned=assigned,
        columns=columns,
        others=[column for column in table if column.name not in columns],
        table=table,
        events=events,
        summed_rows=summed_rows,
        variants=variants,
    )


def refuse_impossible(data: Data, traits: Traits) -> None:
    """Name the first row whose outcome, or mean outcome, cannot be a number of events."""
    if not traits.link:
        return
    values = data.records.outcome
    wrong = (values < 0) | (values > (1 if traits.link.at_most_one else _MOST_EVENTS))
    if data.layout.n is None:
        wrong |= values != np.floor(values)
        allowed = "0 or 1" if traits.link.at_most_one else "a whole number from 0"
    else:
        allowed = "from 0 to 1" if traits.link.at_most_one else "at least 0"
    problem = f"is not {allowed}, which experiment.{traits.stated} needs."
    data.columns[data.layout.measure].refuse(wrong, "(a sum) " * data.layout.sum + problem)


def _by_arm(chosen: Array, treated: Array, alike: Array | None = None) -> tuple[int, int]:
    if alike is not None:
        return int(alike[chosen & ~treated].sum()), int(alike[chosen & treated].sum())
    among_treated = int(np.count_nonzero(chosen & treated))
    return int(np.count_nonzero(chosen)) - among_treated, among_treated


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
    outcome, size, scatter = read_outcomes(columns, layout, events)
    gaps = {layout.measure: np.isnan(outcome)}
    unit = None
    if layout.unit:
        unit, blank = units_of(columns, layout)
        gaps[unit.name] = blank
    strata = [groups_in(columns[name]) for name in layout.stratum]
    gaps |= {stratum.name: stratum.blank for stratum in strata}
    gaps |= {name: groups_in(columns[name]).blank for name in layout.segment}
    zero_or_one = layout.frequency and np.isin(outcome[~gaps[layout.measure]], [0, 1]).all()
    records = Records(
        column.rows,
        treated,
        outcome,
        size,
        scatter,
        successes=bool(zero_or_one or (layout.successes and not events)),
        unit=unit,
        strata=strata,
        covariates={
            name: read_covariate(columns[name], layout.decimal, remarks)
            for name in layout.covariate
        },
    )
    return records, gaps
