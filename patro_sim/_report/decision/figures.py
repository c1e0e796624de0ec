"""The whole posterior of one real experiment, point masses included."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from scipy import stats
from scipy.ndimage import gaussian_filter1d

from patro_sim._numerics.arrays import Array
from patro_sim._pilot.decision import Decision
from patro_sim._report.common import marks, style
from patro_sim._report.common.digits import percent

_MOST_LABELS = 3


@dataclass(frozen=True)
class DecisionCurves:
    """Densities between `edges`, which carry only the mass that is not at `atoms`."""

    edges: Array
    cdf: Array  # the posterior's, at the edges
    posterior: Array
    prior: Array
    likelihood: Array | None
    atoms: Array  # by column: the place, its prior probability and its posterior probability
    mean: float
    break_even: float
    label: str

    @classmethod
    def of(cls, decision: Decision) -> "DecisionCurves":
        seen, posterior = decision.observation, decision.found.inference.believed
        firm = seen.study.firm
        break_even = float(decision.found.inference.belief[1].break_even[0])
        ends = [float(posterior.quantile(level)[0]) for level in (0.001, 0.999)]
        width = np.ptp(ends) or 4 * firm.se
        # What lies far off would squeeze the posterior to a line.
        others = np.array([break_even, seen.effect - 2.5 * seen.se, seen.effect + 2.5 * seen.se])
        ends += list(others[np.abs(others - decision.bayes.mean) < 5 * width])
        room = 0.08 * (np.ptp(ends) or width)
        sampled = np.isfinite(posterior.effective_draws[0])
        edges = np.linspace(min(ends) - room, max(ends) + room, 51 if sampled else 401)
        middles = (edges[1:] + edges[:-1]) / 2
        step = edges[1] - edges[0]
        cdf = np.array([posterior.cdf(edge[None])[0] for edge in edges])

        atoms = np.zeros((3, 0))
        likelihood = None
        if firm.prior is None:
            draws = firm.prior_draws if firm.generative else np.array([np.inf])
            prior = gaussian_filter1d(np.histogram(draws, edges)[0] / len(draws) / step, 2)
        else:
            prior = np.exp(firm.prior.log_density(middles))
            if curve := decision.likelihood:
                logs = curve.at(np.append(middles, curve.centre))[0]
                height = stats.t.pdf(0, seen.df) / curve.se[0]
                likelihood = height * np.exp(logs[:-1] - logs.max())
            for place in {at for _, at in firm.prior.atoms if edges[0] < at < edges[-1]}:
                before = sum(weight for weight, at in firm.prior.atoms if at == place)
                after = posterior.cdf(np.array([place])) - posterior.cdf(
                    np.array([place]), strict=True
                )
                atoms = np.column_stack([atoms, [place, before, after[0]]])
        mass = np.diff(cdf)
        np.subtract.at(mass, np.searchsorted(edges, atoms[0]) - 1, atoms[2])
        traits = decision.cell.traits
        unit = traits.link.effect if traits.link else "% lift" * traits.in_percent
        label = f"Effect ({unit})" if unit else "Effect"
        density = np.maximum(mass, 0) / step
        mean = decision.bayes.mean
        return cls(edges, cdf, density, prior, likelihood, atoms, mean, break_even, label)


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
