"""From a user's table to the records of an experiment, counting what is left out."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from patro_sim import _limits as limits
from patro_sim._errors import InputError
from patro_sim._numerics.arrays import Array
from patro_sim._pilot.data.layout import TRANSFORMS, Layout
from patro_sim._pilot.data.records import ARMS, Categories, Records
from patro_sim._pilot.remarks import Remarks, counted
from patro_sim._tables.columns import Column, matches
from patro_sim._tables.labels import Labels
from patro_sim._tables.numbers import to_numbers
from patro_sim._tables.reader import read_table

_MANY_LEFT_OUT = 0.05


@dataclass(frozen=True)
class Data:
    records: Records
    layout: Layout
    labels: tuple[str, str]  # of the control and treated arms, as the file spells them
    missing: tuple[int, int]  # rows without an outcome, by arm
    left_out: int  # rows without an outcome, unit, stratum or covariate
    assigned: tuple[int, int]  # units by arm, before any were left out
    columns: dict[str, Column]  # the named ones, in the rows of `records`
    others: list[Column]  # the rest, in the first of those rows if the table is large


def read_data(source: Any, layout: Layout, remarks: Remarks, events: bool = False) -> Data:
    """With `events`, a unit may have several of what `layout.successes` counts."""
    names = [name for _, name in layout.columns]
    table = read_table(source, names, layout.where)
    remarks.warnings += table.notes
    columns, found = dict(zip(names, table.columns, strict=True)), Labels.of(table.columns[0])
    keys = found.arms(layout.control, layout.treated)
    labels = found.spellings[keys[0]], found.spellings[keys[1]]
    is_control, treated = map(found.rows, keys)
    used, others = is_control | treated, table.others
    if not used.all():
        if blank := int(found.rows("").sum()):
            text = f"Left out: {counted(blank, 'row')} with no label in {layout.treatment!r}."
            remarks.add(text, blank > _MANY_LEFT_OUT * len(used))
        if elsewhere := int((~used).sum()) - blank:
            remarks.notes.append(f"Left out: {counted(elsewhere, 'row')} of other arms.")
        columns, others, treated = *_within(columns, others, used), treated[used]

    records, gaps = _parse(columns, layout, treated, events)
    absent = np.isnan(records.outcome)
    assigned = _units_in(records, ~treated), _units_in(records, treated)
    kept = np.ones(len(treated), dtype=bool) if records.size is None else records.size > 0
    if 0 in (with_units := _by_arm(kept, treated)):
        raise InputError(f"The {ARMS[with_units.index(0)]} arm is empty: its {layout.n!r} is 0.")
    missing, rows = _by_arm(absent & kept, treated), int(kept.sum())
    for name, gap in ({layout.measure: absent} | gaps).items():
        if (gap := gap & kept).any():
            _count_left_out(name, _by_arm(gap, treated), _by_arm(kept, treated), remarks)
            kept &= ~gap
        for arm, label, left in zip(ARMS, labels, _by_arm(kept, treated), strict=True):
            if not left:
                raise InputError(f"The {arm} arm is empty: no row for {label!r} has a {name!r}.")
    if not kept.all():
        records, (columns, others) = records[kept], _within(columns, others, kept)
    return Data(
        records, layout, labels, missing, rows - len(records.rows), assigned, columns, others
    )


def refuse_impossible(data: Data, outcome: str | None) -> None:
    """Name the first row whose outcome, or mean outcome, the scenario's kind cannot be."""
    if outcome not in ("binary", "count"):
        return
    values, whole = data.records.outcome, data.records.size is None
    wrong = (values < 0) | (values > (1 if outcome == "binary" else 1e15))
    allowed = {
        "binary": ("from 0 to 1", "0 or 1"),
        "count": ("at least 0", "a whole number from 0"),
    }
    refuse(
        data.columns[data.layout.measure],
        wrong | (values != np.floor(values)) if whole else wrong,
        f'is not {allowed[outcome][whole]}, which experiment.outcome = "{outcome}" needs.',
    )


def _within(
    columns: dict[str, Column], others: list[Column], chosen: Array
) -> tuple[dict[str, Column], list[Column]]:
    named = {name: column[chosen] for name, column in columns.items()}
    return named, [column[chosen[: len(column.rows)]] for column in others]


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
    serious = share > _MANY_LEFT_OUT or abs(lost[1] / among[1] - lost[0] / among[0]) > 3 * spread
    remarks.add(
        f"Left out: {counted(sum(lost), 'row')} in which {name!r} is missing ({lost[0]:,} control "
        f"and {lost[1]:,} treated)."
        + " That biases the effect if the treatment changes what is missing."
        * bool(serious),
        serious,
    )


def _parse(
    columns: dict[str, Column], layout: Layout, treated: Array, events: bool
) -> tuple[Records, dict[str, Array]]:
    """Every row, and where each unit, stratum and covariate is missing."""
    column, gaps = columns[layout.measure], {}
    outcome, size, scatter = to_numbers(column, layout.decimal), None, None
    if layout.transform:
        refuse(column, outcome <= 0, "is not positive, so it has no log.")
        outcome = TRANSFORMS[layout.transform] * np.log(outcome)
    if layout.n:
        outcome, size, scatter = _summaries(columns, layout, outcome, events)

    def categories(name: str) -> Categories:
        labels = Labels.of(columns[name])
        gaps[name] = labels.rows("")
        return Categories(name, labels.codes.astype(np.intp))[np.ones(len(treated), dtype=bool)]

    unit = categories(layout.unit) if layout.unit else None
    if unit:
        _refuse_units_in_both_arms(columns[unit.name], unit, treated, ~gaps[unit.name])
    strata = [categories(name) for name in layout.stratum]
    covariates: dict[str, Array | Categories] = {}
    for name in layout.covariate:
        if _is_text(columns[name], layout.decimal):
            covariates[name] = categories(name)
        else:
            covariates[name] = values = to_numbers(columns[name], layout.decimal)
            gaps[name] = np.isnan(values)
    binary = layout.successes is not None and not events
    records = Records(
        column.rows, treated, outcome, size, scatter, binary, unit, strata, covariates
    )
    return records, gaps


def refuse(column: Column, wrong: Array, problem: str) -> None:
    if wrong.any():
        raise column.fault(int(wrong.argmax()), problem)


def _summaries(
    columns: dict[str, Column], layout: Layout, value: Array, events: bool
) -> tuple[Array, Array, Array]:
    """Each row's mean, size and sum of squares. `value` is its mean or its successes."""
    counts, column = columns[layout.n or ""], columns[layout.measure]
    size = to_numbers(counts, layout.decimal)
    whole = (size >= 0) & (size <= limits.UNITS) & (size == np.round(size))
    refuse(counts, ~whole, "is not a number of units.")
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


def _refuse_units_in_both_arms(
    column: Column, unit: Categories, treated: Array, named: Array
) -> None:
    both = (unit.sums(treated & named) > 0) & (unit.sums(~treated & named) > 0)
    if both.any():
        rows = np.flatnonzero(unit.codes == unit.codes[both[unit.codes].argmax()])
        clash = rows[(treated[rows] != treated[rows[0]]).argmax()]
        raise column.fault(
            clash,
            f"is in both arms: row {column.rows[rows[0]]} has it in the other. "
            + (f"So are {both.sum() - 1:,} more of the {unit.count:,}. " if both.sum() > 1 else "")
            + "--unit names what was randomised, and each unit has one arm. If rows were "
            "randomised within these groups, use --stratum. If some rows date from before the "
            "test, leave them out with --where.",
        )


def _is_text(column: Column, decimal: str | None) -> bool:
    """Whether the values are words. A stray word among numbers is a fault, not a category."""
    if not column.is_text:
        return False
    filled = np.flatnonzero(matches(column.values, r"\S"))
    words = numbers = 0
    for k in np.random.default_rng(0).choice(filled, min(len(filled), 50), replace=False):
        for mark in [decimal] if decimal else ".,":
            with suppress(InputError):
                numbers += not np.isnan(to_numbers(column[k : k + 1], mark)[0])
                break
        else:
            words += 1
    return words > 0.25 * (words + numbers)
