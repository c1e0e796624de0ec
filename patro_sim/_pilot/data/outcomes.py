"""Each row's outcome, and how many units it stands for."""

from typing import NamedTuple

import numpy as np

from patro_sim import _limits as limits
from patro_sim._numerics.arrays import Array
from patro_sim._pilot.data.layout import Layout
from patro_sim._spreadsheets.columns import Column
from patro_sim._spreadsheets.numbers import to_counts, to_numbers


class Outcomes(NamedTuple):
    """As in `Records`. A missing outcome is NaN."""

    mean: Array
    size: Array | None = None
    scatter: Array | None = None


def read_outcomes(columns: dict[str, Column], layout: Layout, events: bool) -> Outcomes:
    if layout.n:
        return _summaries(columns, layout, events)
    column = columns[layout.measure]
    outcome = to_counts(column, layout.decimal) if events else to_numbers(column, layout.decimal)
    if not layout.frequency:
        return Outcomes(outcome)
    size = _sizes(columns[layout.frequency], layout, [column], [])
    return Outcomes(outcome, size, np.zeros(len(size)))


def _sizes(column: Column, layout: Layout, beside: list[Column], counts: list[Column]) -> Array:
    size = to_counts(column, layout.decimal, beside, counts)
    whole = (size >= 0) & (size <= limits.UNITS) & (size == np.round(size))
    column.refuse(~whole, "is not a number of units.")
    return size


def _summaries(columns: dict[str, Column], layout: Layout, events: bool) -> Outcomes:
    counts = columns[layout.n or ""]
    column = columns[layout.measure]
    beside = [columns[name] for name in (layout.n, layout.measure, layout.sd) if name]
    size = _sizes(counts, layout, beside, [] if layout.sd else [column])
    if layout.sd:
        value = to_numbers(column, layout.decimal)
    else:
        value = to_counts(column, layout.decimal, beside, [counts])
    column.refuse(np.isnan(value) & (size > 0), "is missing, although the row has units.")
    if layout.sd:
        sd = to_numbers(columns[layout.sd], layout.decimal)
        columns[layout.sd].refuse(~(sd >= 0) & (size > 1), "is not a standard deviation.")
        return Outcomes(value, size, np.where(size > 1, (size - 1) * sd**2, 0))
    column.refuse((value < 0) | (value % 1 > 0), "is not a whole number of successes.")
    if events:  # their spread is not known
        return Outcomes(value / np.maximum(size, 1), size, np.zeros(len(size)))
    if (over := value > size).any():
        trials = f"{size[over.argmax()]:,.0f} in {layout.n!r}"
        column.refuse(over, f"is more successes than trials, which are {trials}.")
    rate = value / np.maximum(size, 1)
    return Outcomes(rate, size, size * rate * (1 - rate))
