"""The file that stores the results of `run` or `solve`, in today's format or an earlier one."""

import json
import os
import re
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from patro_sim._errors import InputError
from patro_sim._files import reason
from patro_sim._output.folders import Folder
from patro_sim._results.dataset import Results, variable
from patro_sim._results.variables import FORMAT_VERSION
from patro_sim._rules.base import SmoothRule, parameters, tuned_keys
from patro_sim._rules.registry import STANDARD

RESULTS_FILE = "results.nc"


def write_results(folder: Folder, results: xr.Dataset, fits: dict[str, xr.DataTree]) -> None:
    """The comparison is the root group, and each NUTS fit is a tree under `fits`."""
    root = xr.Dataset(results.data_vars, results.coords, results.attrs)
    # A swept rule's name may have a space, which no stored coordinate can, or a slash.
    for key in [str(key) for key in root.coords if re.search(r"[\s/]", str(key))]:
        root = root.assign_coords({key: root[key].assign_attrs(key=key)}).reset_coords(key)
        root = root.rename({key: key.replace("/", "\N{DIVISION SLASH}")})
    tree = xr.DataTree(root, {"fits": xr.DataTree(children=fits)} if fits else None)
    # Built in memory, since HDF5 reports a full disk poorly.
    folder.write({RESULTS_FILE: bytes(tree.to_netcdf(engine="h5netcdf"))})


def fit_file(fit: xr.DataTree) -> bytes:
    """One NUTS fit as a file of its own, which ArviZ opens."""
    stored = fit.copy()
    stored.attrs = fit.attrs | {"format": "patro-sim fit", "format_version": FORMAT_VERSION}
    return bytes(stored.to_netcdf(engine="h5netcdf"))


def find_results(place: str | os.PathLike[str]) -> Path:
    """The results file, given the file or its folder."""
    path = Path(place) / RESULTS_FILE if os.path.isdir(place) else Path(place)
    if not os.path.isfile(path):
        raise InputError(
            f"There are no results at {path}. If a run was stopped, "
            "repeat its command to finish it."
        )
    return path


def read_results(place: str | os.PathLike[str]) -> tuple[Results, dict[str, xr.DataTree]]:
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
    needed = {"regret", "scenario", "settings", "warnings", "error"}
    if (
        stored not in range(1, FORMAT_VERSION + 1)
        or "fingerprint" not in tree.attrs
        or needed - set(tree.data_vars)
    ):
        raise InputError(f"{path} is not a results file of patro-sim.")
    root = tree.to_dataset()
    for migrate in (_from_format_1, _from_format_2)[int(tree.attrs["format_version"]) - 1 :]:
        root = migrate(root).assign_attrs(format_version=FORMAT_VERSION)
    keys = {name: each.attrs["key"] for name, each in root.items() if "key" in each.attrs}
    root = root.set_coords(keys).rename(keys)
    fits = tree.children.get("fits", xr.DataTree()).children
    detached = {str(name): fit.copy(inherit=False) for name, fit in fits.items()}
    return Results(root.data_vars, root.coords, root.attrs), detached


def _from_format_1(results: xr.Dataset) -> xr.Dataset:
    """Format 2 says what each rule is. Format 1 has only built-in rules, known by their names."""
    names = results["rule"].values.tolist()
    added: dict[str, list[Any]] = defaultdict(list)
    for k in range(results.sizes["cell"]):
        cell = results.isel(cell=k)
        infinite = cell["infinite_rules"].item().split() if "infinite_rules" in cell else []
        for name in names:
            entry = STANDARD[name]
            one = cell.sel(rule=name)
            rule = entry.rule.model_copy(
                update={key: float(one[key]) for key in tuned_keys(entry.rule)}
            )
            assert isinstance(rule, SmoothRule)
            scored = np.isfinite(one["regret"])
            added["description"].append(entry.description if scored else "")
            added["parameters"].append(json.dumps(parameters(rule)) if scored else "")
            added["recipe"].append(rule.recipe(cell["action_name"].item()) if scored else "")
            added["infinite"].append(name in infinite)
    variables = {}
    for name, values in added.items():
        array = np.array(values, dtype=float if name == "infinite" else object)
        variables[name] = variable(name, array.reshape(-1, len(names)))
    return results.assign(variables)


def _from_format_2(results: xr.Dataset) -> xr.Dataset:
    """Format 3 has each cell's `relation`. Format 2 has it only under a normal prior, in `theory`.

    Results of format 3 may also be those of `solve`, which need have no drawn datasets.
    """
    theories = results["theory"].values if "theory" in results else [""] * results.sizes["cell"]
    found = [json.loads(text)["relation"] if text else "" for text in theories]
    relations = np.array([text.replace("independent", "neither") for text in found], dtype=object)
    return results.assign(relation=variable("relation", relations))
