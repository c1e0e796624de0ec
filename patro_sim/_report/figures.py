"""Figures of one cell's results."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from patro_sim._report import digits, style, words
from patro_sim._report.style import canvas, legend, rule_style


def _rule_rows(axes: Any, rules: list[str]) -> None:
    axes.set_yticks(range(len(rules)), rules)
    axes.set_ylim(len(rules) - 0.4, -0.6)


def regret(cell: xr.Dataset) -> Figure:
    rules = words.scored_rules(cell)
    cell = cell.sel(rule=rules)
    figure, axes = canvas()
    left = np.zeros(len(rules))
    for name, title, colour, hatch in (
        ("type_1", "wrong rollout", style.ORANGE, "///"),
        ("type_2", "missed rollout", style.SKY, ""),
        ("operational", "wrong action", style.BLUE, ""),
    ):
        look = {"color": colour, "hatch": hatch, "edgecolor": "white", "label": title}
        axes.barh(range(len(rules)), cell[name].values, 0.7, left, **look)
        left = left + cell[name].values
    errors = digits.Z95 * cell["regret_mcse"].values
    axes.errorbar(left, range(len(rules)), xerr=errors, fmt="none", ecolor="black", capsize=3)
    for row, (value, error) in enumerate(zip(left, errors, strict=True)):
        axes.annotate(
            digits.number(value),
            (value + error, row),
            (4, 0),
            textcoords="offset points",
            va="center",
        )
    _rule_rows(axes, rules)
    axes.set_xlim(0, 1.2 * (left + errors).max() or 1)
    axes.set_xlabel("Expected regret")
    legend(figure)
    return figure


def thresholds(cell: xr.Dataset) -> Figure:
    rules, difference = words.scored_rules(cell), cell["curve_difference"].values
    figure, axes = canvas()
    for row, rule in enumerate(rules):
        one, look = cell.sel(rule=rule), rule_style(rule)
        start, acts = float(one["threshold"]), one["curve_rollout"].values > 0
        if np.isnan(start):
            axes.text(difference[3], row - 0.15, "always" if acts.all() else "never")
        else:
            axes.plot(start, row, **look, markersize=7)
            axes.annotate(
                f"{round(start / np.ptp(difference), 5) * np.ptp(difference) + 0.0:.3g}",
                (start, row),
                (-7, 0),
                textcoords="offset points",
                ha="right",
                va="center",
            )
        reach = np.where(acts, difference, np.nan) if np.isnan(start) else [start, difference[-1]]
        axes.plot(reach, np.full(len(reach), row), color=look["color"], linewidth=2.5)
    _rule_rows(axes, rules)
    axes.set_xlim(difference[0] - 0.08 * np.ptp(difference), difference[-1])
    axes.set_xlabel("Observed effects at which the rule rolls out")
    return figure


def actions(cell: xr.Dataset) -> Figure:
    same_as_another = ("rollout_only", "operations_only", "significance")
    rules = [rule for rule in words.scored_rules(cell) if rule not in same_as_another]
    difference, name = (
        cell["curve_difference"].values,
        style.plain_text(cell["action_name"].item(), 22),
    )
    figure, (whole, apart) = canvas(5.0, nrows=2, sharex=True)
    bayes = cell["curve_action"].sel(rule="bayes").values
    for rule in rules:
        action = cell["curve_action"].sel(rule=rule).values
        whole.plot(difference, action, **rule_style(rule, markers=False))
        if rule != "naive":  # it would dwarf the rest
            apart.plot(difference, action - bayes, **rule_style(rule, markers=False))
    if np.ptp(apart.get_ylim()) < 1e-6 * np.ptp(whole.get_ylim()):
        apart.set_ylim(np.array([-0.05, 0.05]) * np.ptp(whole.get_ylim()))
    whole.set_ylabel(name.capitalize())
    apart.set(xlabel="Observed effect", ylabel="Less the Bayes action")
    legend(figure)
    return figure


def prior(cell: xr.Dataset) -> Figure:
    figure, axes = canvas()
    masses, effect = None, cell["prior_effect"].values
    for name, colour, dashes in ("prior", style.BLUE, "-"), ("belief", style.RED, "--"):
        if f"{name}_density" in cell and np.isfinite(cell[f"{name}_density"]).any():
            axes.plot(effect, cell[f"{name}_density"], dashes, color=colour, label=name)
        if f"{name}_atom_place" in cell and np.isfinite(cell[f"{name}_atom_place"]).any():
            masses = masses or axes.twinx()
            place, weight = (cell[f"{name}_atom_{part}"].values for part in ("place", "weight"))
            masses.vlines(place, 0, weight, colour, dashes)
            masses.plot(place, weight, "o", color=colour, label=f"{name}: point mass")
            masses.set(ylim=(0, 1.05), ylabel="Probability of a point mass")
            masses.spines["right"].set_visible(True)
    if np.nanmin(effect) <= cell["break_even"] <= np.nanmax(effect):
        axes.axvline(float(cell["break_even"]), color=style.GREY, linestyle=":", label="break-even")
    axes.set(xlabel="True effect", ylabel="Density", ylim=(0, None))
    legend(figure)
    return figure


def settling(cell: xr.Dataset) -> Figure:
    figure, panels = canvas(5.0, nrows=2, sharex=True)
    count = cell["trace_datasets"].values
    for axes, name, title in zip(
        panels, ("regret", "gap_to_bayes"), ("regret", "gap to Bayes"), strict=True
    ):
        value, error = (
            cell[f"trace_{name}{end}"].sel(rule="patro").values for end in ("", "_mcse")
        )
        look = {"fmt": "s-", "color": style.RED, "capsize": 3, "label": "estimate, 95% interval"}
        axes.errorbar(count, value, digits.Z95 * error, **look)
        if "exact_regret" in cell:
            exact = cell["exact_regret"]
            target = exact.sel(rule="patro") - (exact.min() if name == "gap_to_bayes" else 0)
            axes.axhline(float(target), color="black", linestyle=":", label="by integration")
        axes.set(xscale="log", ylabel=f"PATRO's {title}")
    panels[1].set_xlabel("Datasets")
    legend(figure, 2)
    return figure
