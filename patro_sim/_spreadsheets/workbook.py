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
from patro_sim._spreadsheets.columns import (
    ROWS_ABOVE_HEADER,
    Column,
    Found,
    find_header,
    others_of,
    places_of,
)
from patro_sim._spreadsheets.typed import from_cells

# In a sheet's markup, since openpyxl shows neither unless it builds an object for every cell.
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s[^>]*?ref=["']([A-Z]+\d+:[A-Z]+\d+)""")
_HIDDEN = re.compile(rb"""<(?:\w+:)?row\s(?=[^>]*\bhidden=["'](?:1|true))[^>]*?\br=["'](\d+)""")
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
        sheets, paths = _sheets(content, data_only=True)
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
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            markup = archive.read(paths[sheets[best].title])
        _fill_merged(cells, markup, above + 2)
        hidden = tuple(map(int, _HIDDEN.findall(markup)))
        columns = {
            k: replace(
                from_cells(title, cells[k], above + 2),
                shown_as_percent=k in percent,
                hidden_rows=hidden,
            )
            for k, title in titles
        }
        if has_formulas and any(unsaved.values()):
            formulas = _formulas(_sheets(content, data_only=False)[0][best], above, len(header))
            for place, empty in unsaved.items():
                _check_formulas(columns[place], formulas[place], empty, uncalculated)
    found = [replace(columns[place], name=title) for place, title in titles]
    return found[: len(names)], found[len(names) :]


def _sheets(content: bytes, data_only: bool) -> tuple[list[Any], dict[str, str]]:
    """The sheets, and by title where each is in the archive."""
    from openpyxl.reader.excel import ExcelReader

    reader = ExcelReader(io.BytesIO(content), read_only=True, data_only=data_only)
    reader.read()
    for sheet in reader.wb.worksheets:
        sheet.reset_dimensions()  # some programs record the wrong extent
    paths = {sheet.name: link.target for sheet, link in reader.parser.find_sheets()}
    return reader.wb.worksheets, paths


def _fill_merged(cells: list[list[object]], markup: bytes, first_row: int) -> None:
    """A merged cell's value holds for all its rows; and a number, for all its columns too.

    Text across columns is a heading or a remark. `cells` are by column and row.
    """
    from openpyxl.utils import range_boundaries

    for area in _MERGED.findall(markup):
        left, top, right, bottom = range_boundaries(area.decode())
        if left > len(cells) or not 0 <= top - first_row < len(cells[0]):
            continue
        rows = slice(top - first_row, bottom - first_row + 1)
        value = cells[left - 1][rows.start]
        for column in cells[left - 1 : right if isinstance(value, int | float) else left]:
            column[rows] = [value] * len(column[rows])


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
