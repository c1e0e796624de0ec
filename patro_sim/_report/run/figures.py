"""Figures of one cell's results."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from patro_sim._report.common import digits, marks, rules, style
from patro_sim._report.common.money import heading
from patro_sim._report.common.style import canvas, legend, rule_style
from patro_sim._report.common.words import capitalised

_LONGEST_BAR = 10  # times the median regret; a longer one is cut
_MOST_POINTS = 120  # datasets in a scatter plot
# Shares of the range of the actions: closer curves are drawn as one, and no axis magnifies more.
_SAME_ACTION = 1e-3
_LEAST_MAGNIFIED = 0.02
_NEAR = 3  # times PATRO's or PTO's distance from Bayes, for a rule to set the magnified scale


def _row_for_each(groups: dict[str, list[str]]) -> tuple[Figure, Any]:
    labels = [style.group_text(first, rest) for first, rest in groups.items()]
    lines = max(text.count("\n") + 1 for text in labels)
    figure, axes = canvas(max(3.0, 1.2 + (0.2 + 0.1 * lines) * len(groups)))
    axes.set_yticks(range(len(groups)), labels, size=9.5)
    axes.set_ylim(len(groups) - 0.4, -0.6)
    return figure, axes


def _distinct(cell: xr.Dataset) -> dict[str, list[str]]:
    groups = rules.distinct(cell)
    return {rule: groups[rule] for rule in rules.scored(cell, groups)}


def regret(cell: xr.Dataset) -> Figure:
    """A bar too long for the others to be compared is cut, and keeps its number."""
    groups = _distinct(cell)
    scale = rules.regret_scale(cell)
    figure, axes = _row_for_each(groups)
    cell = cell.sel(rule=list(groups))
    rows = range(len(groups))
    left = np.zeros(len(groups))
    choices = {"variant": "variants" in rules.several(cell), "action": cell["action_name"].item()}
    wrong = " or ".join(name for name, exists in choices.items() if exists)
    for name, title, colour, hatch in (
        ("type_1", "wrong rollout", style.ORANGE, "///"),
        ("type_2", "missed rollout", style.SKY, ""),
        ("operational", f"wrong {wrong}", style.BLUE, ""),
    ):
        if name != "operational" or wrong:
            look = {"color": colour, "hatch": hatch, "edgecolor": "white", "label": title}
            axes.barh(rows, cell[name].values, 0.7, left, **look)
        left = left + cell[name].values
    errors = digits.Z95 * np.nan_to_num([*rules.column(cell, "regret_mcse").values()])
    if errors.any():
        axes.errorbar(left, rows, xerr=errors, fmt="none", ecolor="black", capsize=3)
    edge = np.clip((left + errors).max(), scale, _LONGEST_BAR * max(scale, np.median(left)))
    for row, value, error in zip(rows, left, errors, strict=True):
        end = value + error
        places = min(digits.places_for(v, 4) for v in (scale, value or scale))
        text = digits.fixed(value, min(places, digits.places_for(error, 2)) if error else places)
        place = {"textcoords": "offset points", "va": "center", "size": 9.5}
        if end <= edge:
            axes.annotate(text, (end, row), (4, 0), **place)
        else:
            box = {"facecolor": "white", "linewidth": 0, "pad": 1}
            axes.annotate(
                f"{text} →",
                (marks.ROOM_FOR_NUMBERS * edge, row),
                (-4, 0),
                ha="right",
                bbox=box,
                **place,
            )
    axes.set(
        xlim=(0, marks.ROOM_FOR_NUMBERS * edge),
        xlabel=style.plain_text(heading("Expected regret", cell), 60),
    )
    axes.locator_params("x", nbins=5)
    legend(figure)
    return figure


def thresholds(cell: xr.Dataset) -> Figure:
    """A rule of the user's may roll out on several stretches, so they are read from its curve."""
    groups = _distinct(cell)
    difference = cell["curve_difference"].values
    figure, axes = _row_for_each(groups)
    places = digits.places_for(np.ptp(difference), 3) + 1
    for row, rule in enumerate(groups):
        look = rule_style(rule, among=rules.listed(cell))
        start = float(cell["threshold"].sel(rule=rule))
        acts = rules.column(cell, "curve_rollout")[rule] > 0
        reach = np.where(acts, difference, np.nan)
        if np.isnan(start):
            text = "always" if acts.all() else "" if acts.any() else "never"
            axes.text(difference[3], row - 0.12, text, size=9.5)
        else:
            reach = np.insert(reach, np.searchsorted(difference, start), start)
            axes.plot(start, row, **look, markersize=7)
            text = digits.fixed(start, min(places, digits.places_for(start, 3)) if start else 0)
            beside = {"textcoords": "offset points", "ha": "right", "va": "center", "size": 9.5}
            axes.annotate(text, (start, row), (-7, 0), **beside)
        axes.plot(reach, np.full(len(reach), row), color=look["color"], linewidth=2.5)
    axes.set_xlim(difference[0] - 0.12 * np.ptp(difference), difference[-1])
    axes.set_xlabel("Observed effect")
    axes.locator_params("x", nbins=6)
    return figure


def actions(cell: xr.Dataset) -> Figure:
    """Both panels have every rule. The lower one is scaled to the rules that stay near Bayes."""
    difference = cell["curve_difference"].values
    name = cell["action_name"].item()
    names = dict.fromkeys(["bayes", "patro", "pto", *rules.scored(cell)])
    curves = {rule: cell["curve_action"].sel(rule=rule).values for rule in names}
    bayes = curves["bayes"]
    span = np.nanmax([np.ptp(curve) for curve in curves.values()]) or np.abs(bayes).max() or 1
    figure, (whole, apart) = canvas(5.0, nrows=2, sharex=True)
    for rule, rest in rules.alike(curves, _SAME_ACTION * span).items():
        look = rule_style(rule, False, curves, rest)
        whole.plot(difference, curves[rule], **look)
        apart.plot(difference, curves[rule] - bayes, **look)
    distances = {rule: np.nanmax(np.abs(curve - bayes)) for rule, curve in curves.items()}
    near = max(_NEAR * distances["patro"], _NEAR * distances["pto"], _LEAST_MAGNIFIED * span)
    shown = np.array([curves[rule] - bayes for rule, far in distances.items() if far <= near])
    room = max(0.1 * np.ptp(shown), 0.01 * span)
    apart.set(xlabel="Observed effect", ylabel="Less the Bayes action")
    apart.set_ylim(shown.min() - room, shown.max() + room)
    whole.set_ylabel(style.plain_text(capitalised(name), 22))
    legend(figure)
    return figure


def sampled_actions(cell: xr.Dataset) -> Figure:
    """Where the data are more than one number, so that no curve gives a rule's action."""
    names = dict.fromkeys(["bayes", "patro", "pto", *rules.scored(cell)])
    rows = np.flatnonzero(np.isfinite(cell["row_action"].sel(rule="bayes").values))[:_MOST_POINTS]
    taken = {rule: cell["row_action"].sel(rule=rule).values[rows] for rule in names}
    bayes = taken["bayes"]
    name = style.plain_text(cell["action_name"].item(), 22, 1)
    span = np.ptp(bayes) or np.abs(bayes).max() or 1
    figure, axes = canvas(4.4)
    for rule, rest in rules.alike(taken, _SAME_ACTION * span).items():
        look = rule_style(rule, rule != "bayes", taken, rest)
        look |= {"linestyle": "-" if rule == "bayes" else "", "markersize": 3}
        axes.plot(bayes, taken[rule] - bayes, **look)
    reach = max(
        2 * np.abs([taken["patro"] - bayes, taken["pto"] - bayes]).max(), _LEAST_MAGNIFIED * span
    )
    axes.set(xlabel=f"The Bayes rule's {name}", ylabel="Less the Bayes action")
    axes.set_ylim(-reach, reach)
    legend(figure)
    return figure


def prior(cell: xr.Dataset) -> Figure:
    """With the firm's belief if that differs. Point masses have a second axis."""
    figure, axes = canvas()
    masses = None
    effect = cell["prior_effect"].values
    for name, colour, dashes in ("prior", style.BLUE, "-"), ("belief", style.RED, "--"):
        if f"{name}_density" in cell and np.isfinite(cell[f"{name}_density"]).any():
            axes.plot(effect, cell[f"{name}_density"], dashes, color=colour, label=name)
        if f"{name}_atom_place" in cell and np.isfinite(cell[f"{name}_atom_place"]).any():
            masses = masses or marks.probability_axis(axes)
            place, weight = (cell[f"{name}_atom_{part}"].values for part in ("place", "weight"))
            marks.point_masses(
                masses, place, weight, colour, f"{name}: point mass", linestyles=dashes
            )
    marks.break_even(axes, float(cell["break_even"]), effect)
    axes.set(xlabel="True effect", ylabel="Density", ylim=(0, None))
    legend(figure)
    return figure


def settling(cell: xr.Dataset) -> Figure:
    """PATRO's gap has a panel only if it is more than rounding."""
    gap = rules.estimate(cell, "gap_to_bayes_pct", "patro")
    titles = {"regret": "regret", "gap_to_bayes": "gap to Bayes"}
    if digits.negligible(*map(np.nan_to_num, gap)):
        del titles["gap_to_bayes"]
    figure, panels = canvas(1.4 + 1.8 * len(titles), nrows=len(titles), sharex=True, squeeze=False)
    count = cell["trace_datasets"].values
    exact = rules.column(cell, "exact_regret")
    scale = rules.regret_scale(cell)
    for (axes,), (name, title) in zip(panels, titles.items(), strict=True):
        value, error = rules.estimate(cell, f"trace_{name}", "patro")
        look = {"fmt": "s-", "color": style.RED, "capsize": 3, "label": "estimate, 95% interval"}
        axes.errorbar(count, value, digits.Z95 * error, **look)
        if np.isfinite(exact["patro"]):
            target = exact["patro"] - (0 if name == "regret" else np.nanmin(list(exact.values())))
            axes.axhline(target, color="black", linestyle=":", label="by integration")
        if np.max(np.abs(axes.get_ylim())) < 1e-4 * scale:  # do not magnify rounding
            axes.set_ylim(-0.01 * scale, 0.1 * scale)
        axes.set_ylabel(style.plain_text(heading(f"PATRO's {title}", cell), 60))
        style.log_axis(axes, "x")
    panels[-1, 0].set_xlabel("Datasets")
    legend(figure, 2)
    return figure
