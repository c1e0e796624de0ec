"""Delimited text row by row, for the files that Arrow would refuse or misread."""

import csv
import io
import itertools
import re
from collections.abc import Iterator

from patro_sim._errors import InputError

_NUMBER = re.compile(r'[\s"(+-]*\D{0,3}\d[\d\s.,eE+-]*\D{0,3}')


def _lines(content: bytes) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(content), encoding="utf-8", newline="")


def has_tall_header(content: bytes, delimiter: str, skip: int) -> bool:
    """Arrow skips lines, which are not rows if a title or a header has a line break."""
    reader = csv.reader(_lines(content), delimiter=delimiter, skipinitialspace=True)
    return len(list(itertools.islice(reader, skip))) != reader.line_num


def read_records(
    content: bytes, delimiter: str, skip: int, width: int, source: str
) -> Iterator[list[str]]:
    """Short rows are padded. A long one is refused: its cells may have slid across."""
    file = _lines(content)
    taken: list[str] = []  # the lines of this row; "" stands for the end of the file
    again: list[str] = []

    def take() -> str:
        taken.append(again.pop() if again else next(file, ""))
        return taken[-1]

    def start() -> Iterator[list[str]]:
        return csv.reader(iter(take, ""), delimiter=delimiter, skipinitialspace=True)

    reader = start()
    for number in itertools.count(1):
        taken.clear()
        try:
            row = next(reader, None)
        except csv.Error as error:  # a cell too long to be one, as after an open quote
            if len(taken) == 1:
                raise InputError(f"Row {number} of {source} is not valid CSV: {error}.") from error
            row = []
            taken.append("")
        if row is None:
            return
        if number <= skip:
            continue
        if len(taken) > 1 or (delimiter == "\t" and len(row) < width and '"' in taken[0]):
            first, *later = (line.rstrip("\r\n").split(delimiter) for line in taken)
            lost = sum(len(c) == width and _has_number(c) >= _has_number(first) for c in later)
            unclosed = not taken[-1]
            if len(first) == width and (lost or unclosed or not later):
                # The quote is part of the text, as in 12" pizza, and each line is a row.
                row = [re.sub(r'^"(.*)"$', r"\1", cell) for cell in first]
                again += filter(None, reversed(taken[1:]))
                reader = start()
            elif lost > 2 or unclosed:
                raise InputError(f"Row {number} of {source} opens a quote that it does not close.")
        if len(row) > width and "".join(row[width:]).strip():
            raise InputError(
                f"Row {number} of {source} has {len(row)} cells, but the header has {width}. "
                f"A value that holds {delimiter!r} must be in quotes."
            )
        yield row if len(row) >= width else row + [""] * (width - len(row))


def _has_number(cells: list[str]) -> bool:
    return any(map(_NUMBER.fullmatch, cells))
