"""What people write round a number or in place of one: currency, dashes, words and clock times."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from patro_sim._numerics.arrays import Array
from patro_sim._spreadsheets.columns import SHEET_ROWS, Column, matches, raw

_DASHES = ["-", "–", "—", "−"]
MISSING = pa.array(
    ["", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "<na>", r"\n", ".", *_DASHES],
    pa.large_string(),
)
_SPACE = r"[\s\x{a0}\x{2009}\x{202f}]"
_CURRENCY = r"(?:[a-z]{0,2}\p{Sc}|usd|eur|gbp|chf|jpy|cad|aud|inr|sek|nok|dkk|pln|kr\.?|zł)"
_DASH = f"[{''.join(_DASHES)}]"
_ERROR = r"^\s*#(DIV/0|[A-ZÄÖÜ¡¿]{3,10})[!?]\s*$"  # as #REF!, in any language; #N/A is missing
_CLOCK = (
    r"^\s*(?:(?P<d>\d+) days?,? )?(?P<h>\d+):(?P<m>[0-5]\d):(?P<s>[0-5]\d)(?:[.,](?P<f>\d+))?\s*$"
)


def refuse_error_cells(column: Column) -> None:
    """Among labels a spreadsheet's error would pass for one more label."""
    if column.is_text and holds(column.values, "#"):
        problem = "is a spreadsheet's error. Correct the cell, or empty it."
        column.refuse(matches(column.values, _ERROR), problem)


def holds(text: pa.Array, character: str) -> bool:
    """Whether any value may have this ASCII character: far quicker than a pattern."""
    codes, starts = raw(text)
    return bool((codes[starts[0] : starts[-1]] == ord(character)).any())


def tidy(column: Column) -> pa.Array:
    """In lower case and trimmed, with null for the missing and 0 for an accountant's dash."""
    text = pc.utf8_lower(pc.utf8_trim_whitespace(column.values))
    missing = pc.is_in(text, MISSING)
    if not missing.true_count:
        return text
    dashes, are_zero = _dashes(column)
    text = pc.if_else(missing, None, text)
    return pc.if_else(dashes, pa.scalar("0", text.type), text) if are_zero else text


def _dashes(column: Column) -> tuple[Array, bool]:
    """The lone dashes, and whether they are zeros.

    The accounting format pads its dash with spaces, and never writes a 0.
    """
    text = column.values
    lone = pc.is_in(pc.utf8_trim_whitespace(text), pa.array(_DASHES, text.type))
    dashes = lone.to_numpy(zero_copy_only=False)
    padded = dashes.any() and matches(text.filter(lone), f"{_SPACE}$").all()
    return dashes, bool(padded and not matches(text, r"^\D*0([.,]0*)?\D*$").any())


def bare(column: Column, text: pa.Array) -> pa.Array:
    """Without currency, spaced thousands, accountants' minus signs and words for 0 and 1."""
    if not matches(text, r"[^0-9.,e+-]|-$").any():
        return text
    priced = matches(text, _CURRENCY)
    if priced.any():
        first = text[int(priced.argmax()) :][:1]
        (currency,) = pc.extract_regex(first, f"(?P<sign>{_CURRENCY})").field("sign").to_pylist()
        text = pc.replace_substring(text, currency, "", max_replacements=1)
        column.refuse(matches(text, _CURRENCY), f"is not in the column's currency, {currency}.")
        text = pc.utf8_trim_whitespace(text)
        zero = matches(text, rf"^{_DASH}\?*$")  # "$ -" is how the accounting format writes it
        text = pc.if_else(zero, pa.scalar("0", text.type), text)
        text = pc.if_else(pc.is_in(text, MISSING), None, text)
    group = rf"(?:{_SPACE}|['’])"
    for pattern, replacement in (
        ("[−–]", "-"),
        (rf"^([+(-]){_SPACE}+", r"\1"),
        (rf"^\({_SPACE}*([^)]*?){_SPACE}*\)$|^([^+-].*)-$", r"-\1\2"),
        (rf"{group}(\d{{3}})\b", r"\1"),
        ("^(true|yes)$", "1"),
        ("^(false|no)$", "0"),
    ):
        if matches(text, pattern).any():
            text = pc.replace_substring_regex(text, pattern, replacement)
    return text


def seconds(column: Column, text: pa.Array) -> Array:
    """Durations written as h:mm:ss. A lone colon is refused: 1:30 may be hours or minutes."""
    valid = matches(text, _CLOCK) | text.is_null().to_numpy(zero_copy_only=False)
    column.refuse(~valid, "is not a number, nor a duration written as hours:minutes:seconds.")
    total = np.zeros(len(text))
    for part, lead, unit in zip(
        pc.extract_regex(text, _CLOCK).flatten(),
        ("0", "0", "0", "0", "0."),
        (86400, 3600, 60, 1, 1),
        strict=True,
    ):
        digits = pc.utf8_replace_slice(part, 0, 0, lead)
        total += unit * digits.cast(pa.float64()).to_numpy(zero_copy_only=False)
    return total


def remarks(column: Column) -> list[str]:
    """What a user should know of how these cells are read as numbers."""
    if not column.is_text:
        return []
    head, found = column[:SHEET_ROWS], []
    if column.durations or matches(head.values[:100], _CLOCK).any():
        found.append(f"The durations in {column.name!r} are read in seconds.")
    if matches(head.values[:1000], r"^\W*\d").any():
        dashes, are_zero = _dashes(head)
        if dashes.any():
            meaning = "zero" if are_zero else "missing; if it means zero, write 0"
            cells = head.cite(np.flatnonzero(dashes))
            found.append(f"A dash in {column.name!r} is read as {meaning}: {cells}.")
    return found
