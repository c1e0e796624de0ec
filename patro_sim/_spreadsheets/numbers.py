"""Numbers as people write them. A column's marks are settled by its own unambiguous values."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from patro_sim._errors import InputError, brief
from patro_sim._numerics.arrays import Array
from patro_sim._spreadsheets.columns import Column, matches, raw
from patro_sim._spreadsheets.spellings import bare, holds, seconds, tidy

_OTHER = {".": ",", ",": "."}
_PLAINLY = r"{0}(\d\d?|\d{{4,}})$|^-?(0|\d{{4,}}){0}"  # a decimal mark, not one of thousands
_LARGEST = 1e100
_HEAD = 1000  # rows that are tried first, since a long column of text is slow to fail
_MOST_PLACES = 8  # decimal places; values with more were not rounded


def to_numbers(column: Column, decimal: str | None = None) -> Array:
    """The column's values, with NaN for the missing. `decimal` is "." or ",", if known."""
    if decimal not in (None, *_OTHER):
        raise InputError(f"decimal: must be '.' or ',', not {brief(decimal)}.")
    if not column.is_text:
        values = column.values.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    elif column.exact is None:
        values = _parse(column, decimal)
    else:
        values, is_text = column.exact.copy(), np.isnan(column.exact)
        values[is_text] = _parse(column[is_text], decimal)
    if (huge := (values > _LARGEST) | (values < -_LARGEST)).any():
        index = int(huge.argmax())
        raise column.fault(index, "is infinite." if np.isinf(values[index]) else "is too large.")
    return values


def to_counts(
    column: Column,
    decimal: str | None = None,
    beside: Sequence[Column] = (),
    counts: Sequence[Column] = (),
) -> Array:
    """As `to_numbers`, for a column of whole numbers, in which 11,950 can only be one thing.

    12,000 alone could still be twelve, so other `counts` in the table decide, or else the decimal
    mark of the columns `beside` it.
    """
    if decimal or not column.is_text:
        return to_numbers(column, decimal)
    group = _thousands_mark(column)
    if group is None:
        return to_numbers(column)
    alike = [each for each in (column, *counts) if each.is_text and _thousands_mark(each) == group]
    if not any(_groups_thousands(each, group) for each in alike):
        shown = {_mark_shown(other) for other in beside} - {None}
        return to_numbers(column, shown.pop() if len(shown) == 1 else None)
    return to_numbers(column, _OTHER[group])


def if_numbers(
    column: Column,
    marks: Iterable[str | None] = (None,),
    read: Callable[[Column, str | None], Array] = to_numbers,
) -> Array | None:
    """The values under the first of these decimal marks that fits; None if none does."""
    for mark in marks:
        with suppress(InputError):
            read(column[:_HEAD], mark)
            return read(column, mark)
    return None


def to_logs(column: Column, values: Array) -> Array:
    """The logs of values that stand for this column's rows. NaN stays NaN."""
    column.refuse(values <= 0, "is not positive, so it has no log.")
    return np.log(values)


def last_place(values: Array) -> float:
    """The power of ten to which the values were rounded, or 0 if they were not. NaN is ignored."""
    for places in range(_MOST_PLACES + 1):
        if np.allclose(values.round(places), values, rtol=1e-12, atol=0, equal_nan=True):
            return 10.0**-places
    return 0.0


def _thousands_mark(column: Column) -> str | None:
    """The column's one mark, if it always stands where a mark of thousands would."""
    marks = [mark for mark in _OTHER if holds(column.values, mark)]
    if len(marks) != 1:
        return None
    marked = matches(column.values, f"[{marks[0]}]")
    grouped = matches(column.values, rf"^\D*[1-9]\d{{0,2}}([{marks[0]}]\d{{3}})+\D*$")
    return marks[0] if (marked == grouped).all() else None


def _groups_thousands(column: Column, mark: str) -> bool:
    """Whether, as a decimal mark, it would leave a fraction or be missing from some numbers."""
    has_digit = matches(column.values, r"\d")
    return bool((has_digit & ~matches(column.values, rf"^\D*\d+[{mark}]000\D*$")).any())


def _mark_shown(column: Column) -> str | None:
    """The decimal mark that a column of means or counts shows, if any."""
    if not column.is_text:
        return None
    for mark in _OTHER:
        if matches(pc.utf8_trim_whitespace(column.values), _PLAINLY.format(f"[{mark}]")).any():
            return mark
    return None


def without_percent(column: Column) -> tuple[Column, Array]:
    """The column with its percent signs taken off, and which cells had one."""
    if not column.is_text:
        return column, np.zeros(len(column.rows), dtype=bool)
    sign = r"[\s\pZ]*[%％](\)?[\s\pZ]*)$"
    values = pc.replace_substring_regex(column.values, sign, r"\1")
    return replace(column, values=values), matches(column.values, sign)


def _floats(text: pa.Array) -> Array:
    text[:_HEAD].cast(pa.float64())  # Arrow is slow to fail on a long array
    return text.cast(pa.float64()).to_numpy(zero_copy_only=False)


def _plain(text: pa.Array, decimal: str | None, delimiter: str) -> Array | None:
    """Bare numbers and empty cells, which need no pattern; None if there is anything else."""
    codes, starts = raw(pc.fill_null(text, "") if text.null_count else text)
    filled = np.packbits(starts[1:] > starts[:-1], bitorder="little")
    head = text[:_HEAD]
    if decimal != "." and matches(head, _PLAINLY.format(",")).any():
        if holds(text, "."):
            return None
        points = (codes == ord(",")).view(np.uint8)
        points *= ord(".") - ord(",")
        codes = np.add(points, codes, out=points)
    elif decimal != "." and (decimal or delimiter == ";"):
        # Here 1.234 may be a thousand and more, unless another value shows that it is not.
        pointed = not decimal and matches(head, _PLAINLY.format("[.]")).any()
        if not pointed and holds(text, "."):
            return None
    buffers = [pa.py_buffer(part) for part in (filled, starts, codes)]
    with suppress(pa.ArrowInvalid):
        return _floats(pa.Array.from_buffers(text.type, len(text), buffers))
    return None


def _parse(column: Column, decimal: str | None) -> Array:
    if (values := _plain(column.values, decimal, column.delimiter)) is not None:
        return values
    text = tidy(column)
    if (values := _plain(text, decimal, column.delimiter)) is not None:
        return values
    if matches(text[:_HEAD], r"\d:\d").any():
        return seconds(column, text)
    text = bare(column, text)
    decimal = decimal or _decimal_mark(column, text)
    special = matches(text, r"^[+-]?inf(inity)?$") if holds(text, "i") else False
    missing = text.is_null().to_numpy(zero_copy_only=False)
    if not (valid := matches(text, _pattern(decimal)) | special | missing).all():
        index = int(valid.argmin())
        if matches(text[index : index + 1], _pattern(_OTHER[decimal]))[0]:
            raise column.fault(
                index, f"does not fit this column, whose decimal mark is {decimal!r}."
            )
        percent = "%" in text[index].as_py()
        raise column.fault(
            index, "is not a number" + ("; remove the percent signs." if percent else ".")
        )
    text = pc.replace_substring(text, _OTHER[decimal], "")
    return _floats(pc.replace_substring(text, ",", "."))


def _pattern(decimal: str) -> str:
    mark, group = f"[{decimal}]", f"[{_OTHER[decimal]}]"
    grouped = rf"[1-9]\d{{0,2}}({group}\d{{3}})+|[1-9]\d?({group}\d\d)+{group}\d{{3}}"
    return rf"^[+-]?((\d+({mark}\d*)?|{mark}\d+)(e[+-]?\d+)?|({grouped})({mark}\d*)?)$"


def _decimal_mark(column: Column, text: pa.Array) -> str:
    fits = {mark: matches(text, _pattern(mark)) for mark in _OTHER}
    votes = {mark: fits[mark] & ~fits[other] for mark, other in _OTHER.items()}
    unclear = {mark: matches(text, rf"^[+-]?[1-9]\d{{0,2}}[{mark}]\d{{3}}$") for mark in _OTHER}
    if any(vote.any() for vote in votes.values()):
        decimal = max(votes, key=lambda mark: votes[mark].sum())
        group = _OTHER[decimal]
        # 1,234 beside 5.6 may be a slip for 1.234, unless other values group their thousands.
        if not unclear[group].any() or (votes[decimal] & matches(text, f"[{group}]")).any():
            return decimal
        doubtful = unclear[group]
    elif column.delimiter == ";" and unclear[","].sum() == len(text) - text.null_count:
        return ","  # semicolons are used because the comma is the decimal mark
    else:
        doubtful = unclear[","] | (unclear["."] & (column.delimiter == ";"))
    column.refuse(
        doubtful,
        "is ambiguous: its mark may be a decimal or separate thousands. "
        "Name the decimal mark with --decimal . or --decimal ,",
    )
    return "."
