"""The paper's figures, redrawn from exact values."""

import json
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from patro_sim._payoffs.problem import Problem
from patro_sim._report.common import style
from patro_sim._report.common.style import canvas, legend, rule_style

_SHIFTS = (
    ("δr, alone", "rollout_only", "delta_r", style.ORANGE, "<:"),
    ("δr, with both", "patro", "delta_r", style.RED, "s-"),
    ("δo", "patro", "delta_o", style.GREEN, "v-"),
)


def _shifts(axes: Any, across: Any, results: xr.Dataset) -> None:
    axes.axhline(0, color="0.8", linewidth=1)
    for title, rule, name, colour, marks in _SHIFTS:
        axes.plot(across, results[name].sel(rule=rule), marks, color=colour, label=title)


def example(results: xr.Dataset, problem: Problem) -> Figure:
    """Shifts against n; Π against τ when acting on an effect of 2; improvement against n."""
    figure, (shifts, reward, saving) = canvas(3.9, 11, ncols=3)
    sizes = results["experiment.n"]
    _shifts(shifts, sizes, results)
    first = [json.loads(text)["first_order"] for text in results["theory"].values]
    for name, title in ("delta_r", "first order"), ("delta_o", None):
        values = [each[name] for each in first]
        shifts.plot(sizes, values, color=style.GREY, linewidth=1, label=title, zorder=0)
    shifts.set(xscale="log", xlabel="Units, n", ylabel="Shift")
    shifts.legend()

    effect = np.linspace(-1, 4, 201)
    reward.plot(effect, problem.net(problem.best_action(np.array([2.0])), effect), label="Π(2|τ)")
    reward.axvline(2, color=style.GREY, linestyle=":")
    reward.set(xlabel="True effect, τ", ylabel=f"Π(2|τ) at n = {problem.units:g}")

    for rule in "bayes", "patro", "rollout_only", "operations_only":
        saving.plot(sizes, results["improvement_over_pto_pct"].sel(rule=rule), **rule_style(rule))
    saving.set(xscale="log", xlabel="Units, n", ylabel="Regret saved against PTO, %")
    saving.legend()
    return figure


def critical_ratio(results: xr.Dataset, ratios: list[float]) -> Figure:
    figure, panels = canvas(3.9, 8.5, ncols=2)
    for axes, (size, part) in zip(panels, results.groupby("experiment.n"), strict=True):
        _shifts(axes, ratios, part)
        axes.set(title=f"n = {size}", xlabel="Critical ratio", ylabel="Shift")
    legend(figure)
    return figure
