"""The figure of priors fitted to an archive."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from patro_sim._report.common.digits import number
from patro_sim._report.common.style import canvas, legend, log_axis


def prior_fit(fit: xr.Dataset) -> Figure:
    """Observed effects against what each prior, blurred by the standard errors, predicts."""
    effect, grid, unit = fit["effect"].values, fit["grid"].values, float(fit["se"].median())
    figure, panels = canvas(4.0, 9.4, ncols=2)
    units = f" ({fit['units'].item()})" if fit["units"].item() else ""
    centre = float(np.median(effect))
    reach = 1.5 * np.quantile(np.abs(effect - centre), 0.9) + unit
    count = min(max(int(2 * np.sqrt(len(effect))), 8), 60)
    widest = np.arcsinh((np.array([grid[0], grid[-1]]) - centre) / reach)
    tallest = 0.0
    for axes, edges in zip(
        panels,
        (
            centre + reach * np.linspace(-1, 1, count),
            centre + reach * np.sinh(np.linspace(widest[0], widest[1], count)),
        ),
        strict=True,
    ):
        heights = np.histogram(effect, edges)[0] / len(effect) / np.diff(edges)
        tallest = max(tallest, heights.max())
        axes.stairs(heights, edges, fill=True, color="0.82", label="archive")
        for family, dashes in zip(fit["family"].values, ("-", "--", "-.", ":"), strict=True):
            axes.plot(grid, fit["density"].sel(family=family), dashes, label=family)
        if "nonparametric_density" in fit:
            axes.plot(grid, fit["nonparametric_density"], "k", linewidth=0.8, label="nonparametric")
        axes.set(xlabel=f"Observed effect{units}", ylabel="Density", xlim=edges[[0, -1]])
    # A point mass seen through a tiny error is a spike that would flatten everything else.
    top = min(panels[0].get_ylim()[1], 2 * tallest)
    panels[0].set(title="The bulk", ylim=(0, top))
    lowest = heights[heights > 0].min()
    panels[1].set(title="The tails", ylim=(lowest / 30, 2 * top))
    log_axis(panels[1], "y")
    if np.abs(widest).max() > np.arcsinh(30) and abs(centre) < reach:
        _compress(panels[1], reach)
    legend(figure, 6)
    return figure


def _compress(axes: Axes, reach: float) -> None:
    """Linear near zero and logarithmic far out, so that one wild effect does not hide the rest."""
    axes.set_xscale("asinh", linear_width=reach)
    low, high = axes.get_xlim()
    first, last = np.log10([reach, max(-low, high)])
    powers = 10 ** np.arange(np.floor(last), first + 0.5, -np.ceil((last - first) / 3))
    ticks = [tick for tick in (*-powers, 0, *powers) if low <= tick <= high]
    axes.set_xticks(ticks, map(number, ticks))
    axes.set_xticks([], minor=True)
