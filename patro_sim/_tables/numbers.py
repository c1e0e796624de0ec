"""Numbers as people write them. A column's marks are settled by its own unambiguous values."""

from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from patro_sim._errors import InputError, brief
from patro_sim._numerics.arrays import Array
from patro_sim._tables.columns import Column

_MISSING = pa.array(["", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", ".", "-", "–", "—"])
_SPACE = r"[\s\x{a0}\x{2009}\x{202f}]"
_CURRENCY = r"(?:[a-z]{0,2}\p{Sc}|usd|eur|gbp|chf|jpy|cad|aud|inr|sek|nok|dkk|pln|kr\.?|zł)"
_OTHER = {".": ",", ",": "."}
_LARGEST = 1e100


def to_numbers(column: Column, decimal: str | None = None) -> Array:
    """The column's values, with NaN for the missing. `decimal` is "." or ",", if known."""
    if decimal not in (None, *_OTHER):
        raise InputError(f"decimal: must be '.' or ',', not {brief(decimal)}.")
    if not pa.types.is_large_string(column.values.type):
        values = column.values.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    elif column.exact is None:
        values = _parse(column, decimal)
    else:
        values, is_text = column.exact.copy(), np.isnan(column.exact)
        values[is_text] = _parse(column[is_text], decimal)
    if (huge := np.abs(values) > _LARGEST).any():
        index = int(huge.argmax())
        raise column.fault(index, "is infinite." if np.isinf(values[index]) else "is too large.")
    return values


def _matches(text: pa.Array, pattern: str) -> Array:
    found = pc.fill_null(pc.match_substring_regex(text, pattern), False)
    return found.to_numpy(zero_copy_only=False)


def _holds(text: pa.Array, characters: str) -> bool:
    """Whether any value has one of these ASCII characters: far quicker than a pattern."""
    data = text.buffers()[2]
    content = b"" if data is None else data.to_pybytes()
    return any(character.encode() in content for character in characters)


def _floats(text: pa.Array) -> Array:
    return text.cast(pa.float64()).to_numpy(zero_copy_only=False)


def _parse(column: Column, decimal: str | None) -> Array:
    text = pc.utf8_lower(pc.utf8_trim_whitespace(column.values))
    text = pc.if_else(pc.is_in(text, _MISSING.cast(text.type)), None, text)
    with suppress(pa.ArrowInvalid):  # bare numbers need none of the slow patterns below
        plainly_comma = _matches(text[:1000], r",(\d\d?|\d{4,})$").any()
        if decimal != "." and plainly_comma and not _holds(text, "."):
            return _floats(pc.replace_substring(text, ",", "."))
        if decimal == "." or (decimal is None and column.delimiter != ";"):
            return _floats(text)
    text = _bare(column, text)
    decimal = decimal or _decimal_mark(column, text)
    special = _matches(text, r"^[+-]?inf(inity)?$") if _holds(text, "i") else False
    missing = text.is_null().to_numpy(zero_copy_only=False)
    if not (valid := _matches(text, _pattern(decimal)) | special | missing).all():
        index = int(valid.argmin())
        if _matches(text[index : index + 1], _pattern(_OTHER[decimal]))[0]:
            raise column.fault(
                index, f"does not fit this column, whose decimal mark is {decimal!r}."
            )
        percent = "%" in text[index].as_py()
        raise column.fault(
            index, "is not a number" + ("; remove the percent signs." if percent else ".")
        )
    text = pc.replace_substring(text, _OTHER[decimal], "")
    return _floats(pc.replace_substring(text, ",", "."))


def _bare(column: Column, text: pa.Array) -> pa.Array:
    """Without currency, spaced thousands, accountants' minus signs and words for 0 and 1."""
    if not _matches(text, r"[^0-9.,e+-]|-$").any():
        return text
    priced = _matches(text, _CURRENCY)
    if priced.any():
        first = text[int(priced.argmax()) :][:1]
        (currency,) = pc.extract_regex(first, f"(?P<sign>{_CURRENCY})").field("sign").to_pylist()
        text = pc.replace_substring(text, currency, "", max_replacements=1)
        if (other := _matches(text, _CURRENCY)).any():
            raise column.fault(int(other.argmax()), f"is not in the column's currency, {currency}.")
        text = pc.utf8_trim_whitespace(text)
        text = pc.if_else(pc.is_in(text, _MISSING.cast(text.type)), None, text)
    group = rf"(?:{_SPACE}|['’])"
    for pattern, replacement in (
        ("[−–]", "-"),
        (rf"^([+(-]){_SPACE}+", r"\1"),
        (rf"^\(([^)]*?){_SPACE}*\)$|^([^+-].*)-$", r"-\1\2"),
        (rf"{group}(\d{{3}})\b", r"\1"),
        ("^(true|yes)$", "1"),
        ("^(false|no)$", "0"),
    ):
        if _matches(text, pattern).any():
            text = pc.replace_substring_regex(text, pattern, replacement)
    return text


def _pattern(decimal: str) -> str:
    mark, group = f"[{decimal}]", f"[{_OTHER[decimal]}]"
    grouped = rf"[1-9]\d{{0,2}}({group}\d{{3}})+|[1-9]\d?({group}\d\d)+{group}\d{{3}}"
    return rf"^[+-]?((\d+({mark}\d*)?|{mark}\d+)(e[+-]?\d+)?|({grouped})({mark}\d*)?)$"


def _decimal_mark(column: Column, text: pa.Array) -> str:
    fits = {mark: _matches(text, _pattern(mark)) for mark in _OTHER}
    votes = {mark: fits[mark] & ~fits[other] for mark, other in _OTHER.items()}
    unclear = {mark: _matches(text, rf"^[+-]?[1-9]\d{{0,2}}[{mark}]\d{{3}}$") for mark in _OTHER}
    if any(vote.any() for vote in votes.values()):
        decimal = max(votes, key=lambda mark: votes[mark].sum())
        group = _OTHER[decimal]
        # 1,234 beside 5.6 may be a slip for 1.234, unless other values group their thousands.
        if not unclear[group].any() or (votes[decimal] & _matches(text, f"[{group}]")).any():
            return decimal
        doubtful = unclear[group]
    elif column.delimiter == ";" and unclear[","].sum() == len(text) - text.null_count:
        return ","  # semicolons are used because the comma is the decimal mark
    else:
        doubtful = unclear[","] | (unclear["."] & (column.delimiter == ";"))
    if not doubtful.any():
        return "."
    raise column.fault(
        int(doubtful.argmax()),
        "is ambiguous: its mark may be a decimal or separate thousands. "
        "Name the decimal mark with --decimal . or --decimal ,",
    )
