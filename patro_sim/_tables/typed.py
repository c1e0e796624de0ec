"""Columns from sources whose cells have types: Parquet, xlsx and DataFrames."""

import io
import itertools
import warnings
import zipfile
from collections.abc import Iterable, Sequence
from numbers import Real

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as parquet

from patro_sim._errors import InputError
from patro_sim._scenario import limits
from patro_sim._tables.columns import ROWS_ABOVE_HEADER, Column, find_header, places_of


def read_parquet(content: bytes, names: Sequence[str], source: str) -> list[Column]:
    file = parquet.ParquetFile(pa.BufferReader(content))
    if file.metadata.num_rows > limits.TABLE_ROWS:
        raise InputError(f"{source} has more than the limit of {limits.TABLE_ROWS:,} rows.")
    header = file.schema_arrow.names
    chosen = [header[k] for k in places_of(header, names, source)]
    table = file.read(columns=list(dict.fromkeys(chosen)))
    return [_typed(n, table[c].combine_chunks()) for n, c in zip(names, chosen, strict=True)]


def read_workbook(content: bytes, names: Sequence[str], source: str) -> list[Column]:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > limits.WORKBOOK_BYTES:
            raise InputError(f"{source} unpacks to over {limits.WORKBOOK_BYTES:,} bytes. Use CSV.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which do not matter here
        sheets = openpyxl.load_workbook(
            io.BytesIO(content), read_only=True, data_only=True
        ).worksheets
        for sheet in sheets:
            sheet.reset_dimensions()  # some programs record the wrong extent
        tops = [list(itertools.islice(sheet.values, ROWS_ABOVE_HEADER)) for sheet in sheets]
        found = [find_header(top, names) for top in tops]
        best = found.index(max(found))
        above = found[best][1]
        places = places_of(tops[best][above] if tops[best] else [], names, source)
        rivals = [
            s.title for s, f in zip(sheets, found, strict=True) if f[0][0] == found[best][0][0]
        ]
        if len(rivals) > 1:
            raise InputError(f"In {source}, the sheets {rivals} all have these columns. Keep one.")
        rows = itertools.islice(sheets[best].values, above + 1, None)
        cells = [[row[k] if k < len(row) else None for k in places] for row in rows]
    return [_mixed(name, [row[k] for row in cells], above + 2) for k, name in enumerate(names)]


def from_series(name: str, series: pd.Series) -> Column:
    if series.dtype != object:
        try:
            values = pa.array(series, from_pandas=True)
            return _typed(name, values.combine_chunks() if hasattr(values, "chunks") else values)
        except pa.ArrowException:
            pass
    return _mixed(name, series.astype(object).where(series.notna(), None), 1)


def _typed(name: str, values: pa.Array) -> Column:
    if pa.types.is_dictionary(values.type):
        values = values.dictionary_decode()
    if not (pa.types.is_integer(values.type) or pa.types.is_floating(values.type)):
        if pa.types.is_decimal(values.type):
            values = values.cast(pa.float64())
        else:
            values = values.cast(pa.large_string())
    return Column(name, values, np.arange(len(values)) + 1)


def _mixed(name: str, cells: Iterable[object], first_row: int) -> Column:
    cells = list(cells)
    exact = np.array([float(cell) if isinstance(cell, Real) else np.nan for cell in cells])
    text = pa.array([None if cell is None else str(cell) for cell in cells], pa.large_string())
    return Column(name, text, np.arange(len(cells)) + first_row, exact=exact)
