"""Dates as people write them. A column's order of day and month is settled by its own values."""

import re
import warnings

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from patro_sim._numerics.arrays import Array
from patro_sim._spreadsheets.columns import Column, matches

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_YEAR = r"(\d\d|[12]\d{3})"
_TIME = r"([t, ]+\d\d?:\d\d.*)?"
_ISO = rf"[12]\d{{3}}-(0[1-9]|1[0-2])(-\d\d{_TIME})?"
_YEAR_FIRST = rf"[12]\d{{3}}[-/.]\d\d?[-/.]\d\d?{_TIME}"
# 1.2.10 is more likely a version than a date, so with dots a short year needs padded numbers.
_YEAR_LAST = rf"(\d\d?[-/]\d\d?[-/]{_YEAR}|\d\d?\.\d\d?\.[12]\d{{3}}|\d\d\.\d\d\.\d\d){_TIME}"
_NAMED_MONTH = (
    rf"([a-z]+day,? |[a-z]{{3}},? )?"
    rf"(\d\d?(st|nd|rd|th)?[-./ ]*{_MONTH}|{_MONTH} \d\d?(st|nd|rd|th)?)[-,/ ]+{_YEAR}{_TIME}"
    rf"|{_MONTH}[-, ]+[12]\d{{3}}"
)
_ANY = "|".join([_ISO, _YEAR_FIRST, _YEAR_LAST, _NAMED_MONTH])
_MOSTLY = 0.75  # of the distinct values: if so many are dates, the others are slips
_MONTHS = 12


def looks_dated(column: Column) -> bool:
    return column.is_text and bool(matches(column.values[:1000], rf"(?i)^\s*({_ANY})\s*$").any())


def to_days(column: Column) -> Array | None:
    """Days since 1970, with NaN for an empty cell; None if the column does not hold dates."""
    if not looks_dated(column):
        return None
    encoded = pc.utf8_trim_whitespace(column.values.fill_null("")).dictionary_encode()
    codes = encoded.indices.to_numpy()
    texts = np.array(encoded.dictionary.to_pylist(), dtype=object)

    def written_as(pattern: str) -> Array:
        return matches(encoded.dictionary, rf"(?i)^({pattern})$")

    dated, iso, year_last = map(written_as, (_ANY, _ISO, _YEAR_LAST))
    if dated.sum() < _MOSTLY * np.count_nonzero(texts):
        return None
    days = np.full(len(texts), np.nan)
    days[iso] = _parse(texts[iso], format="ISO8601")
    rest = dated & ~iso & ~year_last
    days[rest] = _parse(texts[rest], format="mixed")
    if year_last.any():
        day_first = _day_first(texts[year_last])
        if day_first is None:
            raise column.fault(
                int(year_last[codes].argmax()),
                "is ambiguous: the day or the month may come first. Write dates as 2025-12-31.",
            )
        days[year_last] = _parse(texts[year_last], format="mixed", dayfirst=day_first)
    column.refuse((np.isnan(days) & (texts != ""))[codes], "is not a date, as the others are.")
    return days[codes]


def compact_days(numbers: Array) -> Array | None:
    """As `to_days`, for numbers that all spell a date, as 20251231 does."""
    known = ~np.isnan(numbers)
    values = numbers[known]
    if not (len(values) and (values > 19e6).all() and (values < 21e6).all()) or (values % 1).any():
        return None
    days = np.full(len(numbers), np.nan)
    days[known] = _parse(values.astype(np.int64), format="%Y%m%d")
    return None if np.isnan(days[known]).any() else days


def _day_first(texts: Array) -> bool | None:
    """None if no value shows it, or if the values disagree."""
    numbers = np.array([re.split(r"\D", text)[:2] for text in texts], dtype=int)
    first_is_day, second_is_day = (numbers > _MONTHS).any(axis=0)
    if first_is_day != second_is_day:
        return bool(first_is_day)
    dotted = all(re.match(r"\d+\.", text) for text in texts)  # nobody writes month.day.year
    return True if dotted and not second_is_day else None


def _parse(texts: Array, **options: object) -> Array:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that a format is not known; a failure is NaN
        times = pd.to_datetime(texts, errors="coerce", utc=True, **options)
    return np.asarray((times - pd.Timestamp(0, unit="s", tz="UTC")) / pd.Timedelta(days=1))
