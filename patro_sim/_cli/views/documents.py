"""Parts of the command line's JSON documents."""

import math
from typing import Any

import numpy as np
import xarray as xr

from patro_sim._report.common.tables import QUANTILES


def strict(value: Any) -> Any:
    """Plain data in which whatever is undefined is null."""
    if isinstance(value, xr.DataArray | np.ndarray | np.generic):
        value = np.asarray(value).tolist()
    if isinstance(value, dict):
        return {str(key): strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def warnings_of(result: xr.Dataset) -> list[str]:
    return result["warnings"].item().splitlines()


def by(result: xr.Dataset, dim: str, names: list[str]) -> dict[str, dict[str, Any]]:
    columns = {name: result[name].values for name in names}
    return {
        str(key): {name: column[k] for name, column in columns.items()}
        for k, key in enumerate(result[dim].values)
    }


def without_absent_quantiles(entry: dict[str, Any]) -> dict[str, Any]:
    for pair in QUANTILES[:2], QUANTILES[2:]:
        if all(np.isnan(entry.get(name, np.nan)) for name in pair):
            entry = {name: value for name, value in entry.items() if name not in pair}
    return entry


def rows(result: xr.Dataset) -> dict[str, Any]:
    return {"rows": result.to_dataframe().to_dict("records")}
