"""Figures for fitted priors and for the size of an experiment."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import ScalarFormatter

from patro_sim._report import style
from patro_sim._report.style import canvas, legend, rule_style


def prior_fit(fit: xr.Dataset) -> Figure:
    """Observed effects against what each prior, blurred by the standard errors, predicts."""
    effect, grid, unit = fit["effect"].values, fit["grid"].values, float(fit["se"].median())
    figure, panels = canvas(4.0, 9.0, ncols=2)
    centre = float(np.median(effect))
    reach = 1.5 * np.quantile(np.abs(effect - centre), 0.9) + unit
    count = min(max(int(2 * np.sqrt(len(effect))), 8), 60)
    widest = np.arcsinh((np.array([grid[0], grid[-1]]) - centre) / reach)
    for axes, edges in zip(
        panels,
        (
            centre + reach * np.linspace(-1, 1, count),
            centre + reach * np.sinh(np.linspace(widest[0], widest[1], count)),
        ),
        strict=True,
    ):
        heights = np.histogram(effect, edges)[0] / len(effect) / np.diff(edges)
        axes.stairs(heights, edges, fill=True, color="0.82", label="archive")
        for family, dashes in zip(fit["family"].values, ("-", "--", "-.", ":"), strict=True):
            axes.plot(grid, fit["density"].sel(family=family), dashes, label=family)
        axes.set(xlabel="Observed effect", ylabel="Density", xlim=edges[[0, -1]])
    panels[0].set(title="The bulk", ylim=(0, None))
    lowest = heights[heights > 0].min()
    panels[1].set(title="The tails", yscale="log", ylim=(lowest / 30, 2 * fit["density"].max()))
    legend(figure, 5)
    return figure


def gain_by_size(plan: xr.Dataset) -> Figure:
    figure, axes = canvas(4.8, 6.4)
    for rule in plan["rule"].values:
        one, look = plan.sel(rule=rule), rule_style(rule)
        axes.plot(plan["size"], one["gain_curve"], **look | {"marker": "", "label": None})
        axes.plot(one["n"], one["expected_gain"], **look, markersize=7)
    perfect = float(plan["perfect_information_gain"])
    axes.axhline(perfect, color=style.GREY, linewidth=1, label="knowing the effect")
    axes.set(xscale="log", xlabel="Units tested, n", ylabel="Expected gain over the status quo")
    axes.yaxis.set_major_formatter(ScalarFormatter(useOffset=False))
    top = max(perfect, float(plan["expected_gain"].max()))
    bottom = min(0.0, 1.5 * float(plan["expected_gain"].min()))
    axes.set_ylim(bottom - 0.03 * (top - bottom), top + 0.05 * (top - bottom) or 1)
    legend(figure)
    return figure
