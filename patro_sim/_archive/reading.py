"""An archive as it is kept, turned into effects and their standard errors."""

import os
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from patro_sim import _limits as limits
from patro_sim._archive.estimates import Cells, log_odds_ratios, standard_errors
from patro_sim._errors import InputError, brief
from patro_sim._numerics.arrays import Array
from patro_sim._scenario.loading import PathLike
from patro_sim._tables.columns import Column
from patro_sim._tables.reader import read_table

LEAST_ROWS = 5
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
    effect: Array
    se: Array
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
    cells = Cells(dict(zip(form, table.columns, strict=True)), decimal, list(table.notes))
    if form == _COUNTS:
        (effect, se), units = log_odds_ratios(cells), "log odds ratio"
    else:
        effect = cells.numbers("effect")
        se = standard_errors(cells, effect, level)
        units = _units(cells, effect, se)

    usable = (se > 0) & np.isfinite(se) & ~np.isnan(effect)
    typical = np.median(se[usable]) if usable.any() else 0
    usable &= se > 1e-9 * typical  # anything less is a zero with round-off
    if usable.sum() < LEAST_ROWS:
        raise InputError(
            f"Only {usable.sum()} rows have an effect and a standard error above zero; "
            f"a fit needs at least {LEAST_ROWS}."
        )
    problem = f"is over nine orders of magnitude from the typical standard error, {typical:.3g}."
    cells.refuse(form[0], usable & (np.abs(effect) > 1e9 * typical), problem)
    cells.refuse(form[-1], usable & (se > 1e9 * typical), problem)
    if left_out := int((~usable).sum()):
        cells.notes.append(
            f"{left_out:,} {'rows were' if left_out > 1 else 'row was'} left out, for a missing "
            "effect or a standard error that is missing, zero or only round-off: "
            f"{cells.columns[form[-1]].cite(np.flatnonzero(~usable))}."
        )
    origins = table.columns[0][usable], table.columns[-1][usable]
    return Archive(effect[usable], se[usable], origins, units, left_out, cells.notes)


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


def _units(cells: Cells, effect: Array, se: Array) -> str:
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
