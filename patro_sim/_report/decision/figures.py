"""The whole posterior of one real experiment, point masses included."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from patro_sim._pilot.curves import DecisionCurves
from patro_sim._report.common import marks, style
from patro_sim._report.common.digits import percent
from patro_sim._report.pages import Plot

_MOST_LABELS = 3


def plots(curves: DecisionCurves) -> dict[str, Plot]:
    return {
        "posterior": Plot(
            "Posterior",
            "What is believed of the effect before the test and after it. The decision rests on "
            "the whole posterior.",
            partial(posterior, curves),
        ),
        "exceedance": Plot(
            "Chance of a larger effect",
            "For each value, the probability that the true effect exceeds it.",
            partial(exceedance, curves),
        ),
    }


def posterior(curves: DecisionCurves) -> Figure:
    figure, axes = style.canvas(3.6)
    middles = (curves.edges[1:] + curves.edges[:-1]) / 2
    if curves.prior.any():
        axes.plot(middles, curves.prior, "--", color=style.GREY, label="prior")
    if curves.posterior.max() * np.ptp(curves.edges) > 1e-6:
        axes.plot(middles, curves.posterior, color=style.BLUE, label="posterior")
        axes.fill_between(middles, curves.posterior, color=style.BLUE, alpha=0.15, linewidth=0)
    if curves.likelihood is not None:
        axes.plot(middles, curves.likelihood, "-.", color=style.ORANGE, label="data alone")
    axes.axvline(curves.mean, color=style.BLUE, linewidth=0.9, linestyle="--", label="mean")
    _frame(axes, curves)
    axes.set(ylabel="Density", ylim=(0, None))
    if curves.atoms.size:
        places, before, after = curves.atoms
        masses = marks.probability_axis(axes)
        marks.point_masses(masses, places, after, style.BLUE, "point mass, posterior", linewidth=3)
        masses.plot(places, before, "o", color=style.GREY, mfc="white", label="point mass, prior")
        for k in np.argsort(-after)[:_MOST_LABELS]:
            masses.annotate(
                percent(after[k]), (places[k], after[k]), (6, 2), textcoords="offset points"
            )
        masses.yaxis.set_major_formatter(PercentFormatter(1))
    style.legend(figure)
    return figure


def exceedance(curves: DecisionCurves) -> Figure:
    figure, axes = style.canvas(3.6)
    axes.plot(curves.edges, 1 - curves.cdf, color=style.BLUE, label="posterior")
    _frame(axes, curves)
    axes.set(ylabel="Chance of more", ylim=(-0.02, 1.02))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    style.legend(figure)
    return figure


def _frame(axes: Any, curves: DecisionCurves) -> None:
    marks.break_even(axes, curves.break_even, curves.edges, "black")
    axes.set(xlabel=curves.label, xlim=curves.edges[[0, -1]])
