"""Results as labelled data, and the file that stores them."""

import json
import os
from collections import defaultdict
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from patro_sim._errors import Failure, InputError
from patro_sim._files import reason, write
from patro_sim._numerics.arrays import Array
from patro_sim._results.variables import VARIABLES
from patro_sim._rules.base import SmoothRule, parameters, tuned_keys
from patro_sim._rules.registry import STANDARD
from patro_sim._scenario.schema import Scenario

FORMAT_VERSION = 2
RESULTS_FILE = "results.nc"
_PACKAGES = ("patro-sim", "pymc", "pytensor", "nutpie", "arviz", "numpy", "scipy", "xarray")
_HEADLINE = "regret regret_mcse gap_to_bayes_pct improvement_over_pto_pct q_r q_o"


class Tabular(xr.Dataset):
    """What the public functions return: an `xarray.Dataset` in every respect.

    A notebook shows it as a table of the variables named in its `headline` attribute, with the
    rest folded below. Each variable's `long_name` says what it is.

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
        table = frame.to_html(float_format="{:.6g}".format, na_rep="", max_rows=120)
        return f"{table}<details><summary>All variables</summary>{super()._repr_html_()}</details>"


def assemble(scenario: Scenario, outcomes: Sequence[dict[str, Array] | Failure]) -> Tabular:
    """One dataset for all the cells. If every cell failed, the first failure is raised."""
    failures = [outcome for outcome in outcomes if isinstance(outcome, Failure)]
    if len(failures) == len(outcomes):
        raise (InputError if failures[0].bad_input else RuntimeError)(failures[0].cause)
    records = [{} if isinstance(outcome, Failure) else outcome for outcome in outcomes]
    rules = [str(n) for key in ("rule", "_infinite") for r in records for n in r.get(key, ())]
    rules = list(dict.fromkeys(rules))
    records = [r and r | {"infinite_rules": np.array(" ".join(r["_infinite"]))} for r in records]

    sizes = {"rule": len(rules)}
    for name, (dims, _) in VARIABLES.items():
        for record in filter(lambda record: name in record, records):
            for dim, size in zip(dims, record[name].shape, strict=True):
                sizes[dim] = max(sizes.get(dim, 0), size)
    variables: dict[str, Any] = {
        name: (("cell", *dims), _stack(records, name, dims, sizes, rules), {"long_name": text})
        for name, (dims, text) in VARIABLES.items()
        if any(name in record for record in records)
    }
    variables["infinite"] = _by_rule(
        "infinite", [np.isin(rules, r.get("_infinite", ())) for r in records]
    )
    if "datasets" in variables:
        dims, counts, attrs = variables["datasets"]
        variables["datasets"] = dims, np.nan_to_num(counts).astype(np.int64), attrs
    for name, texts in {
        "settings": [json.dumps(cell.settings) for cell in scenario.cells],
        "scenario": [json.dumps(cell.describe(), default=str) for cell in scenario.cells],
        "action_name": [cell.payoff.action_name or "" for cell in scenario.cells],
        "warnings": ["\n".join(record.get("_warnings", ())) for record in records],
        "error": [o.cause if isinstance(o, Failure) else "" for o in outcomes],
    }.items():
        variables[name] = "cell", np.array(texts, dtype=object)
    bad_input = [isinstance(outcome, Failure) and outcome.bad_input for outcome in outcomes]
    variables["bad_input"] = "cell", np.array(bad_input)

    coords: dict[str, Any] = {
        "cell": np.arange(len(records)),
        "rule": np.array(rules, dtype=object),
    }
    for key in scenario.cells[0].settings:
        values = [cell.settings[key] for cell in scenario.cells]
        numeric = all(type(value) in (int, float) for value in values)
        if numeric and max(map(abs, values)) >= 2**63:  # too large for an integer column
            values = list(map(float, values))
        column = np.array(values) if numeric else np.array([label(v) for v in values], dtype=object)
        coords[key if "." in key else f"{key}.table"] = "cell", column
    attrs = {
        "format": "patro-sim results",
        "format_version": FORMAT_VERSION,
        "title": scenario.title,
        "scenario": json.dumps(scenario.document, default=str),
        "seed": scenario.cells[0].simulation.seed,
        "versions": json.dumps({package: version(package) for package in _PACKAGES}),
        "headline": _HEADLINE,
    }
    return Tabular(variables, coords, attrs)


def _by_rule(name: str, values: Any) -> tuple[tuple[str, str], Array, dict[str, str]]:
    kind = float if name == "infinite" else object
    return ("cell", "rule"), np.array(values, dtype=kind), {"long_name": VARIABLES[name][1]}


def _stack(
    records: list[dict[str, Array]],
    name: str,
    dims: tuple[str, ...],
    sizes: dict[str, int],
    rules: list[str],
) -> Array:
    """One variable across cells, with NaN or "" where a cell has less of it, or none."""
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


def label(value: Any) -> str:
    """A setting in few words: a table is shown as its kind, with its keys in brackets."""
    if isinstance(value, dict):
        head = value.get("dist") or value.get("kind") or ""
        rest = ", ".join(f"{k}={label(v)}" for k, v in value.items() if k not in ("dist", "kind"))
        return f"{head}({rest})" if head and rest else head or rest or "none"
    if isinstance(value, list):
        return f"[{', '.join(map(label, value))}]"
    return f"{value:g}" if isinstance(value, float) else str(value)


def write_results(path: Path, results: xr.Dataset, fits: dict[str, xr.DataTree]) -> None:
    """The comparison is the root group, and each NUTS fit is a tree under `fits`."""
    root = xr.Dataset(results.data_vars, results.coords, results.attrs)
    tree = xr.DataTree(root, {"fits": xr.DataTree(children=fits)} if fits else None)
    # Built in memory, since HDF5 reports a full disk poorly.
    write(path, bytes(tree.to_netcdf(engine="h5netcdf")))


def find_results(place: str | os.PathLike[str]) -> Path:
    """The results file, given the file or its folder."""
    path = Path(place) / RESULTS_FILE if os.path.isdir(place) else Path(place)
    if not os.path.isfile(path):
        raise InputError(
            f"There are no results at {path}. If a run was stopped, "
            "repeat its command to finish it."
        )
    return path


def read_results(place: str | os.PathLike[str]) -> tuple[Tabular, dict[str, xr.DataTree]]:
    """The comparison and the NUTS fits."""
    path = find_results(place)
    try:
        tree = xr.load_datatree(path, engine="h5netcdf")
    except Exception as error:  # a damaged HDF5 file fails in many ways
        raise InputError(f"{path} is damaged, or is no results file: {reason(error)}.") from error
    stored = tree.attrs.get("format_version")
    if isinstance(stored, int | np.integer) and stored > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {stored}, which is newer than the {FORMAT_VERSION} that "
            "this patro-sim reads. Upgrade patro-sim."
        )
    needed = {"regret", "regret_mcse", "datasets", "scenario", "settings", "warnings", "error"}
    if (
        stored not in (1, FORMAT_VERSION)
        or "fingerprint" not in tree.attrs
        or needed - set(tree.data_vars)
    ):
        raise InputError(f"{path} is not a results file of patro-sim.")
    root, fits = tree.to_dataset(), tree.children.get("fits", xr.DataTree()).children
    root = _from_format_1(root) if stored == 1 else root
    detached = {str(name): fit.copy(inherit=False) for name, fit in fits.items()}
    return Tabular(root.data_vars, root.coords, root.attrs), detached


def _from_format_1(results: xr.Dataset) -> xr.Dataset:
    """Format 2 says what each rule is. Format 1 has only built-in rules, known by their names."""
    names = results["rule"].values.tolist()
    added: dict[str, list[Any]] = defaultdict(list)
    for k in range(results.sizes["cell"]):
        cell = results.isel(cell=k)
        infinite = cell["infinite_rules"].item().split() if "infinite_rules" in cell else []
        for name in names:
            entry, one = STANDARD[name], cell.sel(rule=name)
            rule = entry.rule.model_copy(
                update={key: float(one[key]) for key in tuned_keys(entry.rule)}
            )
            assert isinstance(rule, SmoothRule)
            scored = np.isfinite(one["regret"])
            added["description"].append(entry.description if scored else "")
            added["parameters"].append(json.dumps(parameters(rule)) if scored else "")
            added["recipe"].append(rule.recipe(cell["action_name"].item()) if scored else "")
            added["infinite"].append(name in infinite)
    shape = -1, len(names)
    variables = {
        name: _by_rule(name, np.reshape(values, shape).tolist()) for name, values in added.items()
    }
    return results.assign(variables).assign_attrs(format_version=FORMAT_VERSION)
