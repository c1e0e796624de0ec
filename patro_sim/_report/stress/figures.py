"""Figures of a stress test."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from patro_sim._report.common import digits, marks, rules, style
from patro_sim._report.common.money import currency_of
from patro_sim._report.common.style import canvas, legend
from patro_sim._report.common.words import capitalised
from patro_sim._report.stress import words as stress_words


def gap_axis(result: xr.Dataset) -> str:
    return style.plain_text(f"Regret over Bayes, in {currency_of(result) or 'money'}", 60)


def priors(result: xr.Dataset) -> Figure:
    return side_by_side(
        result, {"belief": ("Yours", style.BLUE), "prior": ("The worst", style.RED)}
    )


def side_by_side(result: xr.Dataset, looks: dict[str, tuple[str, str]]) -> Figure:
    """Two priors on the same axes. `looks` gives each a title and a colour."""
    figure, panels = canvas(ncols=2, sharex=True, sharey=True)
    effect = result["prior_effect"].values
    tallest = max(float(result.get(f"{name}_atom_weight", np.zeros(1)).max()) for name in looks)
    for axes, (name, (title, colour)) in zip(panels, looks.items(), strict=True):
        axes.fill_between(effect, result[f"{name}_density"], color=colour, alpha=0.35, linewidth=0)
        if f"{name}_atom_place" in result:
            place, weight = (result[f"{name}_atom_{part}"].values for part in ("place", "weight"))
            masses = axes.twinx()
            marks.point_masses(masses, place, weight, colour)
            masses.set(ylim=(0, min(2.5 * tallest, 1.1)), yticks=[])
            # A label goes to each mass that no heavier one crowds.
            crowds = np.abs(place[:, None] - place) < 0.17 * np.ptp(effect)
            rank = np.argsort(np.argsort(weight))
            clear = ~(crowds & (rank > rank[:, None])).any(axis=1)
            for x, y in zip(place[clear], weight[clear], strict=True):
                beside = {"textcoords": "offset points", "ha": "center", "size": 9}
                masses.annotate(f"{digits.number(100 * y, 2)}%", (x, y), (0, 5), **beside)
        marks.break_even(axes, float(result["break_even"]), effect)
        axes.set(title=title, xlabel="True effect")
    panels[0].set(ylabel="Density", ylim=(0, None))
    legend(figure)
    return figure


def gaps(result: xr.Dataset) -> Figure:
    """A bar too long for the others to be compared is cut, and keeps its number."""
    values, stressed = rules.column(result, "gap_to_bayes"), result["scored_as"].item()
    groups = {r: rest for r, rest in rules.distinct(result).items() if values[r] >= 0}
    figure, axes = canvas(max(3.0, 1.0 + 0.36 * len(groups)))
    lengths, scale = np.array([values[rule] for rule in groups]), rules.regret_scale(result)
    edge = max(min(lengths.max(), 6 * max(values[stressed], np.median(lengths))), 0.01 * scale)
    colours = [style.RED if rule == stressed else style.SKY for rule in groups]
    places = rules.regret_places(result)
    texts = [digits.fixed(v, min(places, digits.places_for(v, 3))) for v in lengths]
    marks.cut_bars(axes, np.arange(len(groups)), lengths, texts, edge, height=0.7, color=colours)
    axes.set_yticks(range(len(groups)), [style.group_text(*g) for g in groups.items()], size=9.5)
    axes.set(ylim=(len(groups) - 0.4, -0.6), xlabel=gap_axis(result))
    axes.locator_params("x", nbins=5)
    return figure


def parting(result: xr.Dataset) -> Figure:
    """Each decider's action where it rolls out, over where the gap comes from."""
    difference, action_name = result["data_difference"].values, result["action_name"].item()
    figure, (choices, cost) = canvas(4.8, nrows=2, sharex=True)
    best = "bayes_true" if rules.wrong_belief(result) else "bayes"
    names = {"bayes": best, "rule": result["stressed_rule"].item()}
    looks = {"bayes": ("black", "-"), "rule": (style.RED, "--")}
    for row, (decider, name) in enumerate(names.items()):
        one, (colour, dashes) = result.sel(decider=decider), looks[decider]
        height = one["data_action"].values if action_name else np.full(len(difference), -row)
        shown = np.where(one["data_rollout"].values, height, np.nan)
        choices.plot(difference, shown, dashes, color=colour, label=style.name_text(name), lw=2)
    if action_name:
        choices.set_ylabel(style.plain_text(capitalised(action_name), 22))
    else:
        choices.set(ylabel="Rolls out", yticks=[], ylim=(-2, 1))
    split = np.not_equal(*result["data_rollout"].values.T)
    for axes in choices, cost:
        band: dict[str, Any] = {"transform": axes.get_xaxis_transform(), "alpha": 0.3, "lw": 0}
        axes.fill_between(
            difference, 0, 1, split, color=style.ORANGE, label="only one rolls out", **band
        )
    density = result["gap_density"].values
    along = result["data_name"].item()
    cost.fill_between(difference, density, color=style.RED, alpha=0.6, linewidth=0)
    cost.set(xlabel=along, ylabel=f"Gap per unit of\n{along.lower()}", ylim=(0, None))
    if not stress_words.has_gap(result):
        cost.set(ylim=(0, rules.regret_scale(result) / np.ptp(difference)), yticks=[0])
    legend(figure)
    return figure


def _curve(result: xr.Dataset, over: str, values: Any, mark: float, title: str) -> Figure:
    figure, axes = canvas()
    axes.plot(values, result[f"gap_by_{over}"], color=style.RED)
    axes.plot(
        mark, result["worst_gap"], "o", color="black", label="the case reported", clip_on=False
    )
    frame_gaps(axes, result, title, rules.regret_scale(result))
    return figure


def frame_gaps(axes: Any, result: xr.Dataset, title: str, regret: float) -> None:
    """The axes and legend for curves of gaps. One that is tiny beside `regret` is not magnified."""
    top = max(axes.get_ylim()[1], 1e-3 * regret)
    axes.set(xlabel=title, ylabel=gap_axis(result), ylim=(0, top))
    legend(axes.figure)


def by_place(result: xr.Dataset) -> Figure:
    place = float(result["worst_place"])
    return _curve(result, "place", result["scan_place"], place, "Where the stray effects are")


def by_share(result: xr.Dataset) -> Figure:
    share = 100 * float(result["share"])
    return _curve(result, "share", 100 * result["scan_share"], share, "Share of stray effects, %")
