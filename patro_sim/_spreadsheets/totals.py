"""Rows of a spreadsheet that sum up other rows, and so are not data.

A label alone does not decide it, since a store or a metric may be called "Total". The row must
also stand at an end of the table, or its numbers must add up.
"""

from collections.abc import Iterator

import numpy as np

from patro_sim._numerics.arrays import Array
from patro_sim._spreadsheets.columns import Column, matches
from patro_sim._spreadsheets.numbers import if_numbers

_WORDS = (
    r"(sub-?)?total(s|e|es)?|totaal|totalt|sum|summa|somme|(gesamt|zwischen)?summe|"
    r"(ins)?gesamt(ergebnis)?|average|avg|mean|median|mittelwert|moyenne|overall|pooled|"
    r"итого|合計|合计"
)
_MENTION = rf"(?i)(^|[^\pL])({_WORDS})($|[^\pL])"
_LABEL = rf"(?i)^[^\pL\d]*(grand |weighted )?({_WORDS})( g[eé]n[eé]ral)?( \(.*\))?[^\pL\d]*$"
_UNNAMED = r"(?i)^\s*($|all\b)"
_MOST = 0.4  # of the rows; a label more common than this is a category
_ROUNDING = 1e-3  # relative: a sheet may save fewer digits than it added up


def find_totals(columns: list[Column], others: list[Column]) -> tuple[Array, list[str]]:
    """Which rows are totals, and notes on them and on rows that may be."""
    every = [*columns, *others]
    totals, notes = np.zeros(len(every[0].rows), dtype=bool), []
    for column in every:
        if not column.is_text or not (mentions := matches(column.values, _MENTION)).any():
            continue
        labelled = matches(column.values, _LABEL) & ~totals
        found = labelled if _at_ends(labelled) else np.zeros_like(totals)
        rest = ~(totals | found)
        for marked in (mentions[rest], labelled[rest]):
            if 0 < marked.mean() <= _MOST and any(
                _add_up(values[rest], marked) for values in _numbers(columns or others)
            ):
                found[rest] = marked
                break
        if found.any():
            notes.append(f"Left out as totals, not data: {column.cite(np.flatnonzero(found))}.")
        elif 0 < labelled.mean() <= _MOST:
            cells = column.cite(np.flatnonzero(labelled))
            notes.append(f"Read as data: {cells}. Remove any row that only sums up others.")
        totals |= found
    for column in () if totals.any() else columns:
        if sums := next((_unlabelled(values) for values in _numbers([column])), []):
            totals[sums] = True
            note = f"Left out as totals of the {column.name!r} above them: {column.cite(sums)}."
            return totals, [*notes, note]
    if not totals.any() and (summed := _summed_up_last(columns, every)):
        totals[-1] = True
        cell = summed.cite([len(totals) - 1])
        notes.append(f"Left out as the sum or mean of the {summed.name!r} above it: {cell}.")
    return totals, notes


def _summed_up_last(columns: list[Column], every: list[Column]) -> Column | None:
    """A column that ends in its own sum or mean, if only that row is unnamed or called "All"."""
    texts = (c.values.fill_null("") for c in every if c.is_text)
    if not any(matches(t[-1:], _UNNAMED)[0] and matches(t, _UNNAMED).sum() == 1 for t in texts):
        return None
    for column in columns:
        for values in _numbers([column]):
            above, last = values[:-1], values[-1]
            miss = min(abs(last - above.sum()), abs(last - above.mean()))
            if last and len(np.unique(above)) > 4 and miss < 0.01 * above.std():
                return column
    return None


def _numbers(columns: list[Column]) -> Iterator[Array]:
    """The columns that hold amounts, with 0 for the missing."""
    for column in columns:
        # Where the decimal mark is unclear, a sum holds either way.
        if (values := if_numbers(column, marks=(None, ".", ","))) is not None:
            values = np.nan_to_num(values)
            if ((values != values.min()) & (values != values.max())).any():  # not only a flag
                yield values


def _at_ends(marked: Array) -> bool:
    """Whether the marked rows are a few, and all at the top or the bottom."""
    if not 0 < marked.sum() <= min(4, _MOST * len(marked)):
        return False
    data = np.flatnonzero(~marked)
    return not marked[data[0] : data[-1]].any()


def _add_up(values: Array, marked: Array) -> bool:
    """Whether the marked rows are sums of the rest, or means of the rows above each."""
    data = values[~marked].sum()
    # Each level of subtotals counts the data once more.
    if data and np.isclose(values[marked].sum(), data * np.arange(1, 4), _ROUNDING, 0).any():
        return True
    ends = np.flatnonzero(marked)
    sizes = np.diff(ends, prepend=-1) - 1
    sums = np.diff(np.cumsum(values * ~marked)[ends], prepend=0)
    return (
        len(ends) > 1 and sizes.min() > 1 and np.allclose(values[ends] * sizes, sums, _ROUNDING, 0)
    )


def _unlabelled(values: Array) -> list[int]:
    """Rows that each equal the sum since the last such row, if they run to the table's end."""
    if values.min() < 0:
        return []  # sums that cancel are matched by chance
    found: list[int] = []
    running, start = np.cumsum(values) - values, 0
    while start < len(values) and len(found) < 100:
        since = running[start:] - running[start]
        equal = np.flatnonzero((since > 0) & (np.abs(values[start:] - since) <= 1e-4 * since))
        ends = (start + int(k) for k in equal)
        end = next((k for k in ends if len(np.unique(values[start:k])) > 4), None)
        if end is None:
            grand = start == len(values) - 1 and np.isclose(values[-1], values[found].sum())
            return [*found, start] if grand and found else []
        found.append(end)
        start = end + 1
    return found if start == len(values) else []
