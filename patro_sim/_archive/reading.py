"""An archive as it is kept, turned into a likelihood curve for each row."""

import os
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from patro_sim import _limits as limits
from patro_sim._archive.curves import NormalCurves, RowCurves
from patro_sim._archive.estimates import RoleColumns, count_tables, standard_errors
from patro_sim._archive.layout import COUNTS, ArchiveLayout
from patro_sim._errors import InputError
from patro_sim._numerics.arrays import Array
from patro_sim._scenario.loading import PathLike
from patro_sim._spreadsheets.categories import Categories
from patro_sim._spreadsheets.columns import Column, by_name, filled, selected
from patro_sim._spreadsheets.labels import groups_of
from patro_sim._spreadsheets.picking import last_rows, ordered
from patro_sim._spreadsheets.reader import read_table, unused

LEAST_ROWS = 5
_WIDEST_RATIO = 1e9  # to the median standard error; beyond it a cell is round-off or a slip


@dataclass(frozen=True)
class Archive:
    curves: RowCurves
    columns: dict[str, Column]  # by role, in the rows of `curves`
    unused: list[Column]  # likewise
    trials: Array | None  # of each row, where the archive has counts
    units: str  # "percent", "log odds ratio", "log ratio", or "" if the table does not say
    left_out: int
    notes: list[str]
    layout: ArchiveLayout
    table: list[Column]  # every column as it was read

    @property
    def cells(self) -> tuple[Column, Column]:
        """Where each row's effect and error came from."""
        first, *_, last = self.columns.values()
        return first, last


def read_archive(source: PathLike | pd.DataFrame, layout: ArchiveLayout) -> tuple[Archive, str]:
    """The archive, and a sentence on how it was read."""
    layout.check()
    table = read_table(_asos(source), layout.columns, layout.where, decimal=layout.decimal)
    archive = interpret([*table.columns, *table.others], layout)
    test = f"one value of {' and '.join(map(repr, layout.test))}" if layout.test else "a row"
    account = (
        f"A test is {test}: of the table's {table.rows:,} rows, {len(archive.curves.se):,} were "
        f"fitted; {unused(table.others)}."
    )
    return replace(archive, notes=table.notes + archive.notes), account


def interpret(table: list[Column], layout: ArchiveLayout) -> Archive:
    named = by_name(table, layout.columns)
    rows = selected(table, _one_row_a_test(named, layout)) if layout.test else table
    if len(rows[0].rows) > limits.ARCHIVE_ROWS:
        raise InputError(f"The archive has more than the limit of {limits.ARCHIVE_ROWS:,} rows.")
    by_role = {role: by_name(rows, layout.columns)[name] for role, name in layout.roles.items()}
    cells = RoleColumns(by_role, layout.decimal, [], in_logs=bool(layout.transform))
    trials = None
    if tuple(by_role) == COUNTS:
        tables = count_tables(cells)
        curves, usable = _from_counts(cells, tables)
        units, trials = "log odds ratio", tables[usable].sum(axis=1)
    else:
        effect = cells.numbers("effect")
        se = standard_errors(cells, effect, layout.level)
        units = "log ratio" if layout.transform else _units(cells, effect, se)
        curves, usable = _from_estimates(cells, effect, se, list(by_role)[-1])
    others = [c for c in rows if c.name and c.name not in named and len(c.rows) == len(usable)]
    return Archive(
        curves,
        columns={role: column[usable] for role, column in by_role.items()},
        unused=selected(others, usable),
        trials=trials,
        units=units,
        left_out=int((~usable).sum()),
        notes=cells.notes,
        layout=layout,
        table=table,
    )


def _one_row_a_test(named: dict[str, Column], layout: ArchiveLayout) -> Array:
    """Each test's last filled row; or with no order, its only result."""
    results = [named[name] for name in layout.roles.values()]
    for name in layout.test:
        named[name].refuse(~filled([named[name]]), "is missing, so it names no test.")
    tests = groups_of([named[name] for name in layout.test])
    kept = np.logical_and.reduce([filled([column]) for column in results])
    if layout.latest:
        order = ordered(named[layout.latest], layout.decimal, "--latest")
        kept = last_rows(tests, order, kept)
    kept[kept] = Categories.crossed([tests, groups_of(results)])[kept].is_first  # copies count once
    advice = "" if layout.latest else "For running totals, add --latest. "
    named[layout.test[0]][kept].refuse(
        ~tests[kept].is_first,
        f"has another result in an earlier row. {advice}If it takes more columns to name a "
        "test, repeat --test; or pick one metric with --where.",
    )
    return kept


def _from_estimates(
    cells: RoleColumns, effect: Array, se: Array, error_role: str
) -> tuple[RowCurves, Array]:
    """The usable rows' curves, and which rows those are."""
    usable = (se > 0) & np.isfinite(se) & ~np.isnan(effect)
    typical = np.median(se[usable]) if usable.any() else 0
    usable &= se > typical / _WIDEST_RATIO
    _require_rows(usable, "an effect and a standard error above zero")
    problem = f"is over nine orders of magnitude from the typical standard error, {typical:.3g}."
    cells["effect"].refuse(usable & (np.abs(effect) > _WIDEST_RATIO * typical), problem)
    cells[error_role].refuse(usable & (se > _WIDEST_RATIO * typical), problem)
    reason = "a missing effect or a standard error that is missing, zero or only round-off"
    _note_left_out(cells, error_role, ~usable, reason)
    return NormalCurves(effect[usable], se[usable]), usable


def _from_counts(cells: RoleColumns, tables: Array) -> tuple[RowCurves, Array]:
    """The usable rows' curves, and which rows those are."""
    from patro_sim._archive.counts import count_curves  # late, since numba is slow to import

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
            f"{cells[role].cite(np.flatnonzero(left_out))}."
        )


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
    if shown := [cells[role].name for role in marks if cells[role].shown_as_percent]:
        cells.notes.append(
            f"The sheet shows {shown[0]!r} in percent, but stores 1% as 0.01, and the prior is "
            "fitted to what it stores. For a prior in percent, save the sheet as CSV."
        )
    if not any(marks.values()):
        return ""
    if not all(marks.values()):
        signed, bare = (
            next(cells[role].name for role in marks if marks[role] == mark)
            for mark in (True, False)
        )
        mismatch = f"Column {signed!r} has percent signs and {bare!r} has none"
        scores = np.abs(effect[se > 0] / se[se > 0])
        if shown or (np.nansum(scores) and not 0.1 < np.nanmedian(scores) < 10):
            raise InputError(f"{mismatch}, and their units seem to differ. Write both alike.")
        cells.notes.append(f"{mismatch}. Both were taken to be in percent.")
    return "percent"
