"""A column of a user's table, and finding it under its header."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

import pyarrow as pa

from patro_sim._errors import InputError, brief, choices
from patro_sim._numerics.arrays import Array

ROWS_ABOVE_HEADER = 200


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
        return Column(
            self.name, self.values.filter(chosen), self.rows[chosen], self.delimiter, exact
        )

    def fault(self, index: int, problem: str) -> InputError:
        value = brief(self.values[int(index)].as_py())
        return InputError(f"Row {self.rows[index]}, column {self.name!r}: {value} {problem}")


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


def _header_rank(row: Sequence[object], names: Sequence[str]) -> tuple[int, int]:
    """How much a row looks like the header: the names in it, then its width."""
    cells = [fold(cell) for cell in row if cell not in (None, "")]
    return len({fold(name) for name in names} & set(cells)), len(cells)


def find_header(
    rows: Sequence[Sequence[object]], names: Sequence[str]
) -> tuple[tuple[int, int], int]:
    ranks = [_header_rank(row, names) for row in rows] or [(0, 0)]
    return max(ranks), ranks.index(max(ranks))
