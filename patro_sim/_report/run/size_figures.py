"""The paper's figures for any scenario: the shifts, and the regret that they save, against n."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from patro_sim._report.common import digits, rules, sizes, style, symbols
from patro_sim._report.common.sizes import SAVING, Series, Trend

_SHIFTS = {
    "delta_r": ("δr", {"color": style.RED, "marker": "s", "linestyle": "-", "markersize": 8}),
    "delta_r_alone": ("δr alone", {"color": style.ORANGE, "marker": "<", "linestyle": ":"}),
    "delta_o": ("δo", {"color": style.GREEN, "marker": "v", "linestyle": "--"}),
}
_SAVERS = "patro", "bayes", "rollout_only", "operations_only"
_LEAST_TICK_GAP = 0.11  # of the axis, for the sizes themselves to be its ticks
_ABOVE = 2  # times the highest first point, where the line of slope −1 starts


def shifts(results: xr.Dataset, series: Series) -> Figure:
    trends = sizes.trends(results, series)
    lines = [(title, trends[key], look) for key, (title, look) in _SHIFTS.items()]
    return _on_log_axes(lines, series, "Size of the shift")


def savings(results: xr.Dataset, series: Series) -> Figure:
    lines = [
        (symbols.RULES[rule], Trend.of(results, series, SAVING, rule), style.rule_style(rule))
        for rule in _SAVERS
        if rule in rules.column(results, SAVING)
    ]
    return _on_log_axes(lines, series, "Regret saved against PTO, %")


def _on_log_axes(lines: list[tuple[str, Trend, Any]], series: Series, title: str) -> Figure:
    """A negative value is drawn at its size, with a hollow mark."""
    figure, axes = style.canvas(4.3)
    for name, trend, look in lines:
        if not len(trend.sizes):
            axes.plot([], [], " ", label=f"{name}: 0 within its error")
            continue
        heights, negative = np.abs(trend.values), trend.values < 0
        errors = np.minimum(digits.Z95 * trend.errors, 0.9 * heights)
        axes.errorbar(trend.sizes, heights, errors, fmt="none", ecolor=look["color"])
        fill = {"markerfacecolor": "white"} if negative.all() else {}
        axes.plot(trend.sizes, heights, **look | fill | {"label": _label(name, trend)})
        hollow = {"label": None, "linestyle": "", "markerfacecolor": "white"}
        axes.plot(trend.sizes[negative], heights[negative], **look | hollow)
    firsts = [abs(t.values[0]) * t.sizes[0] for _, t, _ in lines if len(t.sizes)]
    if firsts:
        ends = series.sizes[[0, -1]]
        axes.plot(ends, _ABOVE * max(firsts) / ends, color=style.GREY, lw=0.8, label="1/n")
        style.log_axis(axes, "y")
    else:
        axes.set(xlim=series.sizes[[0, -1]], yticks=[])
    style.log_axis(axes, "x")
    if np.diff(np.log(series.sizes)).min() > _LEAST_TICK_GAP * np.ptp(np.log(series.sizes)):
        axes.set_xticks(series.sizes)
    axes.set(xlabel=symbols.axis_title(symbols.SIZE), ylabel=title)
    style.legend(figure, 2)
    return figure


def _label(name: str, trend: Trend) -> str:
    if trend.changes_sign:
        return f"{name}, hollow if < 0"
    side = " < 0" if trend.values[0] < 0 else ""
    slope = f": slope {trend.slope_text().replace('-', '−')}" if len(trend.sizes) > 1 else ""
    return name + side + slope
