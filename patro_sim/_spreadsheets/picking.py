"""The rows that conditions pick, and the last rows of running totals."""

from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from patro_sim._errors import InputError
from patro_sim._numerics.arrays import Array
from patro_sim._spreadsheets.categories import Categories
from patro_sim._spreadsheets.columns import Column
from patro_sim._spreadsheets.labels import Labels
from patro_sim._spreadsheets.options import Condition
from patro_sim._spreadsheets.order import Order

_COMPARISONS = {">": np.greater, ">=": np.greater_equal, "<": np.less, "<=": np.less_equal}


def compares(condition: Condition) -> bool:
    return condition.operator in _COMPARISONS


def as_meant(condition: Condition, column: Column) -> Condition:
    """From Python a comparison comes as a value, ">4", unless that is one of the labels."""
    other = Condition.parsed(condition.value) if condition.operator == "=" else None
    if other is None or other.column.strip() or Labels.of(column).has(condition.value):
        return condition
    return other._replace(column=condition.column)


def meeting(pairs: Iterable[tuple[Condition, Column]], rows: int, decimal: str | None) -> Array:
    """The rows that meet every condition. Of those with "=" on one column, any will do."""
    chosen = np.ones(rows, dtype=bool)
    either: dict[str, Array] = {}
    for condition, column in pairs:
        if compares(condition):
            past = ordered(column, decimal, "--where").past(condition.value, "--where")
            chosen &= _COMPARISONS[condition.operator](past, 0)
        elif condition.operator == "!=":
            chosen &= ~_equal(column, condition.value, decimal)
        else:
            equal = _equal(column, condition.value, decimal)
            either[column.name] = either.get(column.name, equal) | equal
    return np.logical_and.reduce([chosen, *either.values()])


def _equal(column: Column, value: object, decimal: str | None) -> Array:
    """By label; or else as the same date or number, however it is written."""
    labels = Labels.of(column)
    if not labels.has(value):
        with suppress(InputError):
            if (equal := ordered(column, decimal, "").past(value, "") == 0).any():
                return equal
    return labels.rows(labels.find(value))


def ordered(column: Column, decimal: str | None, flag: str) -> Order:
    if (order := Order.of(column, decimal)) is None:
        raise InputError(f"{flag} needs numbers or dates, but column {column.name!r} holds text.")
    return order


def last_rows(groups: Categories, order: Order, among: Array) -> Array:
    """Of the rows `among`, those at their group's last place. Each of them must have a place."""
    order.column.refuse(among & np.isnan(order.places), "is missing, so has no order.")
    last = np.full(groups.count, -np.inf)
    np.fmax.at(last, groups.codes[among], order.places[among])
    return among & (order.places == last[groups.codes])


def steps_within(groups: Array, places: Array, amounts: Array) -> tuple[Array, Array]:
    """Each group's total at each of its places, in order; and which totals the next one follows."""
    known = ~np.isnan(places)
    distinct, time = np.unique(places[known], return_inverse=True)
    cells, cell = np.unique(groups[known] * len(distinct) + time, return_inverse=True)
    return np.bincount(cell, amounts[known]), np.diff(cells // max(len(distinct), 1)) == 0
