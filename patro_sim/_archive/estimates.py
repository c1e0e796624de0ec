"""Standard errors from variances, intervals or p-values, and 2 × 2 tables from counts."""

from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow.compute as pc
from scipy.special import ndtri

from patro_sim import _limits as limits
from patro_sim._numerics.arrays import Array
from patro_sim._tables.columns import Column, matches
from patro_sim._tables.numbers import to_counts, to_numbers, without_percent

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

    def numbers(self, role: str) -> Array:
        column, signed = without_percent(self.columns[role])
        values = to_numbers(column, self.decimal)
        self.in_percent[role] = bool(signed.any())
        if signed.any():
            unsigned = ~signed & (np.abs(values) > 0)
            self.refuse(role, unsigned, "has no percent sign, unlike others in its column.")
        if self.in_logs and role in ("effect", "lower", "upper"):
            self.refuse(role, signed, "is in percent, but --transform log takes ratios.")
            self.refuse(role, values <= 0, "is not positive, so it has no log.")
            return np.log(values)
        return values

    def refuse(self, role: str, faulty: Array, problem: str) -> None:
        if faulty.any():
            raise self.columns[role].fault(int(faulty.argmax()), problem)


def standard_errors(cells: RoleColumns, effect: Array, level: float) -> Array:
    """NaN or zero for a row that gives none."""
    if "p_value" in cells.columns:
        return _from_p_values(cells, effect)
    if "lower" in cells.columns:
        return _from_intervals(cells, effect, level)
    role, meaning = ("se", "standard error") if "se" in cells.columns else ("variance", "variance")
    values = cells.numbers(role)
    cells.refuse(role, values < 0, f"is negative, so it is no {meaning}.")
    ratio = np.exp(effect) if cells.in_logs else 1.0  # by the delta method
    if role == "se":
        return values / ratio
    signed = cells.in_percent[role] & (values > 0)
    cells.refuse(role, signed, "is in percent, but a variance has squared units.")
    return np.sqrt(values) / ratio


def _from_intervals(cells: RoleColumns, effect: Array, level: float) -> Array:
    lower, upper = cells.numbers("lower"), cells.numbers("upper")
    cells.refuse("lower", lower > upper, "is above the interval's upper end.")
    outside = (effect < lower) | (effect > upper)
    cells.refuse("effect", outside, "lies outside its own interval. Are the units the same?")
    rounding = 2 * _last_digit(np.concatenate([effect, lower, upper]))
    lopsided = np.abs(lower + upper - 2 * effect) > _OFF_CENTRE * (upper - lower) + rounding
    if lopsided.any() and not cells.in_logs:
        cells.notes.append(
            "Some intervals are not centred on their effects, so their widths give only rough "
            f"standard errors: {cells.columns['effect'].cite(np.flatnonzero(lopsided))}. "
            "If the effects are ratios, add --transform log."
        )
    return (upper - lower) / (2 * ndtri((1 + level) / 2))


def _from_p_values(cells: RoleColumns, effect: Array) -> Array:
    """Two-sided, from a normal test of no effect."""
    column = cells.columns["p_value"]
    bounded = np.zeros(len(effect), dtype=bool)
    if column.is_text:
        bounded = matches(column.values, _BELOW)
        bare = pc.replace_substring_regex(column.values, _BELOW, "")
        cells.columns["p_value"] = replace(column, values=bare)
    p = cells.numbers("p_value") / (100 if cells.in_percent["p_value"] else 1)
    cells.columns["p_value"] = column
    cells.refuse("p_value", (p < 0) | (p > 1), "is not a p-value, which lies between 0 and 1.")
    # Leaving these rows out would take the largest effects out of the archive.
    if (p > 0).any() and (bounded := bounded | (p == 0)).any():
        p = np.where(p == 0, min(_last_digit(p) / 2 or 1, p[p > 0].min()), p)
        cells.notes.append(
            f"Some p-values are only known to be small: {column.cite(np.flatnonzero(bounded))}. "
            "Each was taken at its upper bound, which overstates the row's standard error."
        )
    return np.abs(effect) / np.where(p < 1, -ndtri(p / 2), np.nan)


def _last_digit(values: Array) -> float:
    """The unit to which the values were rounded, or 0 if they were not."""
    values = values[~np.isnan(values)]
    rounded = (k for k in range(9) if np.allclose(values.round(k), values, rtol=1e-12, atol=0))
    return 10.0 ** -next(rounded, np.inf)


def count_tables(cells: RoleColumns) -> Array:
    """For each row: treated successes and failures, then control successes and failures."""
    columns = []
    for arm in "treated", "control":
        trials = _counts(cells, f"{arm}_n")
        successes = _counts(cells, f"{arm}_successes")
        problem = f"is more successes than the trials in {cells.columns[f'{arm}_n'].name!r}."
        cells.refuse(f"{arm}_successes", successes > trials, problem)
        columns += [successes, trials - successes]
    return np.column_stack(columns)


def _counts(cells: RoleColumns, role: str) -> Array:
    column, in_percent = without_percent(cells.columns[role])
    others = [other for name, other in cells.columns.items() if name != role]
    values = to_counts(column, cells.decimal, counts=others)
    fractional = (values % 1 > 0) | (in_percent & (values > 0))
    cells.refuse(role, (values < 0) | fractional, "is not a count.")
    cells.refuse(role, values > limits.UNITS, f"is more than the limit of {limits.UNITS:,}.")
    return values
