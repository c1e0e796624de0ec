"""Columns from UTF-8 text, whatever its delimiter and however ragged its rows."""

import csv
import io
import itertools
from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.csv as arrow_csv

from patro_sim import _limits as limits
from patro_sim._errors import InputError
from patro_sim._spreadsheets.columns import (
    ROWS_ABOVE_HEADER,
    SAMPLE_ROWS,
    SHEET_ROWS,
    Column,
    Found,
    find_header,
    others_of,
    places_of,
    raw,
    rows_of_others,
)
from patro_sim._spreadsheets.records import has_tall_header, read_records

_DELIMITERS = ",;\t|"
_BATCH = 100_000


def read_text(content: bytes, names: Sequence[str], hints: Sequence[str], source: str) -> Found:
    start = content[:1_000_000].decode(errors="ignore").replace("\r\n", "\n").replace("\r", "\n")
    tops = {d: _first_rows(start, d) for d in _DELIMITERS}
    delimiter = max(tops, key=lambda d: find_header(tops[d], [*names, *hints])[0])
    if not tops[delimiter]:
        raise InputError(f"{source} is empty.")
    _, above = find_header(tops[delimiter], [*names, *hints])
    header = tops[delimiter][above]
    places = places_of(header, names, source)
    others = others_of(header, places)

    lines = _count_lines(content)
    if lines > limits.TABLE_ROWS:
        raise InputError(f"{source} has more than the limit of {limits.TABLE_ROWS:,} rows.")
    skip, width = above + 1, len(header)

    long = lines - skip > SHEET_ROWS and bool(places)
    passes = [(places, None), (list(others), SAMPLE_ROWS)] if long else [([*places, *others], None)]
    passes = [(wanted, most) for wanted, most in passes if wanted]
    try:
        arrays = [
            array
            for wanted, most in passes
            for array in _split_fast(content, delimiter, skip, width, wanted, lines, most)
        ]
    except pa.ArrowInvalid:
        arrays = []
        for wanted, most in passes:
            records = read_records(content, delimiter, skip, width, source)
            arrays += _gather(itertools.islice(records, most), wanted)
    rows = np.arange(skip + 1, skip + 1 + len(arrays[0]), dtype=np.int32)
    columns = [
        Column(name, array, rows[: len(array)], delimiter)
        for name, array in zip([*names, *others.values()], arrays, strict=True)
    ]
    kept = slice(rows_of_others(len(rows)) if names else None)
    return columns[: len(names)], [column[kept] for column in columns[len(names) :]]


def _first_rows(text: str, delimiter: str) -> list[list[str]]:
    rows: list[list[str]] = []
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    with suppress(csv.Error):  # a wrong delimiter can make a cell too long; keep the rows above it
        rows.extend(itertools.islice(reader, ROWS_ABOVE_HEADER))
    return rows


def _count_lines(content: bytes) -> int:
    ends = content.count(b"\n")
    if b"\r" in content:
        ends += content.count(b"\r") - content.count(b"\r\n")
    return ends + (not content.endswith((b"\n", b"\r")))


def _split_fast(
    content: bytes,
    delimiter: str,
    skip: int,
    width: int,
    places: list[int],
    lines: int,
    most: int | None,
) -> list[pa.Array]:
    """Arrow's reading, if each line is one whole row. Only then can no quote have gone astray."""
    quoted = b'"' in content
    space_before_quote = quoted and b" " in content and f'{delimiter} "'.encode() in content
    if space_before_quote or (quoted and has_tall_header(content, delimiter, skip)):
        raise pa.ArrowInvalid("Arrow would misread these quotes")
    wanted = {str(place): pa.large_string() for place in places}
    batches = arrow_csv.open_csv(
        pa.BufferReader(content),
        arrow_csv.ReadOptions(skip_rows=skip, column_names=list(map(str, range(width)))),
        arrow_csv.ParseOptions(
            delimiter=delimiter, newlines_in_values=quoted, ignore_empty_lines=False
        ),
        arrow_csv.ConvertOptions(
            check_utf8=False, include_columns=list(wanted), column_types=wanted
        ),
    )
    # Each batch is copied as it comes, so that the table is never held twice. NumPy's large
    # arrays get huge pages, which makes that quicker than growing a bytearray.
    offsets = {name: np.zeros(lines + 1, np.int64) for name in wanted}
    data, rows = {name: np.empty(0, np.uint8) for name in wanted}, 0
    for batch in batches:
        end = rows + len(batch)
        for name in wanted:
            (codes, starts), used = raw(batch[name]), offsets[name][rows]
            if (needed := used + starts[-1]) > len(data[name]):
                larger = np.empty(int(1.25 * needed * max((most or lines) / end, 1)), np.uint8)
                larger[:used], data[name] = data[name][:used], larger
            np.add(starts[1:], used, out=offsets[name][rows + 1 : end + 1])
            data[name][used:needed] = codes[: starts[-1]]
        rows = end
        if most and rows >= most:
            break
    if not most and quoted and rows != lines - skip:
        raise pa.ArrowInvalid("A cell holds a line break")
    ends = (
        (offsets[name][: rows + 1], data[name][: offsets[name][rows]]) for name in map(str, places)
    )
    parts = ([None, *map(pa.py_buffer, each)] for each in ends)
    return [pa.Array.from_buffers(pa.large_string(), rows, part) for part in parts]


def _gather(records: Iterable[list[str]], places: list[int]) -> list[pa.Array]:
    pieces: list[list[pa.Array]] = [[pa.array([], pa.large_string())] for _ in places]
    for batch in itertools.batched(records, _BATCH):
        for piece, place in zip(pieces, places, strict=True):
            piece.append(pa.array([row[place] for row in batch], pa.large_string()))
    return [pa.concat_arrays(piece) for piece in pieces]
