"""Columns from an xlsx workbook."""

import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from patro_sim import _limits as limits
from patro_sim._errors import InputError
from patro_sim._tables.columns import (
    ROWS_ABOVE_HEADER,
    Column,
    Found,
    find_header,
    others_of,
    places_of,
)
from patro_sim._tables.typed import from_cells

_PERCENT_FORMAT = re.compile(r"[0#?]\\? ?%")


def read_workbook(content: bytes, names: Sequence[str], hints: Sequence[str], source: str) -> Found:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > limits.WORKBOOK_BYTES:
            raise InputError(f"{source} unpacks to over {limits.WORKBOOK_BYTES:,} bytes. Use CSV.")
        parts = (archive.read(name) for name in archive.namelist() if "worksheets/" in name)
        has_formulas = any(re.search(rb"<(\w+:)?f[ >]", part) for part in parts)
        books = (archive.read(name) for name in archive.namelist() if name.endswith("book.xml"))
        uncalculated = any(re.search(rb'fullCalcOnLoad="(1|true)"', book) for book in books)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which do not matter here
        sheets = _sheets(content, data_only=True)
        best, above, header = _find_sheet(sheets, [*names, *hints], source)
        places = places_of(header, names, source)
        titles = [*zip(places, names, strict=True), *others_of(header, places).items()]
        cells: list[list[object]] = [[] for _ in header]
        percent = set()
        unsaved: dict[int, set[int]] = {place: set() for place in places or range(len(header))}
        for index, row in enumerate(_rows(sheets[best], above, len(header))):
            for place, cell in enumerate(row):
                cells[place].append(cell.value)
                if place not in unsaved:
                    continue
                # A formula whose result is empty text has the type "str".
                if not cell.value and cell.data_type == "n":
                    unsaved[place].add(index)
                elif cell.data_type == "n" and _PERCENT_FORMAT.search(cell.number_format):
                    percent.add(place)
        columns = {
            k: replace(from_cells(title, cells[k], above + 2), shown_as_percent=k in percent)
            for k, title in titles
        }
        if has_formulas and any(unsaved.values()):
            formulas = _formulas(_sheets(content, data_only=False)[best], above, len(header))
            for place, empty in unsaved.items():
                _check_formulas(columns[place], formulas[place], empty, uncalculated)
    found = [replace(columns[place], name=title) for place, title in titles]
    return found[: len(names)], found[len(names) :]


def _sheets(content: bytes, data_only: bool) -> list[Any]:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=data_only)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs record the wrong extent
    return book.worksheets


def _find_sheet(
    sheets: list[Any], names: Sequence[str], source: str
) -> tuple[int, int, Sequence[object]]:
    """The sheet with these columns, the number of rows above its header, and the header."""
    tops = [list(itertools.islice(sheet.values, ROWS_ABOVE_HEADER)) for sheet in sheets]
    found = [find_header(top, names) for top in tops]
    best = found.index(max(found))
    (named, _), above = found[best]
    if not tops[best]:
        raise InputError(f"{source} is empty.")
    rivals = [sheet.title for sheet, f in zip(sheets, found, strict=True) if f[0][0] == named]
    if named and len(rivals) > 1:
        raise InputError(f"In {source}, the sheets {rivals} all have these columns. Keep one.")
    return best, above, tops[best][above]


def _rows(sheet: Any, above: int, width: int) -> Iterator[Sequence[Any]]:
    return sheet.iter_rows(min_row=above + 2, max_col=width)


def _formulas(sheet: Any, above: int, width: int) -> list[set[int]]:
    """For each column, where its formulas are."""
    found: list[set[int]] = [set() for _ in range(width)]
    for index, row in enumerate(_rows(sheet, above, width)):
        for place, cell in enumerate(row):
            if cell.data_type == "f":
                found[place].add(index)
    return found


def _check_formulas(
    column: Column, formulas: set[int], empty: set[int], uncalculated: bool
) -> None:
    """Programs that write formulas store no result for them, or 0 for every one."""
    placeholders = uncalculated and formulas <= empty
    for index in sorted(formulas & empty):
        if placeholders or not column.values[index].is_valid:
            raise InputError(
                f"Row {column.rows[index]}, column {column.name!r} is a formula whose result was "
                "never saved. Open the workbook in a spreadsheet program, recalculate and save it."
            )
