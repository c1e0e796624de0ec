"""One reader for CSV, TSV, xlsx, Parquet and DataFrames. It finds columns and leaves them raw."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from patro_sim._errors import InputError
from patro_sim._files import decode, read_bytes, reason
from patro_sim._numerics.arrays import Array
from patro_sim._scenario import limits
from patro_sim._scenario.loading import bundled_folder
from patro_sim._tables.columns import Column, places_of
from patro_sim._tables.delimited import read_text
from patro_sim._tables.typed import from_series, read_parquet, read_workbook


def read_columns(source: Any, names: Sequence[str]) -> list[Column]:
    """The named columns of a file or DataFrame, without the rows in which all are empty."""
    if isinstance(source, pd.DataFrame):
        places = places_of(list(source.columns), names, "the DataFrame")
        columns = [from_series(n, source.iloc[:, k]) for n, k in zip(names, places, strict=True)]
    elif isinstance(source, str | os.PathLike):
        columns = _read_file(_locate(source), names)
    else:
        raise InputError(f"Data must be a path or a pandas DataFrame, not {type(source).__name__}.")
    filled = np.logical_or.reduce([_filled(column.values) for column in columns])
    if not filled.any():
        raise InputError(f"There are no data under the columns {', '.join(map(repr, names))}.")
    return columns if filled.all() else [column[filled] for column in columns]


def _locate(source: str | os.PathLike[str]) -> Path:
    """The user's file; or, where there is none, the bundled table of that name."""
    name = os.fspath(source)
    if os.path.exists(name) and not os.path.isdir(name):
        return Path(name)
    tables = bundled_folder().glob("*.csv")
    return next((path for path in tables if name in (path.stem, path.name)), Path(name))


def _filled(values: pa.Array) -> Array:
    if pa.types.is_large_string(values.type):
        values = pc.not_equal(pc.utf8_trim_whitespace(values), "")
        return pc.fill_null(values, False).to_numpy(zero_copy_only=False)
    return values.is_valid().to_numpy(zero_copy_only=False)


def _read_file(path: Path, names: Sequence[str]) -> list[Column]:
    content = read_bytes(path, limits.TABLE_BYTES, "table")
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    binary = {b"PK\x03\x04": read_workbook, b"PAR1": read_parquet}.get(content[:4])
    if binary is None:
        text = decode(content, str(path)).rstrip("\x1a")
        del content
        return read_text(text, names, str(path))
    try:
        return binary(content, names, str(path))
    except InputError:
        raise
    except Exception as error:  # a damaged archive fails in many ways
        raise InputError(
            f"{path} is damaged, or is not xlsx or Parquet: {reason(error)}."
        ) from error
