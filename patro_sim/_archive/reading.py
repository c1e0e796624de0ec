"""An archive as it is kept, turned into a likelihood curve for each row."""

import os
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from patro_sim import _limits as limits
from patro_sim._archive.curves import NormalCurves, RowCurves
from patro_sim._archive.estimates import RoleColumns, count_tables, standard_errors
from patro_sim._errors import InputError, brief
from patro_sim._numerics.arrays import Array
from patro_sim._scenario.loading import PathLike
from patro_sim._tables.columns import Column
from patro_sim._tables.reader import read_table

LEAST_ROWS = 5
_WIDEST_RATIO = 1e9  # to the median standard error; beyond it a cell is round-off or a slip
_COUNTS = ("control_n", "control_successes", "treated_n", "treated_successes")
_FORMS = (
    ("effect", "se"),
    ("effect", "variance"),
    ("effect", "lower", "upper"),
    ("effect", "p_value"),
    _COUNTS,
)


@dataclass(frozen=True)
class Archive:
    curves: RowCurves
    cells: tuple[Column, Column]  # where each row's effect and error came from
    units: str  # "percent", "log odds ratio", or "" if the table does not say
    left_out: int
    notes: list[str]


def read_archive(
    source: PathLike | pd.DataFrame,
    names: Mapping[str, str | None],
    level: float,
    where: Mapping[str, object] | None,
    decimal: str | None,
) -> Archive:
    """`names` gives the column, or None, for each of `fit_prior`'s column arguments."""
    form = _form(names, level)
    table = read_table(_asos(source), [str(names[role]) for role in form], where)
    if len(table.columns[0].rows) > limits.ARCHIVE_ROWS:
        raise InputError(f"The archive has more than the limit of {limits.ARCHIVE_ROWS:,} rows.")
    cells = RoleColumns(dict(zip(form, table.columns, strict=True)), decimal, list(table.notes))
    if form == _COUNTS:
        curves, usable = _from_counts(cells)
        units = "log odds ratio"
    else:
        effect = cells.numbers("effect")
        se = standard_errors(cells, effect, level)
        units = _units(cells, effect, se)
        curves, usable = _from_estimates(cells, effect, se, form[-1])
    origins = table.columns[0][usable], table.columns[-1][usable]
    return Archive(curves, origins, units, int((~usable).sum()), cells.notes)


def _from_estimates(
    cells: RoleColumns, effect: Array, se: Array, error_role: str
) -> tuple[RowCurves, Array]:
    """The usable rows' curves, and which rows those are."""
    usable = (se > 0) & np.isfinite(se) & ~np.isnan(effect)
    typical = np.median(se[usable]) if usable.any() else 0
    usable &= se > typical / _WIDEST_RATIO
    _require_rows(usable, "an effect and a standard error above zero")
    problem = f"is over nine orders of magnitude from the typical standard error, {typical:.3g}."
    cells.refuse("effect", usable & (np.abs(effect) > _WIDEST_RATIO * typical), problem)
    cells.refuse(error_role, usable & (se > _WIDEST_RATIO * typical), problem)
    reason = "a missing effect or a standard error that is missing, zero or only round-off"
    _note_left_out(cells, error_role, ~usable, reason)
    return NormalCurves(effect[usable], se[usable]), usable


def _from_counts(cells: RoleColumns) -> tuple[RowCurves, Array]:
    """The usable rows' curves, and which rows those are."""
    from patro_sim._archive.counts import count_curves  # late, since numba is slow to import

    tables = count_tables(cells)
    a, b, c, d = tables.T
    complete = (a + b > 0) & (c + d > 0)
    usable = complete & (a + c > 0) & (b + d > 0)
    _require_rows(usable, "trials in both arms, with a success and a failure among them")
    _note_left_out(cells, "treated_successes", ~complete, "a missing count or an empty arm")
    reason = "having no successes, or no failures, in either arm, which is as likely at any effect"
    _note_left_out(cells, "treated_successes", complete & ~usable, reason)

    bounded_below = usable & (a > 0) & (d > 0)
    bounded_above = usable & (b > 0) & (c > 0)
    if not (bounded_below.any() and bounded_above.any()):
        better, worse = ("treated", "control") if bounded_below.any() else ("control", "treated")
        raise InputError(
            f"In every row the {worse} arm has no successes or the {better} arm no failures, so "
            "the likeliest odds ratio is infinite or zero, and no prior fits. Check the columns."
        )
    if not (bounded_below & bounded_above).any():
        cells.notes.append(
            "Every row has an arm with no successes or no failures, so the archive puts no upper "
            "limit on the spread of the effects. Do not rely on the fitted spread."
        )
    return count_curves(tables[usable]), usable


def _require_rows(usable: Array, having: str) -> None:
    if usable.sum() < LEAST_ROWS:
        raise InputError(
            f"Only {usable.sum()} rows have {having}; a fit needs at least {LEAST_ROWS}."
        )


def _note_left_out(cells: RoleColumns, role: str, left_out: Array, reason: str) -> None:
    if count := int(left_out.sum()):
        cells.notes.append(
            f"{count:,} {'rows were' if count > 1 else 'row was'} left out, for {reason}: "
            f"{cells.columns[role].cite(np.flatnonzero(left_out))}."
        )


def _form(names: Mapping[str, str | None], level: float) -> tuple[str, ...]:
    given = [role for role, name in names.items() if name is not None]
    form = next((form for form in _FORMS if set(form) == set(given)), None)
    if form is None:
        flags = ", ".join("--" + role.replace("_", "-") for role in given)
        raise InputError(
            "Name the archive's columns in one of two ways: --effect with just one of --se, "
            "--variance, --lower and --upper, or --p-value; or all of --control-n, "
            "--control-successes, --treated-n and --treated-successes. "
            f"You gave {flags or 'none'}."
        )
    if not (isinstance(level, float | np.floating) and 0 < level < 1):
        raise InputError(f"level: must lie between 0 and 1, as 0.95 does, not {brief(level)}.")
    if level != 0.95 and "lower" not in form:
        raise InputError("--level is that of an interval, so it needs --lower and --upper.")
    return form


def _asos(source: PathLike | pd.DataFrame) -> PathLike | pd.DataFrame:
    if not isinstance(source, str) or source != "asos" or os.path.isfile(source):
        return source
    if os.path.isfile("asos.csv"):
        return "asos.csv"
    raise InputError(
        "There is no asos.csv in the working folder, and the ASOS data are not bundled. "
        "Liu, Cardoso, Couturier and McCoy publish them at https://osf.io/64jsb/ "
        '("Datasets for Online Controlled Experiments", NeurIPS 2021). '
        "To try fit-prior on simulated data, use the name store_tests."
    )


def _units(cells: RoleColumns, effect: Array, se: Array) -> str:
    """Percent signs are dropped, so every column must be in percent or none."""
    marks = {role: mark for role, mark in cells.in_percent.items() if role != "p_value"}
    if shown := [
        cells.columns[role].name for role in marks if cells.columns[role].shown_as_percent
    ]:
        cells.notes.append(
            f"The sheet shows {shown[0]!r} in percent, but stores 1% as 0.01, and the prior is "
            "fitted to what it stores. For a prior in percent, save the sheet as CSV."
        )
    if not any(marks.values()):
        return ""
    if not all(marks.values()):
        signed, bare = (
            next(cells.columns[role].name for role in marks if marks[role] == mark)
            for mark in (True, False)
        )
        mismatch = f"Column {signed!r} has percent signs and {bare!r} has none"
        scores = np.abs(effect[se > 0] / se[se > 0])
        if shown or (np.nansum(scores) and not 0.1 < np.nanmedian(scores) < 10):
            raise InputError(f"{mismatch}, and their units seem to differ. Write both alike.")
        cells.notes.append(f"{mismatch}. Both were taken to be in percent.")
    return "percent"
