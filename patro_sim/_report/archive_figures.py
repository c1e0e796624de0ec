"""The figure of priors fitted to an archive."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from patro_sim._report.style import canvas, legend


def prior_fit(fit: xr.Dataset) -> Figure:
    """Observed effects against what each prior, blurred by the standard errors, predicts."""
    effect, grid, unit = fit["effect"].values, fit["grid"].values, float(fit["se"].median())
    figure, panels = canvas(4.0, 9.0, ncols=2)
    centre = float(np.median(effect))
    reach = 1.5 * np.quantile(np.abs(effect - centre), 0.9) + unit
    count = min(max(int(2 * np.sqrt(len(effect))), 8), 60)
    widest = np.arcsinh((np.array([grid[0], grid[-1]]) - centre) / reach)
    for axes, edges in zip(
        panels,
        (
            centre + reach * np.linspace(-1, 1, count),
            centre + reach * np.sinh(np.linspace(widest[0], widest[1], count)),
        ),
        strict=True,
    ):
        heights = np.histogram(effect, edges)[0] / len(effect) / np.diff(edges)
        axes.stairs(heights, edges, fill=True, color="0.82", label="archive")
        for family, dashes in zip(fit["family"].values, ("-", "--", "-.", ":"), strict=True):
            axes.plot(grid, fit["density"].sel(family=family), dashes, label=family)
        axes.set(xlabel="Observed effect", ylabel="Density", xlim=edges[[0, -1]])
    panels[0].set(title="The bulk", ylim=(0, None))
    lowest = heights[heights > 0].min()
    panels[1].set(title="The tails", yscale="log", ylim=(lowest / 30, 2 * fit["density"].max()))
    legend(figure, 5)
    return figure
