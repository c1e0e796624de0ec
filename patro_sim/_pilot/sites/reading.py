"""A table of sites, each with its own payoff: reading it, and writing the answers."""

import csv
import difflib
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, get_args

import numpy as np
import pyarrow as pa
import xarray as xr
from pydantic import ValidationError

from patro_sim._errors import InputError, brief, choices
from patro_sim._payoffs.base import Payoff
from patro_sim._payoffs.demand import OnDemand
from patro_sim._payoffs.learned import learned_keys
from patro_sim._pilot.remarks import Remarks, counted
from patro_sim._spreadsheets.columns import Column, filled, fold, places_of
from patro_sim._spreadsheets.numbers import if_numbers, to_numbers, without_percent
from patro_sim._spreadsheets.options import option
from patro_sim._spreadsheets.reader import read_table

_MOST_SITES = 1_000_000
_TOTALS = "rollout_units", "rollout_cost"
_FORMULA_MARKS = tuple("=+-@\t\r\n＝＋－＠")
_NEGATIVE = re.compile(r"-[0-9.,]+")
# How alike a header and a key must be for a misspelling: in a column of numbers, and of text.
_NEAR = 0.7
_VERY_NEAR = 0.85


@dataclass(frozen=True)
class Sites:
    names: list[str]
    rows: list[int]
    payoffs: list[Payoff]
    keys: list[str]  # those that the table sets
    passed_on: list[Column]  # the other columns, for the table of answers
    segments: list[Column]  # those that give each site's segment


def read_sites(
    source: Any,
    site: str | None,
    payoff: Payoff,
    decimal: str | None,
    remarks: Remarks,
    segment: Sequence[str] = (),
) -> Sites:
    """The column `site`, or else the first, names the sites. Others replace keys of `payoff`."""
    fields = dict(type(payoff).model_fields)
    if isinstance(payoff, OnDemand):  # all sites share the effect, and so its scale
        del fields["effect_scale"]
    if not isinstance(site, str | None):
        raise InputError(f"--site: must be a column's name, not {brief(site)}.")
    table = read_table(source, [], hints=[*fields, *filter(None, [site])])
    remarks.warnings += [f"In the sites file: {note}" for note in table.notes]
    columns = [c for c in table.others if c.name.strip() or filled([c]).any()]
    if len(columns[0].rows) > _MOST_SITES:
        raise InputError(f"The sites file has more than the limit of {_MOST_SITES:,} rows.")
    columns = _without_footnotes(columns, remarks)
    if hidden := int(columns[0].hidden.sum()):
        remarks.notes.append(
            f"The sites' sheet hides {counted(hidden, 'row')}, and they were used."
        )
    headers = [column.name for column in columns]
    segments = [columns[k] for k in places_of(headers, segment, "the sites file")]
    naming = columns.pop(0 if site is None else places_of(headers, [site], "the sites file")[0])
    known = {_spelled(key): key for key in fields}
    others = [column for column in columns if _spelled(column.name) not in known]
    advice = "" if site else _naming_advice(others)
    if _spelled(naming.name) in known:
        which = "--site" if site else "The sites file's first column"
        raise InputError(f"{which} must name the sites, but it is the key {naming.name!r}.{advice}")
    names = _names(naming, advice)

    values: dict[str, list[Any]] = {}
    for column in columns:
        if (key := known.get(_spelled(column.name))) is None:
            continue
        if key in values:
            raise InputError(f"The sites file has two columns for {key!r}.")
        if key in learned_keys(payoff):
            raise InputError(
                f"The sites file has a column for {key!r}, but payoff.{key} is learned from the "
                "experiment, and is the same for every site. Remove the one or the other."
            )
        values[key] = _cells(column, fields[key].annotation, decimal)
        if blank := values[key].count(None):
            remarks.warnings.append(
                f"{column.name!r} is empty for {counted(blank, 'site')} (first in row "
                f"{column.rows[values[key].index(None)]}), so the scenario's value was used."
            )
    unset = [key for key in fields if key not in values]
    for column in others:
        if not any(column is each for each in segments):
            _not_a_key(column, list(fields), unset, remarks)
    if shared_keys := [key for key in _TOTALS if key in unset and getattr(payoff, key) != 0]:
        remarks.notes.append(
            f"The sites file has no {' or '.join(shared_keys)}, so each site takes the scenario's "
            "whole. It is not divided among them."
        )
    rows = naming.rows.tolist()
    return Sites(names, rows, _payoffs(payoff, values, names, rows), list(values), others, segments)


def _without_footnotes(columns: list[Column], remarks: Remarks) -> list[Column]:
    """Less the last rows that have text only in their first cell."""
    first, *rest = columns
    with_values = np.flatnonzero(filled(rest))
    if len(rest) < 2 or not len(with_values) or (end := with_values[-1] + 1) == len(first.rows):
        return columns
    below = first.cite(np.arange(end, len(first.rows)))
    remarks.warn(f"Left out of the sites file as footnotes, having no values: {below}.")
    return [column[:end] for column in columns]


def _naming_advice(others: list[Column]) -> str:
    """Which column could name the sites, having a value of its own in every row."""
    for column in sorted(others, key=_holds_numbers):
        if column.name and len(set(_texts(column)) - {""}) == len(column.rows):
            return f" If {column.name!r} names the sites, add {option('--site', column.name)}."
    return ""


def _not_a_key(column: Column, keys: list[str], unset: list[str], remarks: Remarks) -> None:
    """Refuse a likely misspelling of a key. Say of any other column that it is not used."""
    header = _spelled(column.name)
    numbers = _holds_numbers(column)
    cutoff = _NEAR if numbers else _VERY_NEAR
    near = difflib.get_close_matches(header, [_spelled(key) for key in keys], 1, cutoff)
    if numbers:  # as "Price (EUR)" or "demand" are for their keys
        words = set(re.findall(r"[^\W_]+", header))
        parts = {key: set(_spelled(key).split("_")) for key in unset}
        near += [key for key in unset if words and (words <= parts[key] or parts[key] <= words)]
    lead = f"The sites file's column {brief(column.name)} is not a key of this payoff"
    if near:
        raise InputError(
            f"{lead}. {choices(near[0], keys)} Give it the key's name, or remove it if it is "
            "something else."
        )
    allowed = f" The keys are {', '.join(keys)}." * numbers
    remarks.add(f"{lead}, so it is only passed on to --sites-out.{allowed}", numbers and unset)


def _holds_numbers(column: Column) -> bool:
    values = if_numbers(without_percent(column)[0], marks=".,")
    return values is not None and not np.isnan(values).all()


def _payoffs(
    payoff: Payoff, values: dict[str, list[Any]], names: list[str], rows: list[int]
) -> list[Payoff]:
    payoffs = []
    shared = payoff.model_dump(exclude_unset=True) | learned_keys(payoff)
    for k, row in enumerate(rows):
        own = {key: cells[k] for key, cells in values.items() if cells[k] is not None}
        try:
            payoffs.append(type(payoff)(**shared | own))
        except ValidationError as failure:
            error = failure.errors()[0]
            column_name = f", column {error['loc'][0]!r}" if error["loc"] else ""
            value = f", not {brief(error['input'])}" if error["loc"] else ""
            rule = error["msg"].replace("Input should", "must").removeprefix("Value error, ")
            raise InputError(
                f"Row {row} of the sites file ({brief(names[k])}){column_name}: {rule}{value}."
            ) from None
    return payoffs


def _spelled(header: str) -> str:
    return fold(header).replace(" ", "_").replace("-", "_")


def _texts(column: Column) -> list[str]:
    return [(text or "").strip() for text in column.values.cast(pa.large_string()).to_pylist()]


def _cells(column: Column, annotation: Any, decimal: str | None) -> list[Any]:
    """Numbers, unless a user's payoff declares the key as text; None for an empty cell."""
    if any(kind is str or isinstance(kind, str) for kind in (annotation, *get_args(annotation))):
        return [text or None for text in _texts(column)]
    try:
        return [None if np.isnan(x) else x for x in to_numbers(column, decimal).tolist()]
    except InputError as error:
        raise InputError(f"In the sites file: {error}") from error


def _names(column: Column, advice: str) -> list[str]:
    seen: dict[str, int] = {}
    for name, row in zip(_texts(column), column.rows, strict=True):
        if not name:
            raise InputError(f"Row {row} of the sites file has no name in {column.name!r}.{advice}")
        if name in seen:
            raise InputError(
                f"Rows {seen[name]} and {row} of the sites file both name the site {brief(name)}."
                + advice
            )
        seen[name] = row
    return list(seen)


def sites_csv(result: xr.Dataset, sites: Sites) -> bytes:
    """Each site's answer. The byte-order mark tells a spreadsheet that it is UTF-8."""
    acts = ["action", "status_quo_action"] if result["action_name"].item() else []
    columns = {"site": list(map(_inert, sites.names))}
    for name in "rollout", *acts, "expected_gain":
        columns[name] = result[f"site_{name}"].values.tolist()
    if "site_variant" in result:
        columns["variant"] = list(map(_inert, result["site_variant"].values))
    for column in sites.passed_on:
        header = _inert(column.name)
        while fold(header) in map(fold, columns):
            header += " (given)"
        columns[header] = [
            text if _NEGATIVE.fullmatch(text) else _inert(text) for text in _texts(column)
        ]
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_STRINGS)
    writer.writerow(columns)
    writer.writerows(zip(*columns.values(), strict=True))
    return text.getvalue().encode("utf-8-sig")


def _inert(text: str) -> str:
    """A leading apostrophe keeps text from being run as a formula."""
    return "'" * text.startswith(_FORMULA_MARKS) + text
