"""How a run's checks went, read from its results."""

import json
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr

from patro_sim._checks.calibration import calibration_status
from patro_sim._checks.status import Status
from patro_sim._pilot.remarks import counted
from patro_sim._report.common import rules
from patro_sim._report.common.words import joined

# On simulated data their notes tell a reader nothing, or only repeat that on convergence.
_MINOR = "Posterior predictive", "LOO-PIT", "Prior sensitivity", "Trace", "Rank"


def overall(found: Iterable[Status]) -> Status:
    """Several checks in one sentence. A check counts once, however many datasets it saw."""
    states: dict[str, set[str]] = {}
    for status in found:
        states.setdefault(status.check, set()).add(status.state)
    failed = [check for check, seen in states.items() if "fail" in seen]
    noted = [check for check, seen in states.items() if "note" in seen and check not in failed]
    if failed:
        text = f"{len(failed)} of {counted(len(states), 'check')} failed: {joined(failed)}"
        return Status("Checks", "fail", text)
    if not any("pass" in seen for seen in states.values()):
        return Status("Checks", "note", "No check could be made")
    note = f", with a note on {joined(noted)}" if noted else ""
    return Status("Checks", "pass", f"All checks passed{note}")


def of_cell(cell: xr.Dataset) -> list[Status]:
    """The checks of one cell. Results in format 1 hold only what calibration needs."""
    if "checks" in cell:
        return [Status(**status) for status in json.loads(cell["checks"].item() or "[]")]
    p_value, level = (float(cell[f"calibration_{name}"]) for name in ("p_value", "level"))
    return [calibration_status(cell["pit"].values, p_value, level, rules.wrong_belief(cell))]


def of_examples(results: xr.Dataset) -> tuple[int | None, dict[str, list[Status]]]:
    """The cell that has full NUTS fits, and their checks by dataset."""
    stored = json.loads(results.attrs.get("diagnostics", "{}"))
    fits = stored.get("fits", {})
    return stored.get("cell"), {name: [Status(**s) for s in each] for name, each in fits.items()}


def document(results: xr.Dataset, index: int) -> list[dict[str, Any]]:
    """Every diagnostic made of one cell, with the dataset that it concerns."""
    found = [asdict(status) for status in of_cell(results.isel(cell=index))]
    featured, fits = of_examples(results)
    if featured == index:
        found += [asdict(s) | {"dataset": name} for name, each in fits.items() for s in each]
    return found


def of_run(results: xr.Dataset) -> Status:
    """Every check of every cell, in one sentence."""
    found = [status for each in of_examples(results)[1].values() for status in each]
    found = [s for s in found if s.state != "note" or s.check not in _MINOR]
    expected = False  # whether calibration failed under a wrong belief
    for k in np.flatnonzero(results["error"].values == ""):
        cell = results.isel(cell=k)
        for status in of_cell(cell):
            if status.check == "Calibration" and rules.wrong_model(cell):
                continue  # a finding about the firm, and no check of the results
            if (status.check, status.state) == ("Calibration", "fail") and rules.wrong_belief(cell):
                expected = True
            else:
                found.append(status)
    summary = overall(found)
    if expected and summary.state != "fail":
        others = ". All other checks passed" * (summary.state == "pass")
        detail = f"Calibration failed, as it should where the firm's belief is wrong{others}"
        summary = Status("Checks", "note", detail)
    if lost := int((results["error"].values != "").sum()):
        rest = summary.detail[0].lower() + summary.detail[1:]
        detail = f"{lost} of {results.sizes['cell']} cells have no result. In the rest, {rest}"
        return Status("Checks", "fail", detail)
    return summary


def fit_counts(cell: xr.Dataset) -> dict[str, int]:
    """How the NUTS fits of a run went; empty for the exact engines."""
    if "fit_failed" not in cell or not (total := int(cell["fit_failed"].count())):
        return {}
    failed = int(cell["fit_failed"].sum())
    divergences = int(cell["fit_divergences"].sum())
    flagged = int(cell["fit_flagged"].sum()) - failed
    return {"total": total, "flagged": flagged, "failed": failed, "divergences": divergences}
