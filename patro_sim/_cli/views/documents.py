"""Parts of the command line's JSON documents."""

import json
from typing import Any

import numpy as np
import xarray as xr

_LEVELS = "q_r", "q_o"


def as_json(document: Any) -> str:
    """Strict JSON, in which whatever is undefined is null."""
    lenient = json.dumps(document, default=lambda array: np.asarray(array).tolist())
    # Python writes NaN and Infinity, which JSON lacks, and can replace them only when it reads.
    strict = json.loads(lenient, parse_constant=lambda _: None)
    return json.dumps(strict, indent=2)


def warnings_of(result: xr.Dataset) -> list[str]:
    return result["warnings"].item().splitlines()


def by(result: xr.Dataset, names: list[str]) -> dict[Any, dict[Any, Any]]:
    """These variables, for each label along the one dimension that they share."""
    return result[names].to_dataframe()[names].to_dict("index")


def without_absent_quantiles(entry: dict[str, Any]) -> dict[str, Any]:
    """A rule that has a level keeps its shifts, even where they are not determined."""
    if not all(np.isnan(entry.get(level, np.nan)) for level in _LEVELS):
        return entry
    absent = *_LEVELS, "flat_keys", "delta_"
    return {name: value for name, value in entry.items() if not name.startswith(absent)}


def rows(result: xr.Dataset) -> dict[str, Any]:
    return {"rows": result.to_dataframe().to_dict("records")}
