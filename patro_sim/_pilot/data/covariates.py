"""A covariate's column as its author meant it: numbers, dates or categories."""

from dataclasses import replace

import numpy as np
import pyarrow.compute as pc

from patro_sim._errors import InputError, brief
from patro_sim._numerics.arrays import Array
from patro_sim._pilot.remarks import Remarks, counted
from patro_sim._spreadsheets.categories import Categories
from patro_sim._spreadsheets.columns import Column, matches
from patro_sim._spreadsheets.dates import compact_days, to_days
from patro_sim._spreadsheets.labels import Labels
from patro_sim._spreadsheets.numbers import if_numbers, to_numbers
from patro_sim._spreadsheets.spellings import refuse_error_cells

_FEW_LABELS = 12  # so few, such as 1, 2, 3 and 4+, are bands and not measurements
_NUMBERS_A_WORD = 3  # distinct numbers for each distinct word, where words stand in for numbers
_MOSTLY = 0.75  # of the values with digits: if so many are numbers, the others are slips
_SAMPLE = 50  # distinct values, tried one at a time


def groups_in(column: Column) -> Labels:
    """The labels of a column that the answer rests on."""
    refuse_error_cells(column)
    return Labels.of(column)


def read_covariate(column: Column, decimal: str | None, remarks: Remarks) -> Array | Categories:
    """Numbers have NaN where they are missing. Among categories, the missing are one more."""
    try:
        values = to_numbers(column, decimal)
    except InputError:
        if not column.is_text:
            raise
        found = _from_text(column, decimal, remarks)
        if isinstance(found, Categories):
            refuse_error_cells(column)
            remarks.notes.append(f"{column.name!r} is read as {found.count:,} categories.")
            return found
        values = found
    if (days := compact_days(values)) is not None:
        values = days
        remarks.notes.append(_as_days(column))
    if missing := int(np.isnan(values).sum()):
        remarks.notes.append(
            f"{column.name!r} is missing in {counted(missing, 'row')}. They stay in, with a term "
            "of their own."
        )
    return values


def _as_days(column: Column) -> str:
    return f"The dates in {column.name!r} are read as numbers of days."


def _from_text(column: Column, decimal: str | None, remarks: Remarks) -> Array | Categories:
    """Dates or numbers, with any word among them taken for missing; or else categories."""
    categories = Labels.of(column)
    distinct = column.take(categories.firsts[~categories.blank[categories.firsts]])
    has_digit = matches(distinct.values, r"\d")
    words = distinct[~has_digit].values.to_pylist()
    if has_digit.sum() < _NUMBERS_A_WORD * max(len(words), 1):
        return categories

    known = matches(column.values, r"\d")
    few = categories.count <= _FEW_LABELS
    values = np.full(len(known), np.nan)
    try:
        days = to_days(column[known])
    except InputError:
        if few:
            return categories
        raise
    if days is not None:
        values[known] = days
        remarks.notes.append(_as_days(column))
    else:
        unit = _unit_of(distinct[has_digit])
        numbers = _share_of_numbers(_without(unit, distinct[has_digit]), decimal)
        bands = few and matches(distinct.values, r"\d[.,]\d").mean() < _MOSTLY
        if numbers < _MOSTLY or (bands and numbers < 1):
            return categories
        values[known] = to_numbers(_without(unit, column[known]), decimal)  # names any slip
    if words:
        listed = ", ".join(brief(word.strip()) for word in words[:5])
        remarks.notes.append(f"In {column.name!r}, a word is read as a missing value: {listed}.")
    return values


def _unit_of(distinct: Column) -> str:
    """What follows the last digit in every value, such as "%" or " kg"."""
    endings = pc.unique(pc.replace_substring_regex(distinct.values, r"^.*\d", ""))
    return endings[0].as_py() if len(endings) == 1 and endings[0].as_py() != ")" else ""


def _without(unit: str, column: Column) -> Column:
    if not unit:
        return column
    return replace(column, values=pc.utf8_slice_codeunits(column.values, 0, -len(unit)))


def _share_of_numbers(distinct: Column, decimal: str | None) -> float:
    """Of a sample of the values, the share that are numbers under either decimal mark."""
    count = len(distinct.rows)
    sample = np.random.default_rng(0).choice(count, min(count, _SAMPLE), replace=False)
    numbers = [if_numbers(distinct[k : k + 1], marks=decimal or ".,") for k in sample]
    return float(np.mean([number is not None for number in numbers]))
