"""Results as labelled data: one record for each cell, stacked into one `xarray.Dataset`."""

import html
import json
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from patro_sim._errors import Failure, InputError
from patro_sim._numerics.arrays import Array
from patro_sim._results.variables import FORMAT_VERSION, VARIABLES
from patro_sim._scenario.schema import Scenario

_PACKAGES = ("patro-sim", "pymc", "pytensor", "nutpie", "arviz", "numpy", "scipy", "xarray")
_HEADLINE = "regret regret_mcse gap_to_bayes_pct improvement_over_pto_pct q_r q_o delta_r delta_o"
ROUNDING_PCT = 1e-6  # a smaller percentage is none
_ROUNDING = 1e-10  # less, for a column of figures that are all small
_MOST_ROWS = 120  # of the table in a notebook


class Results(xr.Dataset):
    """What the public functions return: an `xarray.Dataset` in every respect.

    A notebook shows it as a table of the variables named in its `headline` attribute, with the
    rest folded below, and any `verdict` above. Each variable's `long_name` says what it is.

    Example:
        results = patro_sim.solve("equal_variance")
        results["gap_to_bayes_pct"].sel(rule="patro").to_series()
    """

    __slots__ = ()

    def _repr_html_(self) -> str:
        names = [name for name in self.attrs.get("headline", "").split() if name in self]
        if not names or not self[names].dims:
            return super()._repr_html_()
        frame = self[names].to_dataframe().dropna(how="all", subset=names)
        for name in frame.select_dtypes("float"):
            frame[name] = frame[name].mask(frame[name].abs() < _rounding(name, frame[name]), 0.0)
        table = frame.to_html(float_format="{:.6g}".format, na_rep="", max_rows=_MOST_ROWS)
        verdict = self.attrs.get("verdict", "")
        lead = f"<p><strong>{html.escape(verdict)}</strong></p>" * bool(verdict)
        rest = f"<details><summary>All variables</summary>{super()._repr_html_()}</details>"
        return lead + table + rest


def _rounding(name: str, values: Any) -> float:
    """The size under which a figure in this column of a table is only rounding."""
    return ROUNDING_PCT if name.endswith("_pct") else _ROUNDING * min(values.abs().max(), 1)


def assemble(scenario: Scenario, outcomes: Sequence[dict[str, Array] | Failure]) -> Results:
    """One dataset for all the cells. If every cell failed, the first failure is raised."""
    failures = [outcome for outcome in outcomes if isinstance(outcome, Failure)]
    if len(failures) == len(outcomes):
        raise (InputError if failures[0].bad_input else RuntimeError)(failures[0].cause)
    records = [{} if isinstance(outcome, Failure) else outcome for outcome in outcomes]
    # Those that were scored, and then those whose regret is infinite.
    names = [name for key in ("rule", "_infinite") for r in records for name in r.get(key, ())]
    rules = list(dict.fromkeys(map(str, names)))

    variables = _stored_variables(records, rules)
    for name, texts in {
        "settings": [json.dumps(cell.settings) for cell in scenario.cells],
        "scenario": [json.dumps(cell.describe(), default=str) for cell in scenario.cells],
        "action_name": [
            str(record.get("_action_name", cell.payoff.action_name or ""))
            for cell, record in zip(scenario.cells, records, strict=True)
        ],
        "warnings": ["\n".join(record.get("_warnings", ())) for record in records],
        "error": [o.cause if isinstance(o, Failure) else "" for o in outcomes],
    }.items():
        variables[name] = "cell", np.array(texts, dtype=object)
    bad_input = [isinstance(outcome, Failure) and outcome.bad_input for outcome in outcomes]
    variables["bad_input"] = "cell", np.array(bad_input)

    coords = {"cell": np.arange(len(records)), "rule": np.array(rules, dtype=object)}
    attrs = {
        "format": "patro-sim results",
        "format_version": FORMAT_VERSION,
        "title": scenario.title,
        "scenario": json.dumps(scenario.document, default=str),
        "seed": scenario.cells[0].simulation.seed,
        "versions": json.dumps({package: version(package) for package in _PACKAGES}),
        "headline": _HEADLINE,
    }
    return Results(variables, coords | _swept_keys(scenario), attrs)


def is_drawn(results: xr.Dataset) -> bool:
    """Whether any cell's datasets were. One sweep of `solve` may integrate some and draw others."""
    return "datasets" in results and bool((results["datasets"] > 0).any())


def variable(name: str, values: Array) -> tuple[tuple[str, ...], Array, dict[str, str]]:
    """One of `VARIABLES`, as xarray takes it. `values` are by cell first."""
    dims, meaning = VARIABLES[name]
    return ("cell", *dims), values, {"long_name": meaning}


def _stored_variables(records: list[dict[str, Array]], rules: list[str]) -> dict[str, Any]:
    """A failed cell's record is empty."""
    records = [r and r | {"infinite_rules": np.array(" ".join(r["_infinite"]))} for r in records]
    names = [name for name in VARIABLES if any(name in record for record in records)]
    sizes = {"rule": len(rules)}
    for name in names:
        for shape in (record[name].shape for record in records if name in record):
            for dim, size in zip(VARIABLES[name][0], shape, strict=True):
                sizes[dim] = max(sizes.get(dim, 0), size)

    arrays = {name: _stack(records, name, sizes, rules) for name in names}
    infinite = [np.isin(rules, record.get("_infinite", ())) for record in records]
    arrays["infinite"] = np.array(infinite, dtype=float)
    if "datasets" in arrays:
        arrays["datasets"] = np.nan_to_num(arrays["datasets"]).astype(np.int64)
    return {name: variable(name, values) for name, values in arrays.items()}


def _stack(
    records: list[dict[str, Array]], name: str, sizes: dict[str, int], rules: list[str]
) -> Array:
    """One variable across cells, with NaN or "" where a cell has less of it, or none."""
    dims, _ = VARIABLES[name]
    text = any(record[name].dtype.kind == "U" for record in records if name in record)
    shape = len(records), *(sizes[dim] for dim in dims)
    stacked = np.full(shape, "", dtype=object) if text else np.full(shape, np.nan)
    for cell, record in enumerate(records):
        if name in record:
            place: list[Any] = [slice(size) for size in record[name].shape]
            if "rule" in dims:
                place[-1] = [rules.index(rule) for rule in record["rule"]]
            stacked[cell, ...][tuple(place)] = record[name].tolist() if text else record[name]
    return stacked


def _swept_keys(scenario: Scenario) -> dict[str, Any]:
    """A coordinate for each. A whole table's gets a suffix, since a variable may have its name."""
    coords = {}
    for key in scenario.cells[0].settings:
        values = [cell.settings[key] for cell in scenario.cells]
        if all(type(value) in (int, float) for value in values):
            fits_integers = max(map(abs, values)) <= np.iinfo(np.int64).max
            column = np.array(values, dtype=None if fits_integers else float)
        else:
            column = np.array([label(value) for value in values], dtype=object)
        coords[key if "." in key else f"{key}.table"] = "cell", column
    return coords


def label(value: Any) -> str:
    """A setting in few words: a table is shown as its kind, with its keys in brackets."""
    if isinstance(value, dict):
        head = value.get("dist") or value.get("kind") or ""
        rest = ", ".join(f"{k}={label(v)}" for k, v in value.items() if k not in ("dist", "kind"))
        return f"{head}({rest})" if head and rest else head or rest or "none"
    if isinstance(value, list):
        return f"[{', '.join(map(label, value))}]"
    return f"{value:g}" if isinstance(value, float) else str(value)
