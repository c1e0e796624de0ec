"""One reader for CSV, TSV, xlsx, Parquet and DataFrames. It finds columns and leaves them raw."""

import csv
import io
import itertools
import os
import unicodedata
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv
import pyarrow.parquet as parquet

from patro_sim._errors import InputError, brief, choices
from patro_sim._files import decode, read_bytes, reason
from patro_sim._numerics.arrays import Array
from patro_sim._scenario import limits

_DELIMITERS = ",;\t|"
_ROWS_ABOVE_HEADER = 200
_BATCH = 200_000


@dataclass(frozen=True)
class Column:
    """`values` are numbers or text. Where a sheet mixes the two, `exact` keeps the numbers."""

    name: str
    values: pa.Array
    rows: Array  # as a spreadsheet would number them
    delimiter: str = ""
    exact: Array | None = None

    def __getitem__(self, chosen: Array) -> "Column":
        exact = None if self.exact is None else self.exact[chosen]
        return Column(self.name, self.values.filter(chosen), self.rows[chosen], self.delimiter, exact)

    def fault(self, index: int, problem: str) -> InputError:
        value = brief(self.values[int(index)].as_py())
        return InputError(f"Row {self.rows[index]}, column {self.name!r}: {value} {problem}")


def fold(text: object) -> str:
    """A header or label without its letter case and stray spaces."""
    text = unicodedata.normalize("NFKC", str(text)).replace("\u200b", "").replace("\ufeff", "")
    return " ".join(text.split()).casefold()


def read_columns(source: Any, names: Sequence[str]) -> list[Column]:
    """The named columns of a file or DataFrame, without the rows in which all are empty."""
    if isinstance(source, pd.DataFrame):
        places = _places(list(source.columns), names, "the DataFrame")
        columns = [_from_series(n, source.iloc[:, k]) for n, k in zip(names, places, strict=True)]
    elif isinstance(source, str | os.PathLike):
        columns = _read_file(Path(source), names)
    else:
        raise InputError(f"Data must be a path or a pandas DataFrame, not {type(source).__name__}.")
    filled = np.logical_or.reduce([_filled(column.values) for column in columns])
    if not filled.any():
        raise InputError(f"There are no data under the columns {', '.join(map(repr, names))}.")
    return columns if filled.all() else [column[filled] for column in columns]


def _filled(values: pa.Array) -> Array:
    if pa.types.is_large_string(values.type):
        values = pc.not_equal(pc.utf8_trim_whitespace(values), "")
        return pc.fill_null(values, False).to_numpy(zero_copy_only=False)
    return values.is_valid().to_numpy(zero_copy_only=False)


def _read_file(path: Path, names: Sequence[str]) -> list[Column]:
    content = read_bytes(path, limits.TABLE_BYTES, "table")
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    binary = {b"PK\x03\x04": _read_workbook, b"PAR1": _read_parquet}.get(content[:4])
    if binary is None:
        text = decode(content, str(path)).rstrip("\x1a")
        del content
        return _read_text(text, names, str(path))
    try:
        return binary(content, names, str(path))
    except InputError:
        raise
    except Exception as error:  # a damaged archive fails in many ways
        raise InputError(f"{path} is damaged, or is not xlsx or Parquet: {reason(error)}.") from error


def _places(header: Sequence[object], names: Sequence[str], source: str) -> list[int]:
    places = []
    for name in names:
        found = [k for k, cell in enumerate(header) if cell is not None and fold(cell) == fold(name)]
        found = [k for k in found if header[k] == name] or found
        if len(found) > 1:
            raise InputError(f"In {source}, {len(found)} columns are named {name!r}. Rename one.")
        if not found:
            known = [str(cell).strip()[:40] for cell in header if cell not in (None, "")]
            raise InputError(f"No column {brief(name)} in {source}. {choices(name, known, 'Columns')}")
        places += found
    return places


def _header_rank(row: Sequence[object], names: Sequence[str]) -> tuple[int, int]:
    """How much a row looks like the header: the names in it, then its width."""
    cells = [fold(cell) for cell in row if cell not in (None, "")]
    return len({fold(name) for name in names} & set(cells)), len(cells)


def _find_header(rows: Sequence[Sequence[object]], names: Sequence[str]) -> tuple[tuple[int, int], int]:
    ranks = [_header_rank(row, names) for row in rows] or [(0, 0)]
    return max(ranks), ranks.index(max(ranks))


def _read_text(text: str, names: Sequence[str], source: str) -> list[Column]:
    start = text[:1_000_000].replace("\r\n", "\n").replace("\r", "\n")
    found = {d: _first_rows(start, d) for d in _DELIMITERS}
    delimiter = max(found, key=lambda d: _find_header(found[d], names)[0])
    if not found[delimiter]:
        raise InputError(f"{source} is empty.")
    _, above = _find_header(found[delimiter], names)
    header = found[delimiter][above]
    places = _places(header, names, source)

    content = text.encode()
    if max(content.count(b"\n"), content.count(b"\r")) > limits.TABLE_ROWS:
        raise InputError(f"{source} has more than the limit of {limits.TABLE_ROWS:,} rows.")
    try:
        if any("\n" in cell for row in found[delimiter][: above + 1] for cell in row):
            raise pa.ArrowInvalid("Arrow skips lines, which here are not rows")
        arrays = _split_fast(content, delimiter, above + 1, len(header), places)
    except pa.ArrowInvalid:
        arrays = _split_ragged(content, delimiter, above + 1, len(header), places, source)
    rows = np.arange(len(arrays[0])) + above + 2
    return [Column(name, array, rows, delimiter) for name, array in zip(names, arrays, strict=True)]


def _first_rows(text: str, delimiter: str) -> list[list[str]]:
    rows: list[list[str]] = []
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        rows.extend(itertools.islice(reader, _ROWS_ABOVE_HEADER))
    except csv.Error:
        return rows
    return rows


def _split_fast(
    content: bytes, delimiter: str, skip: int, width: int, places: list[int]
) -> list[pa.Array]:
    if delimiter.encode() + b' "' in content or content.count(b'"') % 2:
        raise pa.ArrowInvalid("Arrow would misread these quotes")
    wanted = {str(place): pa.large_string() for place in places}
    table = arrow_csv.read_csv(
        pa.BufferReader(content),
        arrow_csv.ReadOptions(skip_rows=skip, column_names=list(map(str, range(width)))),
        arrow_csv.ParseOptions(delimiter=delimiter, newlines_in_values=True, ignore_empty_lines=False),
        arrow_csv.ConvertOptions(include_columns=list(wanted), column_types=wanted),
    )
    return [table[str(place)].combine_chunks() for place in places]


def _split_ragged(
    content: bytes, delimiter: str, skip: int, width: int, places: list[int], source: str
) -> list[pa.Array]:
    """Short rows are padded. A long one is refused: its cells may have slid across."""
    file = io.TextIOWrapper(io.BytesIO(content), encoding="utf-8", newline="")
    reader = csv.reader(file, delimiter=delimiter, skipinitialspace=True)
    odd_quotes = content.count(b'"') % 2

    def cells() -> Iterator[list[str]]:
        for number, row in enumerate(itertools.islice(reader, skip, None), skip + 1):
            if len(row) > width and "".join(row[width:]).strip():
                raise InputError(
                    f"Row {number} of {source} has {len(row)} cells, but the header has {width}. "
                    f"A value that holds {delimiter!r} must be in quotes."
                )
            if odd_quotes and any("\n" in cell or "\r" in cell for cell in row):
                raise InputError(f"Row {number} of {source} opens a quote that never closes.")
            yield [row[k] if k < len(row) else "" for k in places]

    pieces: list[list[pa.Array]] = [[pa.array([], pa.large_string())] for _ in places]
    try:
        for batch in itertools.batched(cells(), _BATCH):
            for piece, values in zip(pieces, zip(*batch, strict=True), strict=True):
                piece.append(pa.array(values, pa.large_string()))
    except csv.Error as error:
        raise InputError(f"Line {reader.line_num} of {source} is not valid CSV: {error}.") from error
    return [pa.concat_arrays(piece) for piece in pieces]


def _read_parquet(content: bytes, names: Sequence[str], source: str) -> list[Column]:
    file = parquet.ParquetFile(pa.BufferReader(content))
    if file.metadata.num_rows > limits.TABLE_ROWS:
        raise InputError(f"{source} has more than the limit of {limits.TABLE_ROWS:,} rows.")
    header = file.schema_arrow.names
    chosen = [header[k] for k in _places(header, names, source)]
    table = file.read(columns=list(dict.fromkeys(chosen)))
    return [_typed(n, table[c].combine_chunks()) for n, c in zip(names, chosen, strict=True)]


def _read_workbook(content: bytes, names: Sequence[str], source: str) -> list[Column]:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > limits.WORKBOOK_BYTES:
            raise InputError(f"{source} unpacks to over {limits.WORKBOOK_BYTES:,} bytes. Use CSV.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which do not matter here
        sheets = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets
        for sheet in sheets:
            sheet.reset_dimensions()  # some programs record the wrong extent
        tops = [list(itertools.islice(sheet.values, _ROWS_ABOVE_HEADER)) for sheet in sheets]
        found = [_find_header(top, names) for top in tops]
        best = found.index(max(found))
        above = found[best][1]
        places = _places(tops[best][above] if tops[best] else [], names, source)
        rivals = [s.title for s, f in zip(sheets, found, strict=True) if f[0][0] == found[best][0][0]]
        if len(rivals) > 1:
            raise InputError(f"In {source}, the sheets {rivals} all have these columns. Keep one.")
        rows = itertools.islice(sheets[best].values, above + 1, None)
        cells = [[row[k] if k < len(row) else None for k in places] for row in rows]
    return [_mixed(name, [row[k] for row in cells], above + 2) for k, name in enumerate(names)]


def _from_series(name: str, series: pd.Series) -> Column:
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
