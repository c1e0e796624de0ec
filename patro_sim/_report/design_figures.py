"""The figure of an experiment's gain against its size."""

import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import ScalarFormatter

from patro_sim._report import style
from patro_sim._report.style import canvas, legend, rule_style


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
