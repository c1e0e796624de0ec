"""One reader for CSV, TSV, xlsx, Parquet and DataFrames. It finds columns and leaves them raw."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from patro_sim import _limits as limits
from patro_sim._errors import InputError, brief
from patro_sim._files import encoding_hint, read_bytes, reason, to_utf8
from patro_sim._scenario.loading import PathLike, bundled_folder
from patro_sim._spreadsheets.columns import SHEET_ROWS, Column, Found, filled, fold, selected
from patro_sim._spreadsheets.delimited import read_text
from patro_sim._spreadsheets.options import Condition
from patro_sim._spreadsheets.picking import as_meant, compares, meeting
from patro_sim._spreadsheets.spellings import remarks
from patro_sim._spreadsheets.totals import find_totals
from patro_sim._spreadsheets.typed import read_frame, read_parquet
from patro_sim._spreadsheets.workbook import read_workbook

_MOST_LISTED = 20  # columns


@dataclass(frozen=True)
class Table:
    """The data rows of a user's table."""

    columns: list[Column]  # those asked for, in that order
    others: list[Column]  # the rest; only their first rows, if no spreadsheet could hold the table
    notes: list[str]  # what the reader left out or assumed, for the user to see
    rows: int  # in the file, before any were left out


def read_table(
    source: PathLike | pd.DataFrame,
    names: Sequence[str],
    where: Sequence[Condition] = (),
    hints: Sequence[str] = (),
    decimal: str | None = None,
) -> Table:
    """The rows that meet the conditions, less empty rows and totals.

    `hints` are columns that may be there, and help to find the header.
    """
    folded = [fold(name) for name in names]
    if twice := [name for name in names if folded.count(fold(name)) > 1]:
        raise InputError(f"The same column, {twice[0]!r}, is given for two roles.")
    asked = [*names, *dict.fromkeys(c.column for c in where if c.column not in names)]
    columns, others = _read(source, asked, hints)
    for column in columns or others:
        if column.unreadable:
            raise InputError(
                f"Column {column.name!r} has the type {column.unreadable}, which is neither text "
                "nor numbers. Convert it, or leave it out."
            )
    has_data = filled(columns or others)
    if not has_data.any():
        under = f"the columns {', '.join(map(repr, names))}" if names else "the header"
        raise InputError(f"There are no data under {under}.")
    columns, others = selected(columns, has_data), selected(others, has_data)
    rows = int(np.count_nonzero(has_data))
    where = [as_meant(each, columns[asked.index(each.column)]) for each in where]

    def keep(conditions: list[Condition]) -> None:
        if conditions:
            pairs = [(each, columns[asked.index(each.column)]) for each in conditions]
            if not (chosen := meeting(pairs, len(columns[0].rows), decimal)).any():
                listed = ", ".join(map(str, where))
                raise InputError(f"No row meets all of the conditions: {listed}.")
            columns[:], others[:] = selected(columns, chosen), selected(others, chosen)

    # Labels pick a part whose totals add up. Comparisons come last: "Total" is no number.
    keep([each for each in where if not compares(each)])
    notes: list[str] = []
    if len(has_data) <= SHEET_ROWS:
        compared = [columns[asked.index(each.column)] for each in where if compares(each)]
        totals, notes = find_totals(columns[: len(names)], [*others, *compared])
        columns, others = selected(columns, ~totals), selected(others, ~totals)
    keep([each for each in where if compares(each)])
    columns = columns[: len(names)]
    return Table(columns, others, notes + [note for c in columns for note in remarks(c)], rows)


def unused(columns: list[Column]) -> str:
    """A clause that names the columns which played no part."""
    names = [brief(column.name) for column in columns if column.name]
    more = f" and {len(names) - _MOST_LISTED:,} more" * (len(names) > _MOST_LISTED)
    return (
        f"not used: {', '.join(names[:_MOST_LISTED])}{more}" if names else "every column was used"
    )


def _read(source: PathLike | pd.DataFrame, names: Sequence[str], hints: Sequence[str]) -> Found:
    if isinstance(source, pd.DataFrame):
        return read_frame(source, names)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"Data must be a path or a pandas DataFrame, not {type(source).__name__}.")
    path = _locate(source)
    content = read_bytes(path, limits.TABLE_BYTES, "table")
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    if content.startswith(b"\x1f\x8b"):
        raise InputError(f"{path} is compressed with gzip. Unpack it first.")
    binary = {b"PK\x03\x04": read_workbook, b"PAR1": read_parquet}.get(content[:4])
    if binary is None:
        text = to_utf8(content, str(path)).rstrip(b"\x1a")
        try:
            return read_text(text, names, hints, str(path))
        except InputError as error:
            hint = "" if "".join(names).isascii() else encoding_hint(content)
            raise InputError(f"{error}{hint}") from None
    try:
        return binary(content, names, hints, str(path))
    except InputError:
        raise
    except Exception as error:  # a damaged archive fails in many ways
        raise InputError(
            f"{path} is damaged, or is not xlsx or Parquet: {reason(error)}."
        ) from error


def _locate(source: PathLike) -> Path:
    """The user's file; or, where there is none, the bundled table of that name."""
    name = os.fspath(source)
    if os.path.exists(name) and not os.path.isdir(name):
        return Path(name)
    tables = bundled_folder().glob("*.csv")
    return next((path for path in tables if name in (path.stem, path.name)), Path(name))
