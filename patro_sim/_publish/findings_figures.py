"""The maps and curves of the findings."""

import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm, Normalize, SymLogNorm
from matplotlib.figure import Figure

from patro_sim._publish import shift_cases
from patro_sim._publish.listed_cases import BASELINE, HETEROGENEITY, PAYOFFS, SIZES, WORLDS
from patro_sim._publish.worst_cases import RULES
from patro_sim._report.common import digits, style
from patro_sim._report.run.sweep_figures import heat_map

_SHOWN_WORLDS = (
    (BASELINE, ""),
    *((family, "h = 0.5") for family in HETEROGENEITY),
    ("fat tails", "ν = 2"),
    ("skew", "α = 8"),
    ("null effects", "80%"),
)


def _maps(cases: pd.DataFrame, name: str, norm: Normalize, title: str) -> Figure:
    """A panel for each n, with worlds down the side and payoffs across."""
    figure, panels = style.canvas(7.6, 11, ncols=len(SIZES), sharey=True)
    rows = [": ".join(filter(None, world)) for world in WORLDS]
    starts = np.flatnonzero(np.diff(pd.factorize(pd.Series([family for family, _ in WORLDS]))[0]))
    for axes, size in zip(panels, SIZES, strict=True):
        grid = cases[cases["n"] == size][name].to_numpy().reshape(len(WORLDS), len(PAYOFFS))
        heat_map(axes, grid, rows, list(PAYOFFS), norm)
        axes.hlines(starts + 0.5, -0.5, len(PAYOFFS) - 0.5, "white", linewidth=3)
        axes.set_title(f"n = {size}")
    bar = figure.colorbar(panels[0].images[0], ax=panels, location="top", shrink=0.5, format="%g")
    bar.set_label(title)
    return figure


def of_cases(cases: pd.DataFrame) -> dict[str, Figure]:
    """The figures of the listed cases, by name."""
    with style.drawing():
        return {draw.__name__: draw(cases) for draw in (gaps, as_normal)}


def gaps(cases: pd.DataFrame) -> Figure:
    norm = LogNorm(0.01, max(10, cases["patro_gap_pct"].max()), clip=True)
    return _maps(cases, "patro_gap_pct", norm, "PATRO's regret over the Bayes rule's, %")


def as_normal(cases: pd.DataFrame) -> Figure:
    title = "Regret that patro_normal saves against PTO, %"
    return _maps(cases, "patro_normal_saving_pct", SymLogNorm(1, vmin=-1000, vmax=1000), title)


def shifts(cases: pd.DataFrame) -> Figure:
    """Each shift times n, which levels off where it shrinks as 1/n."""
    payoffs = [payoff for payoff in shift_cases.PAYOFFS if payoff != "linear"]
    figure, panels = style.canvas(6.0, 11, nrows=2, ncols=len(payoffs), sharex=True)
    for row, (name, title) in zip(
        panels, {"delta_r": "n·δr", "delta_o": "n·δo"}.items(), strict=True
    ):
        for axes, payoff in zip(row, payoffs, strict=True):
            axes.axhline(0, color="0.8", linewidth=1)
            for k, (family, level) in enumerate(_SHOWN_WORLDS):
                in_world = (cases["family"] == family) & (cases["level"].fillna("") == level)
                line = cases[in_world & (cases["payoff"] == payoff)]
                label = ": ".join(filter(None, [family, level]))
                axes.plot(line["n"], line["n"] * line[name], **style.line_style(k), label=label)
            style.log_axis(axes, "x")
        row[0].set_ylabel(title)
    for top, bottom, payoff in zip(*panels, payoffs, strict=True):
        top.set_title(payoff)
        bottom.set_xlabel("Units, n")
    style.legend(figure)
    return figure


def worst(cases: pd.DataFrame) -> Figure:
    """A panel for each payoff and class. A gap too small to matter is drawn on the floor."""
    payoffs = list(dict.fromkeys(cases["payoff"]))
    figure, panels = style.canvas(5.6, 10, nrows=2, ncols=len(payoffs), sharex=True, sharey=True)
    classes = {"bell": "Bell-shaped priors", "any": "Priors of any shape"}
    for row, (among, title) in zip(panels, classes.items(), strict=True):
        for axes, payoff in zip(row, payoffs, strict=True):
            part = cases[(cases["among"] == among) & (cases["payoff"] == payoff)]
            for rule in RULES:
                if len(line := part[part["rule"] == rule]):
                    gaps = line["gap_pct"].clip(lower=digits.NO_GAP_PCT)
                    axes.plot(line["n"].astype(str), gaps, **style.rule_style(rule))
            axes.grid(axis="y", color="0.9")
        row[0].set_ylabel(f"{title}\nregret over Bayes, %")
    for top, bottom, payoff in zip(*panels, payoffs, strict=True):
        top.set_title(payoff)
        bottom.set_xlabel("Units, n")
    panels[0, 0].set_ylim(0.7 * digits.NO_GAP_PCT, max(100, 1.5 * cases["gap_pct"].max()))
    style.log_axis(panels[0, 0], "y")
    style.legend(figure)
    return figure
