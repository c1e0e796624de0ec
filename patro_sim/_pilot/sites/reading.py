"""A table of sites, each with its own payoff: reading it, and writing the answers."""

import csv
import io
from dataclasses import dataclass
from typing import Any, get_args

import numpy as np
import pyarrow as pa
import xarray as xr
from pydantic import ValidationError

from patro_sim._errors import InputError, brief, choices
from patro_sim._payoffs.base import Payoff
from patro_sim._pilot.remarks import Remarks, counted
from patro_sim._tables.columns import Column, fold
from patro_sim._tables.numbers import to_numbers
from patro_sim._tables.reader import read_table

_MOST_SITES = 1_000_000
_TOTALS = "rollout_units", "rollout_cost"
_FORMULA_MARKS = tuple("=+-@\t\r\n＝＋－＠")


@dataclass(frozen=True)
class Sites:
    names: list[str]
    rows: list[int]
    payoffs: list[Payoff]
    keys: list[str]  # those that the table sets


def read_sites(source: Any, payoff: Payoff, decimal: str | None, remarks: Remarks) -> Sites:
    """The first column names the site. The others replace the keys of `payoff`."""
    fields = type(payoff).model_fields
    table = read_table(source, [], hints=list(fields))
    remarks.warnings += [f"In the sites file: {note}" for note in table.notes]
    first, *rest = [c for c in table.others if c.name.strip() or any(_texts(c))]
    if len(first.rows) > _MOST_SITES:
        raise InputError(f"The sites file has more than the limit of {_MOST_SITES:,} rows.")
    filled = np.flatnonzero(np.any([list(map(bool, _texts(c))) for c in rest], axis=0))
    if len(rest) > 1 and len(filled) and (end := filled[-1] + 1) < len(first.rows):
        below = first.cite(np.arange(end, len(first.rows)))
        remarks.warn(f"Left out of the sites file as footnotes, having no values: {below}.")
        first, *rest = (column[:end] for column in (first, *rest))
    known = {_spelled(key): key for key in fields}
    if _spelled(first.name) in known:
        raise InputError(
            f"The sites file's first column must name the sites, but it is {first.name!r}."
        )
    values: dict[str, list[Any]] = {}
    for column in rest:
        if (key := known.get(_spelled(column.name))) is None:
            raise InputError(
                f"The sites file's column {brief(column.name)} is not a key of this payoff. "
                + choices(_spelled(column.name), fields)
            )
        if key in values:
            raise InputError(f"The sites file has two columns for {key!r}.")
        values[key] = _cells(column, fields[key].annotation, decimal)
        if blank := values[key].count(None):
            remarks.warnings.append(
                f"{column.name!r} is empty for {counted(blank, 'site')} (first in row "
                f"{column.rows[values[key].index(None)]}), so the scenario's value was used."
            )
    names, payoffs, shared = _names(first), [], payoff.model_dump(exclude_unset=True)
    for k, row in enumerate(first.rows):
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
    if shared_keys := [key for key in _TOTALS if key not in values and getattr(payoff, key) != 0]:
        remarks.notes.append(
            f"The sites file has no {' or '.join(shared_keys)}, so each site takes the scenario's "
            "whole. It is not divided among them."
        )
    return Sites(names, first.rows.tolist(), payoffs, list(values))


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


def _names(column: Column) -> list[str]:
    seen: dict[str, int] = {}
    for name, row in zip(_texts(column), column.rows, strict=True):
        if not name:
            raise InputError(f"Row {row} of the sites file has no name in its first column.")
        if name in seen:
            raise InputError(
                f"Rows {seen[name]} and {row} of the sites file both name the site {brief(name)}."
            )
        seen[name] = row
    return list(seen)


def sites_csv(result: xr.Dataset) -> bytes:
    """Each site's answer. The byte-order mark tells a spreadsheet that it is UTF-8."""
    acts = ["action", "status_quo_action"] if result["action_name"].item() else []
    columns = ["rollout", *acts, "expected_gain"]
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_STRINGS)
    writer.writerow(["site", *columns])
    # A leading apostrophe keeps a name from being run as a formula.
    names = [
        "'" * name.startswith(_FORMULA_MARKS) + name for name in result["site"].values.tolist()
    ]
    writer.writerows(
        zip(names, *(result[f"site_{c}"].values.tolist() for c in columns), strict=True)
    )
    return text.getvalue().encode("utf-8-sig")
