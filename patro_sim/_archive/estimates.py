"""Standard errors from variances, intervals or p-values, and 2 × 2 tables from counts."""

from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow.compute as pc
from scipy.special import ndtri

from patro_sim import _limits as limits
from patro_sim._numerics.arrays import Array
from patro_sim._spreadsheets.columns import Column, matches
from patro_sim._spreadsheets.numbers import (
    last_place,
    to_counts,
    to_logs,
    to_numbers,
    without_percent,
)

_BELOW = r"^\s*(p\s*)?(<=?|≤)"
_OFF_CENTRE = 0.1  # of an interval's width, between its two arms


@dataclass
class RoleColumns:
    """The table's columns by role, and what reading them has turned up."""

    columns: dict[str, Column]
    decimal: str | None
    notes: list[str]
    in_logs: bool = False  # the effects and their intervals are ratios, to be taken as logs
    in_percent: dict[str, bool] = field(default_factory=dict)

    def __getitem__(self, role: str) -> Column:
        return self.columns[role]

    def numbers(self, role: str, prefix: str | None = None) -> Array:
        """Without percent signs, and without any `prefix`, which is a pattern."""
        column = self[role]
        if prefix and column.is_text:
            column = replace(column, values=pc.replace_substring_regex(column.values, prefix, ""))
        bare, signed = without_percent(column)
        values = to_numbers(bare, self.decimal)
        self.in_percent[role] = bool(signed.any())
        if signed.any():
            unsigned = ~signed & (np.abs(values) > 0)
            column.refuse(unsigned, "has no percent sign, unlike others in its column.")
        if self.in_logs and role in ("effect", "lower", "upper"):
            column.refuse(signed, "is in percent, but --transform log takes ratios.")
            return to_logs(column, values)
        return values


def standard_errors(cells: RoleColumns, effect: Array, level: float) -> Array:
    """NaN or zero for a row that gives none."""
    if "p_value" in cells.columns:
        return _from_p_values(cells, effect)
    if "lower" in cells.columns:
        return _from_intervals(cells, effect, level)
    role, meaning = ("se", "standard error") if "se" in cells.columns else ("variance", "variance")
    values = cells.numbers(role)
    cells[role].refuse(values < 0, f"is negative, so it is no {meaning}.")
    ratio = np.exp(effect) if cells.in_logs else 1.0  # by the delta method
    if role == "se":
        return values / ratio
    signed = cells.in_percent[role] & (values > 0)
    cells[role].refuse(signed, "is in percent, but a variance has squared units.")
    return np.sqrt(values) / ratio


def _from_intervals(cells: RoleColumns, effect: Array, level: float) -> Array:
    lower, upper = cells.numbers("lower"), cells.numbers("upper")
    cells["lower"].refuse(lower > upper, "is above the interval's upper end.")
    outside = (effect < lower) | (effect > upper)
    cells["effect"].refuse(outside, "lies outside its own interval. Are the units the same?")
    rounding = 2 * last_place(np.concatenate([effect, lower, upper]))
    lopsided = np.abs(lower + upper - 2 * effect) > _OFF_CENTRE * (upper - lower) + rounding
    if lopsided.any() and not cells.in_logs:
        cells.notes.append(
            "Some intervals are not centred on their effects, so their widths give only rough "
            f"standard errors: {cells['effect'].cite(np.flatnonzero(lopsided))}. "
            "If the effects are ratios, add --transform log."
        )
    return (upper - lower) / (2 * ndtri((1 + level) / 2))


def _from_p_values(cells: RoleColumns, effect: Array) -> Array:
    """Two-sided, from a normal test of no effect."""
    column = cells["p_value"]
    bounded = column.is_text and matches(column.values, _BELOW)
    p = cells.numbers("p_value", prefix=_BELOW)
    p = p / 100 if cells.in_percent["p_value"] else p
    cells["p_value"].refuse((p < 0) | (p > 1), "is not a p-value, which lies between 0 and 1.")
    # Leaving these rows out would take the largest effects out of the archive.
    if (p > 0).any() and (bounded := bounded | (p == 0)).any():
        p = np.where(p == 0, min(last_place(p) / 2 or 1, p[p > 0].min()), p)
        cells.notes.append(
            f"Some p-values are only known to be small: {column.cite(np.flatnonzero(bounded))}. "
            "Each was taken at its upper bound, which overstates the row's standard error."
        )
    return np.abs(effect) / np.where(p < 1, -ndtri(p / 2), np.nan)


def count_tables(cells: RoleColumns) -> Array:
    """For each row: treated successes and failures, then control successes and failures."""
    columns = []
    for arm in "treated", "control":
        trials = _counts(cells, f"{arm}_n")
        successes = _counts(cells, f"{arm}_successes")
        problem = f"is more successes than the trials in {cells[f'{arm}_n'].name!r}."
        cells[f"{arm}_successes"].refuse(successes > trials, problem)
        columns += [successes, trials - successes]
    return np.column_stack(columns)


def _counts(cells: RoleColumns, role: str) -> Array:
    column, in_percent = without_percent(cells[role])
    others = [other for name, other in cells.columns.items() if name != role]
    values = to_counts(column, cells.decimal, counts=others)
    fractional = (values % 1 > 0) | (in_percent & (values > 0))
    cells[role].refuse((values < 0) | fractional, "is not a count.")
    cells[role].refuse(values > limits.UNITS, f"is more than the limit of {limits.UNITS:,}.")
    return values
