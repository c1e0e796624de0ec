"""The figure of an experiment's gain against its size."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from patro_sim._report.common import digits, rules, style
from patro_sim._report.common.money import heading
from patro_sim._report.common.style import canvas, legend, rule_style


def gain_by_size(plan: xr.Dataset) -> Figure:
    """Marks are each rule's best size. The axis shows the peaks, where the choice is made."""
    figure, axes = canvas(4.8, 6.4)
    best = plan["expected_gain"].values
    curves = rules.column(plan, "gain_curve")
    perfect = float(plan["perfect_information_gain"])
    top = max(perfect, best.max())
    for rule, rest in rules.alike(curves, 1e-5 * abs(top), ["patro"]).items():
        one, look = plan.sel(rule=rule), rule_style(rule, among=curves, alike=rest)
        # The best size is a point of the curve too, which is otherwise coarse.
        sizes, gains = (
            np.append(plan["size"], one["n"]),
            np.append(curves[rule], one["expected_gain"]),
        )
        axes.plot(np.sort(sizes), gains[sizes.argsort()], **look | {"marker": "", "label": None})
        axes.plot(one["n"], one["expected_gain"], **look, markersize=7)
    axes.axhline(perfect, color=style.GREY, linewidth=1, label="knowing the effect")
    gain = style.plain_text(heading("Expected gain over the status quo", plan), 60)
    axes.set(xlabel="Units tested, n", ylabel=gain)
    axes.set_xscale("log")
    axes.yaxis.set_major_formatter(lambda value, _: digits.number(value, 6))
    depth = max(top - best.min(), 1e-3 * abs(top)) or 1
    bottom = max(best.min() - 1.5 * depth, min(0.0, best.min() - 0.2 * depth))
    axes.set_ylim(bottom, top + 0.05 * (top - bottom))
    seen = np.append(
        plan["size"].values[(plan["gain_curve"].values > bottom).any(axis=1)], plan["n"]
    )
    low, high = axes.get_xlim()
    axes.set_xlim(max(low, seen.min() / 3), min(high, 3 * seen.max()))
    style.log_axis(axes, "x")
    legend(figure)
    return figure
