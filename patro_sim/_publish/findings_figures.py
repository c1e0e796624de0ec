"""The maps and curves of the findings."""

import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm, Normalize, SymLogNorm
from matplotlib.figure import Figure

from patro_sim._publish.listed_cases import BASELINE, HETEROGENEITY, PAYOFFS, SIZES, WORLDS
from patro_sim._publish.worst_cases import RULES
from patro_sim._report.common import digits, style
from patro_sim._report.run.sweep_figures import heat_map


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


def quantiles(cases: pd.DataFrame) -> Figure:
    figure, panels = style.canvas(3.8, 8.5, ncols=2)
    small = cases[cases["n"] == SIZES[0]]
    for axes, name, title in zip(panels, ("q_r", "q_o"), ("Rollout", "Action"), strict=True):
        for payoff, colour, marker in zip(list(PAYOFFS)[:4], style.COLOURS, "os^D", strict=False):
            for family, dashes in zip(HETEROGENEITY, ("-", "--"), strict=True):
                line = small[(small["payoff"] == payoff) & small["family"].isin([BASELINE, family])]
                levels = [level or "h = 0" for level in line["level"]]
                look = {
                    "color": colour,
                    "marker": marker,
                    "label": payoff if dashes == "-" else None,
                }
                axes.plot(levels, line[name], dashes, **look)
        axes.set(title=title, xlabel="Variance of unit effects", ylabel=f"PATRO's {name}")
    style.legend(figure, 4)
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
