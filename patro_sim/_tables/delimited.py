"""Columns from text, whatever its delimiter and however ragged its rows."""

import csv
import io
import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.csv as arrow_csv

from patro_sim._errors import InputError
from patro_sim._scenario import limits
from patro_sim._tables.columns import ROWS_ABOVE_HEADER, Column, find_header, places_of

_DELIMITERS = ",;\t|"
_BATCH = 200_000


def read_text(text: str, names: Sequence[str], source: str) -> list[Column]:
    start = text[:1_000_000].replace("\r\n", "\n").replace("\r", "\n")
    found = {d: _first_rows(start, d) for d in _DELIMITERS}
    delimiter = max(found, key=lambda d: find_header(found[d], names)[0])
    if not found[delimiter]:
        raise InputError(f"{source} is empty.")
    _, above = find_header(found[delimiter], names)
    header = found[delimiter][above]
    places = places_of(header, names, source)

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
        rows.extend(itertools.islice(reader, ROWS_ABOVE_HEADER))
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
        arrow_csv.ParseOptions(
            delimiter=delimiter, newlines_in_values=True, ignore_empty_lines=False
        ),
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
        raise InputError(
            f"Line {reader.line_num} of {source} is not valid CSV: {error}."
        ) from error
    return [pa.concat_arrays(piece) for piece in pieces]
