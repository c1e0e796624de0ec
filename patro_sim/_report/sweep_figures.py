"""Figures across the cells of a sweep: curves over one setting, heat maps over more."""

import json
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import Normalize, TwoSlopeNorm
from matplotlib.figure import Figure

from patro_sim._numerics.arrays import Array
from patro_sim._report import digits
from patro_sim._report.style import canvas, legend, plain_text, rule_style
from patro_sim._results.store import label

TITLES = {
    "gap_to_bayes_pct": "Regret over Bayes, %",
    "improvement_over_pto_pct": "Regret saved against PTO, %",
}
_MOST_LABELS = 30


def sweep(results: xr.Dataset, name: str) -> Figure:
    settings = [json.loads(text) for text in results["settings"].values]
    keys = [key for key in settings[0] if len({label(each[key]) for each in settings}) > 1]
    if len(keys) > 1:
        return _patro_map(results, name, settings, keys)
    key = (keys or list(settings[0]))[0]
    values = [each[key] for each in settings]
    # The rules that ignore the prior are too far off to share these axes.
    shown = ["patro", "patro_normal", "rollout_only", "operations_only"]
    shown += ["pto"] if name == "gap_to_bayes_pct" else ["bayes"]
    rules = [rule for rule in shown if rule in results["rule"].values]
    numeric = all(type(value) in (int, float) for value in values)
    figure, axes = canvas(4.2 if numeric else min(2 + 0.6 * len(values), 14))
    for k, rule in enumerate(rules):
        value, error = (results[key].sel(rule=rule).values for key in (name, f"{name}_mcse"))
        look, error = rule_style(rule), digits.Z95 * error
        if numeric:
            order = np.argsort(values)
            axes.errorbar(np.array(values)[order], value[order], error[order], **look)
        else:
            row = np.arange(len(values)) + 0.13 * (k - (len(rules) - 1) / 2)
            axes.errorbar(value, row, xerr=error, **look | {"linestyle": ""})
    if numeric:
        wide = min(values) > 0 and max(values) > 30 * min(values)
        axes.set(xlabel=plain_text(key), ylabel=TITLES[name], xscale="log" if wide else "linear")
    else:
        _label_ticks(axes.set_yticks, [plain_text(label(value), 26) for value in values])
        axes.set_yticks(np.arange(len(values)) + 0.5, minor=True)
        axes.set(xlabel=TITLES[name], ylim=(len(values) - 0.5, -0.5))
        axes.grid(axis="y", which="minor", color="0.85")
    if np.nanmax(np.abs(results[name].sel(rule=rules).fillna(0))) > 30:  # or the rest look alike
        (axes.set_yscale if numeric else axes.set_xscale)("symlog", linthresh=1)
        (axes.yaxis if numeric else axes.xaxis).set_major_formatter("{x:g}")
        axes.autoscale(axis="y" if numeric else "x")
    legend(figure)
    return figure


def _patro_map(results: xr.Dataset, name: str, settings: list[Any], keys: list[str]) -> Figure:
    """The setting with the shortest labels goes across; the others are combined down the side."""
    across = min(
        reversed(keys), key=lambda key: max(len(label(each[key])) for each in settings) > 8
    )
    down = [key for key in keys if key != across]
    places = [
        ("; ".join(label(each[key]) for key in down), label(each[across])) for each in settings
    ]
    rows, columns = (list(dict.fromkeys(axis)) for axis in zip(*places, strict=True))
    grid = np.full((len(rows), len(columns)), np.nan)
    for (row, column), value in zip(places, results[name].sel(rule="patro").values, strict=True):
        grid[rows.index(row), columns.index(column)] = value
    figure, axes = canvas(min(1.8 + 0.55 * len(rows), 14))
    heat_map(axes, grid, rows, columns)
    axes.set(xlabel=plain_text(across), ylabel=plain_text("; ".join(down), 30))
    figure.colorbar(axes.images[0], ax=axes, label=f"PATRO: {TITLES[name]}", location="top")
    return figure


def heat_map(axes: Any, grid: Array, rows: list[str], columns: list[str], norm: Any = None) -> None:
    """Percentages, written in their squares where there is room."""
    grid = np.where(np.abs(grid) < 1e-4, 0, grid)
    low, high = np.nanmin([0, *grid.ravel()]), np.nanmax([1e-2, *grid.ravel()])
    signed = low < 0
    if norm is None:
        norm = TwoSlopeNorm(0, -max(-low, high), max(-low, high)) if signed else Normalize(0, high)
    image = axes.imshow(grid, "PuOr" if signed else "Blues", norm, aspect="auto")
    _label_ticks(axes.set_yticks, [plain_text(row, 26) for row in rows])
    crowded = len(columns) * max(map(len, columns)) > 36
    turned = {"rotation": 45, "ha": "right"} if crowded else {}
    _label_ticks(axes.set_xticks, [plain_text(column, 20, 2) for column in columns], **turned)
    if len(columns) <= 8 and len(rows) <= _MOST_LABELS:
        for (i, j), value in np.ndenumerate(grid):
            light = np.isnan(value) or np.dot(image.to_rgba(value)[:3], [0.3, 0.6, 0.1]) > 0.5
            text = (
                "n/a" if np.isnan(value) else f"{value:.2g}" if abs(value) < 10 else f"{value:.0f}"
            )
            axes.text(
                j, i, text, ha="center", va="center", color="black" if light else "white", size=9
            )


def _label_ticks(set_ticks: Any, labels: list[str], **look: Any) -> None:
    step = 1 + (len(labels) - 1) // _MOST_LABELS
    set_ticks(range(0, len(labels), step), labels[::step], size=9, **look)
