"""Results as the JSON documents of the command line."""

import json
import math
from typing import Any

import numpy as np
import xarray as xr

from patro_sim._compare.variables import VARIABLES
from patro_sim._report import statuses, words
from patro_sim._report.tables import QUANTILES


def strict(value: Any) -> Any:
    """Plain data in which whatever is undefined is null."""
    if isinstance(value, xr.DataArray | np.ndarray | np.generic):
        value = np.asarray(value).tolist()
    if isinstance(value, dict):
        return {str(key): strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _warnings(result: xr.Dataset) -> list[str]:
    return result["warnings"].item().splitlines()


def _by(result: xr.Dataset, dim: str, names: list[str]) -> dict[str, dict[str, Any]]:
    columns = {name: result[name].values for name in names}
    return {
        str(key): {name: column[k] for name, column in columns.items()}
        for k, key in enumerate(result[dim].values)
    }


def _without_absent_quantiles(entry: dict[str, Any]) -> dict[str, Any]:
    for pair in QUANTILES[:2], QUANTILES[2:]:
        if all(np.isnan(entry.get(name, np.nan)) for name in pair):
            entry = {name: value for name, value in entry.items() if name not in pair}
    return entry


def comparison(results: xr.Dataset) -> dict[str, Any]:
    names = [name for name, (dims, _) in VARIABLES.items() if dims == ("rule",) and name in results]
    cells = []
    for k in range(results.sizes["cell"]):
        cell = results.isel(cell=k)
        error = cell["error"].item()
        applies = [
            *words.scored_rules(cell),
            *str(cell.get("infinite_rules", np.array("")).item()).split(),
        ]
        rules = _by(cell, "rule", names)
        entry = {
            "settings": json.loads(cell["settings"].item()),
            "engine": cell["engine"].item() or None,
            **({"datasets": cell["datasets"]} if "datasets" in cell else {}),
            "warnings": [f"Failed: {error}"] if error else _warnings(cell),
            "rules": {rule: _without_absent_quantiles(rules[rule]) for rule in applies},
        }
        if error:
            entry["error"] = error
        elif "datasets" in cell:
            entry["diagnostics"] = statuses.of_cell(results, k)
        if fits := statuses.fit_counts(cell):
            entry["fits"] = fits
        if "theory" in cell and cell["theory"].item():
            entry["theory"] = json.loads(cell["theory"].item())
        cells.append(entry)
    return {"title": results.attrs["title"], "verdict": words.verdict(results), "cells": cells}


def decision(result: xr.Dataset) -> dict[str, Any]:
    counts = "n_control", "n_treated", "missing_control", "missing_treated"
    scalars = "effect", "se", "sigma", "rollout_units", "break_even", "status_quo_action"
    rules = _by(result, "rule", ["rollout", "action", "expected_gain", "q_r", "q_o"])
    return {
        **{name: int(result[name]) if np.isfinite(result[name]) else None for name in counts},
        **{name: result[name] for name in scalars},
        "warnings": _warnings(result),
        "posterior": {
            **{name: result[f"posterior_{name}"] for name in ("mean", "sd", "lower", "upper")},
            "prob_positive": result["prob_positive"],
        },
        "expected_loss": {name: result[f"expected_loss_{name}"] for name in ("rollout", "hold")},
        "rules": {rule: _without_absent_quantiles(entry) for rule, entry in rules.items()},
    }


def fitted_priors(result: xr.Dataset) -> dict[str, Any]:
    fits = _by(result, "family", ["prior", "log_likelihood", "parameters", "bic"])
    return {
        **{name: result[name] for name in ("rows", "rows_left_out", "best")},
        "warnings": _warnings(result),
        "fits": {name: fit | {"prior": json.loads(fit["prior"])} for name, fit in fits.items()},
    }


def plan(result: xr.Dataset) -> dict[str, Any]:
    scalars = (
        "population",
        "perfect_information_gain",
        "untested_gain",
        "value_of_perfect_information",
    )
    return {
        **{name: result[name] for name in scalars},
        "warnings": _warnings(result),
        "rules": _by(
            result, "rule", ["n", "n_control", "n_treated", "expected_gain", "error_rate"]
        ),
    }


def rows(result: xr.Dataset) -> dict[str, Any]:
    return {"rows": result.to_dataframe().to_dict("records")}
