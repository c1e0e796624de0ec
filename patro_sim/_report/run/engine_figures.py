"""How an approximate engine fared over a cell's datasets."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from patro_sim._engines.nuts.engine import MOST_DISTANCE
from patro_sim._engines.nuts.sampling import MOST_R_HAT
from patro_sim._report.common import digits, style
from patro_sim._report.common.words import capitalised

_HEIGHT = 3.0  # inches
_BINS = 40
# A diagnostic with a limit under this is a relative error, which spans many powers of ten.
_MOST_RELATIVE_ERROR = 0.1
_DECADES_SHOWN = 5  # below the limit
_LEAST_PARETO_K = -1.5  # shown; lighter tails are all equally harmless


def diagnostic(cell: xr.Dataset) -> Figure:
    """The first method's diagnostic over the datasets. Its ends hold whatever lies past them."""
    values = cell["diagnostic"].values
    values = values[~np.isnan(values)]
    limit = float(cell["diagnostic_limit"])
    figure, axes = style.canvas(_HEIGHT)
    if limit < _MOST_RELATIVE_ERROR:
        values = np.log10(np.clip(values, limit / 10**_DECADES_SHOWN, 1))
        limit = np.log10(limit)
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        axes.xaxis.set_major_formatter(lambda power, _: digits.number(100 * 10.0**power) + "%")
    else:
        values = np.clip(values, _LEAST_PARETO_K, 3 * limit)
    span = min(values.min(), limit - 1), max(values.max(), limit)
    counts, edges = np.histogram(values, _BINS, span)
    label = f"{len(values):,} datasets"
    axes.stairs(counts / len(values), edges, fill=True, color=style.SKY, label=label)
    axes.axvline(limit, color="black", linestyle="--", label="limit")
    axes.set(xlabel=capitalised(cell["diagnostic_name"].item()), ylabel="Share of datasets")
    style.legend(figure)
    return figure


def distances(cell: xr.Dataset) -> Figure:
    """Each NUTS fit's distance from the other engine."""
    distance = cell["fit_distance"].values
    dataset = 1 + np.arange(cell.sizes["fit"])
    poor = (cell["fit_r_hat"].values > MOST_R_HAT) | (cell["fit_divergences"].values > 0)
    figure, axes = style.canvas(_HEIGHT)
    for chosen, marker, name in (~poor, "o", "converged"), (poor, "x", "NUTS had trouble"):
        if np.isfinite(distance[chosen]).any():
            axes.plot(dataset[chosen], distance[chosen], marker, label=name, clip_on=False)
    axes.axhline(MOST_DISTANCE, color="black", linestyle="--", label="limit")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    top = 1.1 * np.nanmax([MOST_DISTANCE, *distance])
    axes.set(xlabel="Dataset", ylabel="Standard errors apart", ylim=(0, top))
    style.legend(figure)
    return figure
