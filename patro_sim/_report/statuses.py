"""How a cell's diagnostics went, read from its results."""

import json
from typing import Any

import numpy as np
import xarray as xr

from patro_sim._report.words import scored_rules


def calibration(cell: xr.Dataset) -> dict[str, Any]:
    """The status of simulation-based calibration."""
    p_value, count = float(cell["calibration_p_value"]), int(np.isfinite(cell["pit"]).sum())
    detail = f"p = {p_value:.2g} on {count:,} datasets, by the {cell['engine'].item()} engine"
    state = "pass" if p_value >= cell["calibration_level"] else "fail"
    if np.isnan(p_value):
        state, detail = "note", "too few datasets to test"
    elif "bayes_true" in scored_rules(cell):
        detail += (
            ". The firm's belief is not the true prior, so miscalibration is the expected result"
        )
    elif count < 1000:
        detail += ", which is too few to show a small fault"
    return {"check": "Calibration", "state": state, "detail": detail}


def of_cell(results: xr.Dataset, index: int) -> list[dict[str, Any]]:
    """Every diagnostic made of one cell, with the dataset that it concerns."""
    found = [calibration(results.isel(cell=index))]
    stored = json.loads(results.attrs.get("diagnostics", "{}"))
    if stored.get("cell") == index:
        found += [s | {"dataset": name} for name, each in stored["fits"].items() for s in each]
    return found


def fit_counts(cell: xr.Dataset) -> dict[str, int]:
    """How the NUTS fits of a run went; empty for the exact engines."""
    if "fit_failed" not in cell or not (total := int(cell["fit_failed"].count())):
        return {}
    failed, divergences = int(cell["fit_failed"].sum()), int(cell["fit_divergences"].sum())
    flagged = int(cell["fit_flagged"].sum()) - failed
    return {"total": total, "flagged": flagged, "failed": failed, "divergences": divergences}
