"""Priors fitted to past experiments, by marginal likelihood."""

import json
from collections.abc import Callable
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from patro_sim._archive.candidates import CANDIDATES
from patro_sim._archive.curves import NormalCurves
from patro_sim._archive.maximising import FittedPrior, fit_families, not_ruled_out
from patro_sim._archive.nonparametric import Nonparametric, fit_nonparametric
from patro_sim._archive.reading import Archive
from patro_sim._archive.reservations import reservations
from patro_sim._archive.signs import warnings_about
from patro_sim._numerics.arrays import Array
from patro_sim._results.dataset import Results

_GRID_POINTS = 200  # in each of the three grids that the figure's curves share
_ERROR_BINS = 40


def fit_archive(archive: Archive, account: str, progress: Callable[[float], None]) -> Results:
    """Every family's fit and the nonparametric one, with warnings and the curves to plot."""
    effect, se = archive.curves.effect, archive.curves.se
    with threadpool_limits(1):  # on a busy machine, threads make small products 30 times slower
        fits = fit_families(archive.curves)
        progress(0.4)
        free = fit_nonparametric(archive.curves)
        progress(0.8)
        warnings = archive.notes + warnings_about(archive, fits) + reservations(archive, fits, free)

    grid = _plot_grid(effect, float(np.median(se)))
    errors, shares = _typical(se)
    most = np.nan if free is None else free.log_likelihood
    variables: dict[str, Any] = {
        "prior": ("family", [json.dumps(fit.table) for fit in fits]),
        "summary": ("family", [fit.summary for fit in fits]),
        "log_likelihood": ("family", [fit.log_likelihood for fit in fits]),
        "below_nonparametric": ("family", [max(most - fit.log_likelihood, 0.0) for fit in fits]),
        "parameters": ("family", [len(fit.parameters) for fit in fits]),
        "bic": ("family", [fit.bic for fit in fits]),
        "ruled_out": ("family", [fit not in not_ruled_out(fits) for fit in fits]),
        "density": (("family", "grid"), [_density(fit, grid, errors) @ shares for fit in fits]),
        "best": fits[0].family,
        "rows": len(se),
        "rows_left_out": archive.left_out,
        "units": archive.units,
        "warnings": "\n".join(warnings),
        "notes": account,
        "effect": ("row", effect),
        "se": ("row", se),
    }
    if free is not None:
        variables |= _nonparametric(free, grid, errors, shares)
    coords = {"family": [fit.family for fit in fits], "grid": grid}
    headline = "summary log_likelihood below_nonparametric parameters bic prior"
    return Results(variables, coords, {"headline": headline})


def _plot_grid(effect: Array, unit: float) -> Array:
    """Points over the whole range, closer where the rows are and over the bulk of them."""
    whole = np.linspace(effect.min() - 2 * unit, effect.max() + 2 * unit, _GRID_POINTS)
    by_rank = np.quantile(effect, np.linspace(0, 1, _GRID_POINTS))
    low, high = np.quantile(effect, [0.05, 0.95])
    margin = (high - low) / 2 + 2 * unit
    return np.unique([whole, by_rank, np.linspace(low - margin, high + margin, _GRID_POINTS)])


def _typical(se: Array) -> tuple[Array, Array]:
    """A few standard errors that stand for all, the rare large ones too, and their shares."""
    ends = np.log(se.min() / 2), np.log(2 * se.max())
    counts, edges = np.histogram(np.log(se), _ERROR_BINS, ends)
    sums = np.histogram(np.log(se), edges, weights=se)[0]
    return sums[counts > 0] / counts[counts > 0], counts[counts > 0] / len(se)


def _density(fit: FittedPrior, grid: Array, errors: Array) -> Array:
    """Of an observed effect, at each point and standard error."""
    pairs = NormalCurves(np.repeat(grid, len(errors)), np.tile(errors, len(grid)))
    logs = CANDIDATES[fit.family].log_marginal(pairs, *fit.parameters)[0]
    return np.exp(logs).reshape(len(grid), -1)


def _nonparametric(fit: Nonparametric, grid: Array, errors: Array, shares: Array) -> dict[str, Any]:
    atoms = [{"dist": "DiracDelta", "c": place} for place in fit.places.tolist()]
    table = {"dist": "Mixture", "w": fit.weights.tolist(), "components": atoms}
    squares = (grid[:, None] - fit.places) ** 2
    density = shares @ [np.exp(-squares / (2 * se**2)) @ fit.weights / se for se in errors]
    return {
        "nonparametric_prior": json.dumps(table),
        "nonparametric_log_likelihood": fit.log_likelihood,
        "nonparametric_bound": fit.bound,
        "nonparametric_density": ("grid", density / np.sqrt(2 * np.pi)),
    }
