"""How the shifts, and the regret that they save, shrink as the experiment grows."""

import json
from dataclasses import dataclass

import numpy as np
import xarray as xr

from patro_sim._evaluation.tuning.shifts import ERRORS_APART
from patro_sim._numerics.arrays import Array
from patro_sim._report.common import digits, rules, shifts
from patro_sim._report.common.tables import TextTable
from patro_sim._results.dataset import ROUNDING_PCT, label

SAVING = "improvement_over_pto_pct"
TRENDS = shifts.OF_PATRO | {SAVING: (SAVING, "patro", "Under PTO %")}
_SLOPE_PLACES = 2


@dataclass(frozen=True)
class Series:
    """Cells of a sweep that differ only in n, in ascending order of it."""

    cells: list[int]
    sizes: Array
    settings: dict[str, object]  # the swept keys that they share


@dataclass(frozen=True)
class Trend:
    """One figure along a series, at the sizes where it can be told from zero."""

    sizes: Array
    values: Array
    errors: Array

    @classmethod
    def of(cls, results: xr.Dataset, series: Series, name: str, rule: str) -> "Trend":
        error_name = f"{name}_mcse" if name == SAVING else f"{name}_error"
        values = rules.column(results, name)[rule][series.cells]
        errors = np.nan_to_num(rules.column(results, error_name)[rule][series.cells])
        clear = np.abs(values) > ERRORS_APART * errors + ROUNDING_PCT * (name == SAVING)
        return cls(series.sizes[clear], values[clear], errors[clear])

    @property
    def changes_sign(self) -> bool:
        return len(set(np.sign(self.values))) > 1

    def slope(self) -> tuple[float, float]:
        """Of log |value| on log n, by least squares, and the error that the values' errors give it.

        Both are NaN without two sizes, or where the sign changes.
        """
        if len(set(self.sizes)) < 2 or self.changes_sign:
            return np.nan, np.nan
        centred = np.log(self.sizes) - np.log(self.sizes).mean()
        weights = centred / (centred @ centred)
        error = np.linalg.norm(weights * self.errors / self.values)
        return float(weights @ np.log(np.abs(self.values))), float(error)

    def slope_text(self) -> str:
        slope, error = self.slope()
        if np.isnan(slope):
            return "changes sign" if self.changes_sign else "none"
        matters = digits.Z95 * error > 10.0**-_SLOPE_PLACES
        return digits.with_error(slope, error if matters else np.nan, places=_SLOPE_PLACES)


def over_sizes(results: xr.Dataset) -> list[Series]:
    """Every series of two sizes or more, without the cells that failed."""
    groups: dict[str, list[tuple[float, int]]] = {}  # by the rest of the scenario
    for k in np.flatnonzero(results["error"].values == ""):
        scenario = json.loads(results["scenario"].values[k])
        if n := scenario.get("experiment", {}).pop("n", None):
            groups.setdefault(json.dumps(scenario), []).append((n, int(k)))
    found = []
    for members in groups.values():
        sizes, cells = zip(*sorted(members), strict=True)
        first, last = (json.loads(results["settings"].values[k]) for k in (cells[0], cells[-1]))
        shared = {key: value for key, value in first.items() if last[key] == value}
        if sizes[0] < sizes[-1]:
            found.append(Series(list(cells), np.array(sizes, dtype=float), shared))
    return found


def trends(results: xr.Dataset, series: Series) -> dict[str, Trend]:
    return {key: Trend.of(results, series, name, rule) for key, (name, rule, _) in TRENDS.items()}


def _entry(key: str, trend: Trend) -> str:
    loses = key == SAVING and len(trend.values) > 1 and (trend.values < 0).all()
    return trend.slope_text() + ", of a loss" * bool(loses)


def slopes(results: xr.Dataset) -> TextTable:
    """A row for each series."""
    every = over_sizes(results)
    keys = list(dict.fromkeys(key for series in every for key in series.settings))
    rows = [
        [
            *(label(series.settings.get(key, "")) for key in keys),
            f"{series.sizes[0]:,.0f} to {series.sizes[-1]:,.0f}",
            *(_entry(key, trend) for key, trend in trends(results, series).items()),
        ]
        for series in every
    ]
    titles = [title for *_, title in TRENDS.values()]
    return TextTable([*keys, "experiment.n", *titles], rows, len(keys) + 1)


def document(results: xr.Dataset) -> list[dict[str, object]]:
    """The slopes, for JSON."""
    found = []
    for series in over_sizes(results):
        entry: dict[str, object] = {"settings": series.settings, "cells": series.cells}
        for key, trend in trends(results, series).items():
            entry[key], entry[f"{key}_error"] = trend.slope()
        found.append(entry)
    return found
