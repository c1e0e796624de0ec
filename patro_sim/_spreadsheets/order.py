"""A column as places in an order, such as time: dates, numbers, or labels that count up."""

import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from patro_sim._errors import InputError, brief
from patro_sim._numerics.arrays import Array
from patro_sim._spreadsheets.columns import Column, fold, matches
from patro_sim._spreadsheets.dates import compact_days, looks_dated, to_days
from patro_sim._spreadsheets.numbers import to_numbers
from patro_sim._spreadsheets.options import named_as

_ZONE = r"(\d:\d\d(?:\.\d+)?) ?(?:Z|UTC|[+-]\d\d(?::?\d\d)?)\s*$"
_TIMES = "date day week wk month quarter year hour period time timestamp t wave checkpoint woche"
_YEAR_DIGITS = 4
_PLACE_VALUE = 10_000  # of each number in a label, over the next


@dataclass(frozen=True)
class Order:
    column: Column
    places: Array  # NaN for an empty cell
    kind: str  # "date", "number" or "label"
    decimal: str | None

    @classmethod
    def of(cls, column: Column, decimal: str | None = None) -> "Order | None":
        """None for text that has no order. A slip among dates or numbers is refused."""
        if (days := to_days(_by_local_time(column))) is not None:
            return cls(column, days, "date", decimal)
        try:
            numbers = to_numbers(column, decimal)
        except InputError:
            if (counted := _counting_labels(column)) is not None:
                return cls(column, counted, "label", decimal)
            if not column.is_text or matches(column.values, r"^[\s\d.,+-]+$").mean() > 0.5:
                raise
            return None
        if (days := compact_days(numbers)) is not None:
            return cls(column, days, "date", decimal)
        return cls(column, numbers, "number", decimal)

    def past(self, value: object, flag: str) -> Array:
        """How far each row lies after a value. A date with no time stands for its whole day."""
        text = str(value).strip()
        alone = Column(self.column.name, pa.array([text], pa.large_string()), np.ones(1, int))
        place = np.nan
        with suppress(InputError):
            place = self._place_of(alone)
        if np.isnan(place):
            example = self.spelled(np.nanmax(self.places, initial=-np.inf))
            raise InputError(
                f"{flag}: {brief(text)} is not a {self.kind} like those in {self.column.name!r}, "
                f"such as {example}."
            )
        whole_day = self.kind == "date" and ":" not in text
        return (np.floor(self.places) if whole_day else self.places) - place

    def _place_of(self, alone: Column) -> float:
        if self.kind == "number":
            return float(to_numbers(alone, self.decimal)[0])
        # Beside the column's own values, which settle whether the day or the month comes first.
        known = pc.unique(self.column.values).cast(pa.large_string())
        beside = pa.concat_arrays([known, alone.values])
        for values in alone.values, beside:
            with suppress(InputError):
                found = Order.of(Column("", values, np.arange(len(values))))
                if found and found.kind == self.kind and (self.kind == "date" or values is beside):
                    return float(found.places[-1])
        return np.nan

    def spelled(self, place: float) -> str:
        """A place that occurs, as an option would give it."""
        if self.kind == "date" and place % 1 == 0:
            return str(np.datetime64(int(place), "D"))
        return str(self.column.values[int((self.places == place).argmax())].as_py()).strip()


def times_among(columns: list[Column], decimal: str | None) -> list[Order]:
    """The columns that hold dates, or are named for a time and have an order."""
    found = []
    for column in columns:
        with suppress(InputError):
            if named_as(column.name, _TIMES) or looks_dated(column):
                order = Order.of(column, decimal)
                found += [order] if order and not np.isnan(order.places).all() else []
    return found


def _by_local_time(column: Column) -> Column:
    """Without time zones, so that a day starts at the midnight that the file shows."""
    if not column.is_text or not matches(column.values[:1000], _ZONE).any():
        return column
    return Column(column.name, pc.replace_substring_regex(column.values, _ZONE, r"\1"), column.rows)


def _counting_labels(column: Column) -> Array | None:
    """For labels that differ only in their numbers, as W9 and W10 or Q4 2025 and Q1 2026 do."""
    if not column.is_text:
        return None
    shapes = pc.replace_substring_regex(column.values[:1000].fill_null(""), r"\d+", "#")
    if len({fold(shape) for shape in pc.unique(shapes).to_pylist()} - {""}) != 1:
        return None
    encoded = column.values.fill_null("").dictionary_encode()
    labels = [fold(text) for text in encoded.dictionary.to_pylist()]
    (shape, *others) = {re.sub(r"\d+", "#", label) for label in labels if label}
    if others or "#" not in shape or not re.search(r"[^\W\d]", shape):
        return None
    places = np.array([_count_in(label) for label in labels])
    return places[encoded.indices.to_numpy()]


def _count_in(label: str) -> float:
    numbers = sorted(re.findall(r"\d+", label), key=lambda digits: len(digits) != _YEAR_DIGITS)
    return float(np.polyval(list(map(float, numbers)), _PLACE_VALUE)) if numbers else np.nan
