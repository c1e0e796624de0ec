"""Columns from sources whose cells have types: Parquet and DataFrames."""

from __future__ import annotations

import datetime
from collections.abc import Iterable, Sequence
from contextlib import suppress
from decimal import Decimal
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from patro_sim import _limits as limits
from patro_sim._errors import InputError
from patro_sim._spreadsheets.columns import Column, Found, others_of, places_of, rows_of_others

if TYPE_CHECKING:
    import pandas as pd


def read_parquet(content: bytes, names: Sequence[str], hints: Sequence[str], source: str) -> Found:
    from pyarrow.parquet import ParquetFile

    file = ParquetFile(pa.BufferReader(content))
    if (rows := file.metadata.num_rows) > limits.TABLE_ROWS:
        raise InputError(f"{source} has more than the limit of {limits.TABLE_ROWS:,} rows.")
    header = file.schema_arrow.names
    places = places_of(header, names, source)
    table = file.read(columns=list(dict.fromkeys(header[k] for k in places)))
    columns = [_typed(name, table[header[k]]) for name, k in zip(names, places, strict=True)]
    rest = others_of(header, places)
    if not (rest and rows):
        return columns, []
    wanted = rows_of_others(rows)
    batches: list[pa.RecordBatch] = []
    for batch in file.iter_batches(wanted, columns=[header[k] for k in rest]):
        batches.append(batch)  # it may end early, with its row group
        if sum(map(len, batches)) >= wanted:
            break
    top = pa.Table.from_batches(batches).slice(0, wanted)
    return columns, list(map(_typed, top.column_names, top.columns))


def read_frame(frame: pd.DataFrame, names: Sequence[str]) -> Found:
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    places = places_of(list(frame.columns), names, "the DataFrame")
    kept = slice(rows_of_others(len(frame)))
    others = others_of(list(frame.columns), places)
    return (
        [_from_series(name, frame.iloc[:, k]) for name, k in zip(names, places, strict=True)],
        [_from_series(name, frame.iloc[kept, k]) for k, name in others.items()],
    )


def _from_series(name: str, series: pd.Series) -> Column:
    with suppress(pa.ArrowException, OverflowError, TypeError, ValueError):  # cells of mixed types
        values = pa.array(series, from_pandas=True)
        if series.dtype != object or pa.types.is_string(values.type):
            return _typed(name, values)
    return from_cells(name, series.astype(object).where(series.notna(), None), 1)


def _typed(name: str, values: pa.Array | pa.ChunkedArray) -> Column:
    if pa.types.is_dictionary(values.type):
        chunks = [chunk.dictionary_decode() for chunk in pa.chunked_array(values).chunks]
        values = pa.chunked_array(chunks, values.type.value_type)
    if isinstance(values, pa.ChunkedArray):
        values = values.combine_chunks()
    rows = np.arange(1, len(values) + 1, dtype=np.int32)
    if pa.types.is_duration(values.type):
        seconds = values.to_numpy(zero_copy_only=False) / np.timedelta64(1, "s")
        text = pa.array(seconds, from_pandas=True).cast(pa.large_string())
        return Column(name, text, rows, exact=seconds, durations=True)
    if pa.types.is_integer(values.type) or pa.types.is_floating(values.type):
        return Column(name, values, rows)
    if (text := _as_text(values)) is not None:
        return Column(name, text, rows)
    blank = pa.nulls(len(values), pa.large_string())
    return Column(name, blank, rows, unreadable=str(values.type))


def _as_text(values: pa.Array) -> pa.Array | None:
    """None for lists, maps and records, which no label or number can stand for."""
    kind = values.type
    if isinstance(kind, pa.BaseExtensionType):
        if kind.extension_name.startswith("pandas."):  # intervals and periods
            cells = values.to_pandas()
            return pa.array(cells.astype(str).where(cells.notna()), pa.large_string())
        if pa.types.is_nested(kind.storage_type):
            return None
    else:
        with suppress(pa.ArrowException):
            return values.cast(pa.large_string())
        is_interval = pa.types.is_struct(kind) and kind.names == ["left", "right"]
        if pa.types.is_nested(kind) and not is_interval:
            return None
    texts = [None if cell is None else str(cell) for cell in values.to_pylist()]  # UUIDs, bytes
    return pa.array(texts, pa.large_string())


def from_cells(name: str, cells: Iterable[object], first_row: int) -> Column:
    """A column of Python objects, which may mix numbers and text."""
    cells = list(cells)
    exact = np.array([_number(cell) for cell in cells])
    text = [None if cell is None else str(cell).encode(errors="replace") for cell in cells]
    return Column(
        name,
        pa.array(text, pa.large_string()),
        np.arange(len(cells)) + first_row,
        exact=exact,
        durations=any(isinstance(cell, datetime.timedelta) for cell in cells),
    )


def _number(cell: object) -> float:
    if isinstance(cell, datetime.timedelta):
        return cell.total_seconds()
    with suppress(OverflowError, TypeError):
        return float(cell) if isinstance(cell, Real | Decimal) else np.nan
    return np.nan
