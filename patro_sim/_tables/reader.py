"""One reader for CSV, TSV, xlsx, Parquet and DataFrames. It finds columns and leaves them raw."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from patro_sim import _limits as limits
from patro_sim._errors import InputError
from patro_sim._files import encoding_hint, read_bytes, reason, to_utf8
from patro_sim._numerics.arrays import Array
from patro_sim._scenario.loading import PathLike, bundled_folder
from patro_sim._tables.columns import SHEET_ROWS, Column, Found, fold, raw
from patro_sim._tables.delimited import read_text
from patro_sim._tables.labels import Labels
from patro_sim._tables.spellings import remarks
from patro_sim._tables.totals import find_totals
from patro_sim._tables.typed import read_frame, read_parquet
from patro_sim._tables.workbook import read_workbook


@dataclass(frozen=True)
class Table:
    """The data rows of a user's table."""

    columns: list[Column]  # those asked for, in that order
    others: list[Column]  # the rest; only their first rows, if no spreadsheet could hold the table
    notes: list[str]  # what the reader left out or assumed, for the user to see


def read_table(
    source: PathLike | pd.DataFrame,
    names: Sequence[str],
    where: Mapping[str, object] | None = None,
    hints: Sequence[str] = (),
) -> Table:
    """The rows in which each column of `where` has its value, less empty rows and totals.

    `hints` are columns that may be there, and help to find the header.
    """
    where = where or {}
    folded = [fold(name) for name in names]
    if twice := [name for name in names if folded.count(fold(name)) > 1]:
        raise InputError(f"The same column, {twice[0]!r}, is given for two roles.")
    columns, others = _read(source, [*names, *where], hints)
    filled = _filled(columns or others)
    if not filled.any():
        under = f"the columns {', '.join(map(repr, names))}" if names else "the header"
        raise InputError(f"There are no data under {under}.")
    columns, others = _select(columns, filled), _select(others, filled)
    columns, conditions = columns[: len(names)], columns[len(names) :]

    chosen = np.ones(np.count_nonzero(filled), dtype=bool)
    for column, value in zip(conditions, where.values(), strict=True):
        labels = Labels.of(column)
        chosen &= labels.rows(labels.find(value))
    if not chosen.any():
        raise InputError(f"No row meets all of the conditions {dict(where)}.")
    columns, others = _select(columns, chosen), _select(others, chosen)

    notes: list[str] = []
    if len(filled) <= SHEET_ROWS:
        totals, notes = find_totals(columns, others)
        columns, others = _select(columns, ~totals), _select(others, ~totals)
    return Table(columns, others, notes + [note for c in columns for note in remarks(c)])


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


def _select(columns: list[Column], chosen: Array) -> list[Column]:
    return columns if chosen.all() else [c[chosen[: len(c.rows)]] for c in columns]


def _filled(columns: list[Column]) -> Array:
    """The rows in which some column has more than spaces."""
    filled = np.zeros(len(columns[0].rows) if columns else 0, dtype=bool)
    for column in columns:
        if filled.all():
            break
        values = column.values
        if column.is_text:
            codes, starts = raw(values)
            if len(codes) and not 32 < codes.min() <= codes.max() < 128:
                _, starts = raw(pc.utf8_trim_whitespace(values))
            filled |= starts[1:] > starts[:-1]
        else:
            filled |= values.is_valid().to_numpy(zero_copy_only=False)
    return filled
