"""A column of a user's table, and finding it under its header."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from patro_sim._errors import InputError, brief, choices
from patro_sim._numerics.arrays import Array

ROWS_ABOVE_HEADER = 200
SHEET_ROWS = 2**20  # no spreadsheet holds more
SAMPLE_ROWS = 100_000  # of a longer table, for the columns that were not asked for


@dataclass(frozen=True)
class Column:
    """`values` are numbers or text. Where text stands for typed cells, `exact` has the numbers."""

    name: str
    values: pa.Array
    rows: Array  # as a spreadsheet would number them
    delimiter: str = ""
    exact: Array | None = None
    durations: bool = False  # typed as such; `exact` has them in seconds
    shown_as_percent: bool = False  # by a spreadsheet, which stores 1% as 0.01
    hidden_rows: tuple[int, ...] = ()  # those that its sheet does not show, by number
    unreadable: str = ""  # its type, if that is neither text nor numbers; `values` are then null

    def __getitem__(self, chosen: Array | slice) -> "Column":
        """The rows of a mask or a slice."""
        values = self.values[chosen] if isinstance(chosen, slice) else self.values.filter(chosen)
        exact = None if self.exact is None else self.exact[chosen]
        return replace(self, values=values, rows=self.rows[chosen], exact=exact)

    def take(self, indices: Array) -> "Column":
        exact = None if self.exact is None else self.exact[indices]
        return replace(self, values=self.values.take(indices), rows=self.rows[indices], exact=exact)

    def holding(self, numbers: Array) -> "Column":
        """The same rows with values that were computed, for a message to cite."""
        return Column(self.name, pa.array(numbers), self.rows)

    @property
    def is_text(self) -> bool:
        return pa.types.is_large_string(self.values.type)

    @property
    def hidden(self) -> Array:
        return np.isin(self.rows, self.hidden_rows)

    def fault(self, index: int, problem: str) -> InputError:
        value = brief(self.values[int(index)].as_py())
        return InputError(f"Row {self.rows[index]}, column {self.name!r}: {value} {problem}")

    def refuse(self, wrong: Array, problem: str) -> None:
        """Raise an error that names the first row of this mask, if it has any."""
        if wrong.any():
            raise self.fault(int(wrong.argmax()), problem)

    def cite(self, indices: Array | Sequence[int]) -> str:
        """Cells for a message, as in "rows 3 (0.5) and 7 (12)"."""
        cells = [
            f"{self.rows[k]} ({' '.join(str(self.values[int(k)].as_py()).split())[:30] or 'empty'})"
            for k in indices[:5]
        ]
        cells += [f"{len(indices) - 5:,} more"] * (len(indices) > 5)
        if len(cells) == 1:
            return f"row {cells[0]}"
        return f"rows {', '.join(cells[:-1])} and {cells[-1]}"


type Found = tuple[list[Column], list[Column]]
"""The columns that were asked for, and the others."""


def by_name(table: Sequence[Column], names: Sequence[str]) -> dict[str, Column]:
    """The first column of each of these names."""
    return {name: next(column for column in table if column.name == name) for name in names}


def selected(columns: Sequence[Column], chosen: Array) -> list[Column]:
    """The rows of a mask. A column may hold only the table's first rows."""
    return list(columns) if chosen.all() else [c[chosen[: len(c.rows)]] for c in columns]


def matches(text: pa.Array, pattern: str) -> Array:
    found = pc.fill_null(pc.match_substring_regex(text, pattern), False)
    return found.to_numpy(zero_copy_only=False)


def raw(text: pa.Array) -> tuple[Array, Array]:
    """A text array's bytes, and where each value starts in them. Nothing is copied."""
    _, offsets, data = text.buffers()
    starts = np.frombuffer(offsets, np.int64, len(text) + 1, 8 * text.offset)
    return np.frombuffer(data or b"", np.uint8), starts


def filled(columns: list[Column]) -> Array:
    """The rows in which some column has more than spaces."""
    found = np.zeros(len(columns[0].rows) if columns else 0, dtype=bool)
    for column in columns:
        if found.all():
            break
        values = column.values
        if column.is_text:
            codes, starts = raw(values)
            if len(codes) and not 32 < codes.min() <= codes.max() < 128:
                _, starts = raw(pc.utf8_trim_whitespace(values))
            found |= starts[1:] > starts[:-1]
        else:
            found |= values.is_valid().to_numpy(zero_copy_only=False)
    return found


def fold(text: object) -> str:
    """A header or label without its letter case and stray spaces."""
    text = unicodedata.normalize("NFKC", str(text)).replace("\u200b", "").replace("\ufeff", "")
    return " ".join(text.split()).casefold()


def places_of(header: Sequence[object], names: Sequence[str], source: str) -> list[int]:
    places = []
    for name in names:
        found = [
            k for k, cell in enumerate(header) if cell is not None and fold(cell) == fold(name)
        ]
        found = [k for k in found if header[k] == name] or found
        if len(found) > 1:
            raise InputError(f"In {source}, {len(found)} columns are named {name!r}. Rename one.")
        if not found:
            known = [str(cell).strip()[:40] for cell in header if cell not in (None, "")]
            raise InputError(
                f"No column {brief(name)} in {source}. {choices(name, known, 'Columns')}"
            )
        places += found
    return places


def others_of(header: Sequence[object], places: Sequence[int]) -> dict[int, str]:
    """The headers of the remaining columns, by place."""
    titles = ["" if cell is None else str(cell).strip() for cell in header]
    return {k: title for k, title in enumerate(titles) if k not in places}


def rows_of_others(rows: int) -> int:
    return rows if rows <= SHEET_ROWS else SAMPLE_ROWS


def _header_rank(row: Sequence[object], names: Sequence[str]) -> tuple[int, int]:
    """How much a row looks like the header: the names in it, then its width."""
    cells = [fold(cell) for cell in row if cell not in (None, "")]
    unnamed_index = len(cells) > 0 and row[0] in (None, "")
    return len({fold(name) for name in names} & set(cells)), len(cells) + unnamed_index


def find_header(
    rows: Sequence[Sequence[object]], names: Sequence[str]
) -> tuple[tuple[int, int], int]:
    ranks = [_header_rank(row, names) for row in rows] or [(0, 0)]
    return max(ranks), ranks.index(max(ranks))
