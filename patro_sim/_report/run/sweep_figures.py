"""Figures across the cells of a sweep: curves along one setting, and heat maps of several."""

import json
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import Normalize, TwoSlopeNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from patro_sim._numerics.arrays import Array
from patro_sim._report.common import digits, rules, style
from patro_sim._report.common.style import canvas, legend, plain_text, rule_style
from patro_sim._report.common.symbols import SIZE, axis_title
from patro_sim._results.dataset import label

TITLES = {
    "gap_to_bayes_pct": "Regret over Bayes, %",
    "improvement_over_pto_pct": "Regret saved against PTO, %",
}
_MOST_LABELS = 30  # along an axis
_MOST_NAMED_TICKS = 5  # side by side
_MOST_LINES = 24  # that a legend names
_MOST_MARKERS = 25  # along a curve
_FAR = 3  # times PATRO's or PTO's gap, and at least 1%, for a rule to go in the second panel
_WIDE_RANGE = 30  # the ratio of values past which an axis is logarithmic
_LINEAR_PERCENT = 10  # within which such an axis of percentages stays linear
_LUMINANCE = 0.3, 0.6, 0.1  # of red, green and blue


def _settings(results: xr.Dataset) -> list[dict[str, Any]]:
    return [json.loads(text) for text in results["settings"].values]


def varying(results: xr.Dataset) -> dict[str, int]:
    """The keys that take several values, each with their number."""
    settings = _settings(results)
    counts = {key: len({label(each[key]) for each in settings}) for key in settings[0]}
    return {key: count for key, count in counts.items() if count > 1}


def sweep(results: xr.Dataset, name: str) -> Figure:
    """One of `TITLES`, against the keys that vary."""
    settings, keys = _settings(results), list(varying(results))
    if len(keys) > 1:
        return _map(results, name, settings, keys)
    key = (keys or list(settings[0]))[0]
    return _curves(results, name, key, [each[key] for each in settings])


def lines(results: xr.Dataset, name: str) -> Figure:
    """One rule along n, or the number with most values. The other keys' values each get a line."""
    settings, counts = _settings(results), varying(results)
    numeric = [key for key in counts if all(type(each[key]) in (int, float) for each in settings)]
    across = max(numeric or counts, key=lambda key: (key == SIZE, counts[key]))
    others = [key for key in counts if key != across]
    names = np.array(["; ".join(label(each[key]) for key in others) for each in settings])
    labels = [label(each[across]) for each in settings]
    ticks = list(dict.fromkeys(labels))
    places = np.array(
        [each[across] for each in settings] if numeric else [*map(ticks.index, labels)]
    )
    rule = rules.followed(results)
    values, errors = rules.estimate(results, name, rule)
    figure, axes = canvas(4.2)
    distinct = list(dict.fromkeys(names))
    for k, each in enumerate(distinct):
        chosen = np.flatnonzero(names == each)
        chosen = chosen[np.argsort(places[chosen])]
        look = style.line_style(k, len(ticks) < _MOST_MARKERS)
        look["label"] = style.setting_text(each) if len(distinct) <= _MOST_LINES else None
        axes.errorbar(places[chosen], values[chosen], digits.Z95 * errors[chosen], **look)
    _percent_axis(axes, "y", values)
    if numeric:
        _number_axis(axes, across, places.tolist())
    else:
        _label_ticks(axes.set_xticks, [plain_text(tick, 16) for tick in ticks], _MOST_NAMED_TICKS)
        axes.set_xlabel(plain_text(axis_title(across)))
    axes.set_ylabel(_of_rule(rule, name).replace(": ", ":\n"))
    if len(distinct) <= _MOST_LINES:
        legend(figure, 4, plain_text("; ".join(map(axis_title, others)), 60))
    return figure


def _of_rule(rule: str, name: str) -> str:
    return f"{style.name_text(rules.spoken(rule))}: {TITLES[name][0].lower()}{TITLES[name][1:]}"


def _number_axis(axes: Any, key: str, places: list[float]) -> None:
    if min(places) > 0 and max(places) > _WIDE_RANGE * min(places):
        style.log_axis(axes, "x")
    axes.set_xlabel(plain_text(axis_title(key)))


def _curves(results: xr.Dataset, name: str, key: str, places: list[Any]) -> Figure:
    """Rules far from Bayes get a panel of their own, or the rest would look alike."""
    values = rules.column(results, name)
    errors = rules.column(results, f"{name}_mcse")
    gaps = {r: np.nanmax([0, *gap]) for r, gap in rules.column(results, "gap_to_bayes_pct").items()}
    shown = {rule: curve for rule, curve in values.items() if np.isfinite(curve).any()}
    groups = rules.alike(shown, digits.NO_GAP_PCT, ["patro", rules.followed(results)])
    near = max(_FAR * gaps["patro"], _FAR * gaps["pto"], 1)
    far = {rule for rule in groups if gaps[rule] > near}
    panels = [[rule for rule in groups if (rule in far) == side] for side in (False, True)]
    panels = [each for each in panels if each] or [[]]
    numeric = all(type(place) in (int, float) for place in places)
    if numeric:
        figure, _ = canvas(1.6 + 2.0 * len(panels), nrows=len(panels), sharex=True)
    else:
        figure, _ = canvas(min(2 + 0.6 * len(places), 14), 6.4, ncols=len(panels), sharey=True)
    axes: Any
    for axes, each in zip(figure.axes, panels, strict=True):
        for k, rule in enumerate(each):
            look = rule_style(
                rule, len(places) < _MOST_MARKERS or not numeric, values, groups[rule]
            )
            value = values[rule]
            error = digits.Z95 * errors[rule]
            if numeric:
                order = np.argsort(places)
                axes.errorbar(np.array(places)[order], value[order], error[order], **look)
            else:
                row = np.arange(len(places)) + 0.8 * ((k + 0.5) / len(each) - 0.5)
                axes.errorbar(value, row, xerr=error, **look | {"linestyle": ""})
        _percent_axis(axes, "y" if numeric else "x", np.array([values[rule] for rule in each]))
        if not numeric:
            axes.set_yticks(np.arange(len(places)) + 0.5, minor=True)
            axes.grid(axis="y", which="minor", color="0.85")
    if numeric:
        _number_axis(axes, key, places)
        figure.supylabel(TITLES[name], size="medium")
    else:
        _label_ticks(axes.set_yticks, [plain_text(label(place), 26) for place in places])
        axes.set_ylim(len(places) - 0.5, -0.5)
        figure.axes[0].set_xlabel(TITLES[name])
    legend(figure)
    return figure


def _percent_axis(axes: Any, which: str, values: Array) -> None:
    """From zero, never magnifying mere rounding, and logarithmic where sizes differ greatly."""
    sizes = np.abs(values[np.isfinite(values)])
    axis = getattr(axes, f"{which}axis")
    set_limits = getattr(axes, f"set_{which}lim")
    low, high = axis.get_view_interval()
    if len(sizes) and sizes.max() > _WIDE_RANGE * max(np.median(sizes), _LINEAR_PERCENT):
        getattr(axes, f"set_{which}scale")("symlog", linthresh=_LINEAR_PERCENT)
        axis.set_major_formatter(lambda value, _: digits.number(value))
        axes.autoscale(axis=which)
    else:
        room = max(0.04 * (high - low), 0.02)
        set_limits(min(low, -room), max(high, room if low < -0.1 else 0.1))
        axes.locator_params(which, nbins=5 if which == "y" else 3)


def _map(results: xr.Dataset, name: str, settings: list[Any], keys: list[str]) -> Figure:
    """A setting with short labels goes across, and the others are combined down the side."""
    labels = {key: {label(each[key]) for each in settings} for key in keys}
    short = [key for key in keys if max(map(len, labels[key])) <= 8] or keys
    across = short[-1] if len(keys) == 2 else max(short, key=lambda key: len(labels[key]))
    down = [key for key in keys if key != across]
    places = [
        ("; ".join(label(each[key]) for key in down), label(each[across])) for each in settings
    ]
    rows, columns = (list(dict.fromkeys(axis)) for axis in zip(*places, strict=True))
    grid = np.full((len(rows), len(columns)), np.nan)
    rule = rules.followed(results)
    for (row, column), value in zip(places, rules.column(results, name)[rule], strict=True):
        grid[rows.index(row), columns.index(column)] = value
    figure, axes = canvas(min(2.0 + (0.55 if max(map(len, rows)) > 26 else 0.32) * len(rows), 12))
    heat_map(axes, grid, rows, columns)
    axes.set_xlabel(plain_text(axis_title(across)))
    axes.set_ylabel(plain_text("; ".join(map(axis_title, down)), 30))
    title = _of_rule(rule, name)
    ticks: dict[str, Any] = {
        "ticks": MaxNLocator(4),
        "format": FuncFormatter(lambda value, _: digits.number(value)),
    }
    figure.colorbar(axes.images[0], ax=axes, label=title, location="top", **ticks)
    return figure


def heat_map(axes: Any, grid: Array, rows: list[str], columns: list[str], norm: Any = None) -> None:
    """Percentages, written in their squares where there is room."""
    grid = np.where(np.abs(grid) < digits.NO_GAP_PCT, 0, grid)
    low, high = np.nanmin([0, *grid.ravel()]), np.nanmax([0.1, *grid.ravel()])
    signed = low < 0
    if norm is None:
        norm = TwoSlopeNorm(0, -max(-low, high), max(-low, high)) if signed else Normalize(0, high)
    image = axes.imshow(grid, "PuOr" if signed else "Blues", norm, aspect="auto")
    _label_ticks(axes.set_yticks, [plain_text(row, 26) for row in rows])
    crowded = len(columns) * max(map(len, columns)) > 36
    turned = {"rotation": 45, "ha": "right"} if crowded else {}
    _label_ticks(axes.set_xticks, [plain_text(column, 20, 2) for column in columns], 15, **turned)
    if len(columns) <= 8 and len(rows) <= _MOST_LABELS:
        for (i, j), value in np.ndenumerate(grid):
            light = np.isnan(value) or np.dot(image.to_rgba(value)[:3], _LUMINANCE) > 0.5
            text = digits.fixed(value, min(max(digits.places_for(value, 2), 0), 3)) or "n/a"
            axes.text(
                j, i, text, ha="center", va="center", color="black" if light else "white", size=9
            )


def _label_ticks(set_ticks: Any, labels: list[str], most: int = _MOST_LABELS, **look: Any) -> None:
    step = 1 + (len(labels) - 1) // most
    set_ticks(range(0, len(labels), step), labels[::step], size=9, **look)
