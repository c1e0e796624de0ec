"""Signs that a row which was read as one unit stands for many."""

from dataclasses import replace

import numpy as np

from patro_sim._numerics.arrays import Array
from patro_sim._pilot.cautions.clues import IDS, VARIANCES, Clues
from patro_sim._pilot.data.layout import SUMMARY_OPTIONS
from patro_sim._spreadsheets.advice import Advice
from patro_sim._spreadsheets.categories import Categories, identical_rows
from patro_sim._spreadsheets.columns import Column
from patro_sim._spreadsheets.numbers import if_numbers, to_counts
from patro_sim._spreadsheets.options import named_as

_COUNTS = "n count size users visitors units trials customers participants impressions nobs"
_FREQUENCIES = f"{_COUNTS} freq frequency people persons cases obs rows records weight"
_SDS = "sd std stdev stddev deviation"
_MEANS = "mean avg average"
_TOTALS = "total sum"
_EVENTS = "rate conversions successes converted clicks"

_FEW_SUMMARIES = 6  # rows, for an outcome named like a mean
_MOST_SUMMARIES = 200  # rows, for an outcome named like a rate
_LEAST_COUNT = 10  # the median of a column that may count units
_LEAST_FREQUENCY = 2  # the mean of one that may count alike units; fewer change little


def frequencies(clues: Clues) -> Advice | None:
    """A table of frequencies lists each outcome once in each group, and both arms share most."""
    layout, records = clues.data.layout, clues.records
    if layout.n or layout.unit or layout.frequency:
        return None

    def repeat(columns: list[Column]) -> bool:
        """Whether some two rows agree in all of these."""
        return identical_rows(columns, len(records.rows), most=len(records.rows) - 1) is not None

    for column in clues.unused:
        counts = _counts_in(column) if named_as(column.name, _FREQUENCIES) else None
        if counts is None or counts.mean() < _LEAST_FREQUENCY:
            continue
        outcome = Categories.of_numbers(records.outcome)
        in_both = (outcome.sums(records.treated) > 0) & (outcome.sums(~records.treated) > 0)
        if counts[in_both[outcome.codes]].sum() < counts.sum() / 2:
            continue
        others = [c for c in clues.data.columns.values() if c.name != layout.measure]
        others += [c for c in clues.unused if c is not column]
        labels = [c for c in others if not _is_amount(c) or named_as(c.name, IDS)]
        labels += [time.column for time in clues.times]
        treatment = clues.data.columns[layout.treatment or ""]
        measure = clues.data.columns[layout.measure]
        if not repeat([measure, *others]) and repeat([treatment, *labels]):
            sign = (
                f"Each row has a count in {column.name!r}, {counts.sum():,.0f} in all, but was "
                "read as one unit."
            )
            return Advice(
                sign, "If it stands for that many", replace(layout, frequency=column.name)
            )
    return None


def _is_amount(column: Column) -> bool:
    return if_numbers(column[:1000], read=to_counts) is not None


def _counts_in(column: Column) -> Array | None:
    """Its values, with 0 for the missing, if they are whole numbers from 0."""
    if (values := if_numbers(column, read=to_counts)) is None:
        return None
    values = np.nan_to_num(values)
    return values if (values % 1 == 0).all() and values.min() >= 0 else None


def summaries(clues: Clues) -> Advice | None:
    """Each row seems to hold a mean or a total."""
    layout, rows = clues.data.layout, len(clues.data.records.rows)
    if layout.n or layout.unit or layout.frequency:
        return None
    counts = [c.name for c in clues.unused if named_as(c.name, _COUNTS) and _counts_many(c)]
    spreads = [c.name for c in clues.unused if named_as(c.name, f"{_SDS} {VARIANCES}")]
    # A row for each user or store may well have a count beside a total, so it takes more than that.
    events = named_as(layout.measure, _EVENTS)
    few = rows <= _FEW_SUMMARIES and named_as(layout.measure, f"{_MEANS} {_TOTALS}")
    if rows > 2 and not (counts and (spreads or few or (events and rows <= _MOST_SUMMARIES))):
        return None
    sign = (
        f"The file looks like summaries by arm, but each of its {rows:,} rows was read as one unit."
    )
    sds = [name for name in spreads if named_as(name, _SDS)]
    if counts and sds and not named_as(layout.measure, _TOTALS):
        changed = replace(layout, outcome=None, n=counts[0], mean=layout.measure, sd=sds[0])
        return Advice(sign, layout=changed)
    if counts and events and not spreads and not (clues.records.outcome % 1).any():
        return Advice(
            sign, layout=replace(layout, outcome=None, n=counts[0], successes=layout.measure)
        )
    sign += f" In place of --outcome, give {SUMMARY_OPTIONS}"
    if counts:
        sign += f" ({counts[0]!r} may be the column for --n)"
        sign += ". --sd takes the square root of a variance" * bool(spreads and not sds)
    return Advice(f"{sign}.")


def _counts_many(column: Column) -> bool:
    values = _counts_in(column[:1000])
    return values is not None and np.median(values) >= _LEAST_COUNT
