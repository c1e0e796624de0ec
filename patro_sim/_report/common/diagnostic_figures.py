"""Plots of a NUTS fit and of calibration.

They are drawn directly, with fixed margins: a report has over twenty, and ArviZ's general
plots take several times as long each. The stored fits open in ArviZ for any other view.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from arviz_stats.base import array_stats
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from patro_sim._checks import diagnostics
from patro_sim._checks.calibration import largest_distance
from patro_sim._checks.predictive import outcome_kind
from patro_sim._engines.nuts.engine import MOST_DISTANCE
from patro_sim._engines.nuts.sampling import MOST_R_HAT
from patro_sim._numerics.arrays import Array
from patro_sim._report.common import digits, style

_LEVELS = np.linspace(0, 1, 201)
_STEPS = 1, 2, 5, 10
_BAND = {"color": "0.9", "linewidth": 0}


def _panels(count: int = 1, xlabel: str = "") -> tuple[Figure, list[Any]]:
    height = 1.3 + 1.6 * count
    figure = Figure(figsize=(5.6, height))
    margins = {"left": 0.16, "right": 0.96, "bottom": 0.55 / height, "top": 1 - 0.35 / height}
    panels = list(figure.subplots(count, squeeze=False, sharex=True, gridspec_kw=margins)[:, 0])
    for axes in panels:
        axes.xaxis.set_major_locator(MaxNLocator(6, steps=_STEPS))
        axes.yaxis.set_major_locator(MaxNLocator(4, steps=_STEPS))
        axes.yaxis.set_label_coords(-0.15, 0.5)
        axes.set_title("", y=1)  # left to itself, matplotlib measures every label to place these
    panels[-1].set_xlabel(xlabel)
    panels[-1].xaxis.set_label_coords(0.5, 0.25 / height, figure.transFigure)
    return figure, panels


def _key(figure: Figure) -> Figure:
    handles, names = figure.axes[0].get_legend_handles_labels()
    look: dict[str, Any] = {"fontsize": 9, "handlelength": 1.4, "columnspacing": 1.2}
    figure.legend(handles, names, loc="upper center", ncols=len(names), **look)
    return figure


def _excess(values: Array) -> Array:
    """How far the ECDF of values in [0, 1] lies above the uniform one."""
    return np.searchsorted(np.sort(values), _LEVELS, side="right") / len(values) - _LEVELS


def uniformity(pit: Array, level: float, exact: bool = False, xlabel: str = "PIT") -> Figure:
    pit = pit[np.isfinite(pit)]
    figure, (axes,) = _panels(xlabel=xlabel)
    edge = min(largest_distance(len(pit), level, exact), 1)
    axes.axhspan(-edge, edge, **_BAND, label="allowed by chance")
    axes.axhline(0, color=style.GREY, linewidth=0.8)
    axes.plot(_LEVELS, _excess(pit), label=f"{len(pit):,} values")
    reach = max(1.3 * edge, *np.abs(axes.get_ylim()))
    axes.set(xlim=(0, 1), ylim=(-reach, reach), ylabel="ECDF less uniform")
    return _key(figure)


def engine_diagnostic(cell: xr.Dataset) -> Figure:
    """The first method's diagnostic over the datasets. Its ends hold whatever lies past them."""
    values, limit = cell["diagnostic"].values, float(cell["diagnostic_limit"])
    values, name = values[~np.isnan(values)], cell["diagnostic_name"].item()
    figure, (axes,) = _panels(xlabel=name[:1].upper() + name[1:])
    if relative := limit < 0.1:  # errors span many powers of ten
        values, limit = np.log10(np.clip(values, 1e-5 * limit, 1)), np.log10(limit)
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        axes.xaxis.set_major_formatter(lambda power, _: digits.number(100 * 10.0**power) + "%")
    values = values if relative else np.clip(values, -1.5, 3 * limit)
    counts, edges = np.histogram(
        values, 40, (min(values.min(), limit - 1), max(values.max(), limit))
    )
    label = f"{len(values):,} datasets"
    axes.stairs(counts / len(values), edges, fill=True, color=style.SKY, label=label)
    axes.axvline(limit, color="black", linestyle="--", label="limit")
    axes.set_ylabel("Share of datasets")
    return _key(figure)


def distances(cell: xr.Dataset) -> Figure:
    """Each NUTS fit's distance from the other engine."""
    distance, fit = cell["fit_distance"].values, 1 + np.arange(cell.sizes["fit"])
    figure, (axes,) = _panels(xlabel="Dataset")
    poor = (cell["fit_r_hat"].values > MOST_R_HAT) | (cell["fit_divergences"].values > 0)
    for chosen, marker, name in (~poor, "o", "converged"), (poor, "x", "NUTS had trouble"):
        if np.isfinite(distance[chosen]).any():
            axes.plot(fit[chosen], distance[chosen], marker, label=name, clip_on=False)
    axes.axhline(MOST_DISTANCE, color="black", linestyle="--", label="limit")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.set(ylabel="Standard errors apart", ylim=(0, 1.1 * np.nanmax([MOST_DISTANCE, *distance])))
    return _key(figure)


def _shown(fit: xr.DataTree) -> dict[str, Array]:
    """The effect first, then at most two more of the scalar variables."""
    draws = {str(k): v.values for k, v in fit["posterior"].data_vars.items() if v.ndim == 2}
    names = sorted((name for name in draws if name != "baseline"), key=lambda n: n != "effect")
    return {style.plain_text(name, 16, 1): draws[name] for name in names[:3]}


def _trace(fit: xr.DataTree) -> Figure:
    shown = _shown(fit)
    figure, panels = _panels(len(shown), "Draw")
    for axes, (name, chains) in zip(panels, shown.items(), strict=True):
        for k, chain in enumerate(chains):
            axes.plot(chain, linewidth=0.5, alpha=0.8, label=f"chain {k + 1}")
        axes.set_ylabel(name)
    return _key(figure)


def _rank(fit: xr.DataTree) -> Figure:
    shown = _shown(fit)
    figure, panels = _panels(len(shown), "Rank among all the chains' draws")
    for axes, (name, chains) in zip(panels, shown.items(), strict=True):
        ranks = (chains.ravel().argsort().argsort().reshape(chains.shape) + 0.5) / chains.size
        for k, chain in enumerate(ranks):
            axes.plot(_LEVELS, _excess(chain), label=f"chain {k + 1}")
        axes.axhline(0, color=style.GREY, linewidth=0.8)
        edge = max(0.1, *np.abs(axes.get_ylim()))
        axes.set(xlim=(0, 1), ylim=(-edge, edge), ylabel="ECDF less uniform")
        axes.text(0.02, 0.9, name, transform=axes.transAxes)
    return _key(figure)


def _energy(fit: xr.DataTree) -> Figure:
    figure, (axes,) = _panels(xlabel="Energy, centred")
    energy = np.asarray(fit["sample_stats/energy"])
    both = {"marginal": energy - energy.mean(), "transition": np.diff(energy)}
    for (name, values), colour in zip(both.items(), style.COLOURS, strict=False):
        axes.stairs(
            *np.histogram(values, 40, density=True), color=colour, linewidth=1.5, label=name
        )
    axes.set_ylabel("Density")
    return _key(figure)


def _against_engine(fit: xr.DataTree) -> Figure:
    figure, (axes,) = _panels(xlabel="Effect")
    grid, cdf = np.asarray(fit["exact/effect"]), np.asarray(fit["exact/cdf"])
    # An engine that holds draws is as ragged as NUTS, so it is binned alike.
    edges = np.linspace(grid[0], grid[-1] + 1e-12, 41)
    even = edges if "ess" in fit["exact/cdf"].attrs else np.linspace(edges[0], edges[-1], 81)
    grid, cdf = even, np.interp(even, grid, cdf)
    counts = np.histogram(np.asarray(fit["posterior/effect"]), edges, density=True)
    axes.stairs(*counts, fill=True, color=style.SKY, label="NUTS draws")
    look = {"color": "black", "label": f"{fit['exact'].attrs['engine']} engine"}
    axes.plot((grid[1:] + grid[:-1]) / 2, np.diff(cdf) / np.diff(grid), **look)
    axes.set_ylabel("Density")
    return _key(figure)


def _predictive(fit: xr.DataTree) -> Figure:
    """Outcomes among their replicates; for few, or for 0 and 1, the statistic that was tested."""
    observed = np.ravel(fit["observed_data/outcome"])
    replicated = diagnostics.by_draw_and_unit(fit, "posterior_predictive")
    kind = outcome_kind(replicated)
    if kind == "binary" or len(observed) < 5:
        found = diagnostics.discrepancy(fit)
        figure, (axes,) = _panels(xlabel=style.plain_text(found.statistic.capitalize(), 60, 1))
        places, counts = np.unique(found.replicated, return_counts=True)
        if len(places) > 40:
            counts, edges = np.histogram(found.replicated, 40)
            places = (edges[1:] + edges[:-1]) / 2
        axes.vlines(places, 0, counts / counts.sum(), style.SKY, linewidth=4, label="replicated")
        axes.axvline(found.observed, color="black", label="observed")
        axes.set(ylabel="Probability", ylim=(0, None))
        return _key(figure)
    figure, (axes,) = _panels(xlabel="Count" if kind == "count" else "Outcome")
    some = np.sort(replicated[:: max(len(replicated) // 400, 1)], axis=1)
    low, high = np.quantile(some, [0.001, 0.999])
    grid = np.linspace(min(low, observed.min()), max(high, observed.max()), 300)
    if kind == "count":
        grid = np.unique(np.round(grid))
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    shares = np.array([np.searchsorted(row, grid, side="right") for row in some]) / len(observed)
    band = {"color": style.SKY, "linewidth": 0, "step": "post", "label": "99% of replicates"}
    axes.fill_between(grid, *np.quantile(shares, [0.005, 0.995], axis=0), **band)
    seen = (observed <= grid[:, None]).mean(axis=1)
    axes.step(grid, seen, where="post", color="black", label="observed")
    axes.set_ylabel("Share at or below")
    return _key(figure)


def _loo_pit(fit: xr.DataTree) -> Figure:
    return uniformity(
        diagnostics.leave_one_out(fit).pit, diagnostics.PREDICTIVE_LEVEL, xlabel="LOO-PIT"
    )


def _sensitivity(fit: xr.DataTree) -> Figure:
    figure, (axes,) = _panels(xlabel="Effect")
    effect = np.ravel(fit["posterior/effect"])
    order = effect.argsort()
    log_prior = diagnostics.total_log_prior(fit)
    for power, name, dashes in (
        (0.8, "weaker prior", "--"),
        (1, "as given", "-"),
        (1.25, "stronger", ":"),
    ):
        log_weight = (power - 1) * log_prior[order]
        if np.ptp(log_weight) > 1e-9:
            log_weight = array_stats.psislw(-log_weight)[0]
        mass = np.exp(log_weight - log_weight.max()).cumsum()
        axes.plot(effect[order], mass / mass[-1], dashes, label=name)
    axes.set_ylabel("Posterior ECDF")
    return _key(figure)


OF_CHECK: dict[str, tuple[Callable[[xr.DataTree], Figure], str]] = {
    "Trace": (
        _trace,
        "The chains should overlap as one fuzzy band, with no drift or flat stretch.",
    ),
    "Rank": (_rank, "Each chain's ranks should be uniform, so the lines should stay near zero."),
    "Energy": (_energy, "The two distributions should look alike, and BFMI exceed 0.3."),
    "Fast engine": (
        _against_engine,
        "The engine's line should follow the histogram of NUTS draws.",
    ),
    "Posterior predictive": (_predictive, "What was observed should lie among the replicates."),
    "LOO-PIT": (
        _loo_pit,
        "Each outcome is predicted from the others. If the model fits, the line stays near zero.",
    ),
    "Prior sensitivity": (
        _sensitivity,
        "If the curves part as the prior is raised to the power 0.8 or 1.25, the prior matters.",
    ),
}
"""Check -> its plot, and how to read it."""
