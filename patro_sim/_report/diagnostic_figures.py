"""ArviZ's plots of a NUTS fit and of calibration."""

from typing import Any

import arviz as az
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from patro_sim._checks.diagnostics import likelihood_names
from patro_sim._numerics.arrays import Array
from patro_sim._report import style


def _figure(plot: Any, data: Any, height: float = 3.0, **options: Any) -> Figure:
    size = {"figsize": (5.6, height), "layout": "constrained"}
    return plot(data, backend="matplotlib", figure_kwargs=size, **options).viz["figure"].item()


def calibration(pit: Array, level: float) -> Figure:
    values = xr.Dataset({"effect": (("chain", "draw"), pit[np.isfinite(pit)][None])})
    tree = xr.DataTree.from_dict({"prior_sbc": values})
    visuals = {"title": False, "p_value_text": False, "ylabel": {"text": "ECDF less uniform"}}
    return _figure(az.plot_ecdf_pit, tree, 3.4, envelope_prob=1 - level, visuals=visuals)


def posterior(fit: xr.DataTree) -> Figure:
    interval: dict[str, Any] = {"ci_prob": 0.95, "ci_kind": "eti"}
    visuals = {"point_estimate_text": False}  # rounded, it would seem to contradict the text
    return _figure(az.plot_dist, fit, var_names=["effect"], visuals=visuals, **interval)


def of_check(check: str, fit: xr.DataTree) -> Figure:
    names = [name for name in fit["posterior"].data_vars if name != "baseline"]
    stacked: dict[str, Any] = {"var_names": names, "col_wrap": 1, "height": 1.2 + 1.8 * len(names)}
    match check:
        case "Trace":
            return _figure(az.plot_trace, fit, **stacked, visuals={"trace": {"linewidth": 0.5}})
        case "Rank":
            return _figure(az.plot_rank, fit, **stacked, envelope_prob=0.99, thin=True)
        case "Energy":
            return _figure(az.plot_energy, fit)
        case "Posterior predictive":
            return _figure(az.plot_ppc_dist, fit, kind="ecdf", num_samples=40)
        case "LOO-PIT":
            return _figure(az.plot_loo_pit, fit, var_names=["outcome"], envelope_prob=0.99)
        case "Prior sensitivity":
            fit = fit.copy()
            fit["posterior/spare"] = fit["posterior/effect"]  # ArviZ fails on a lone variable
            return _figure(
                az.plot_psense_dist,
                fit,
                var_names=["effect"],
                likelihood_var_names=likelihood_names(fit),
                kind="ecdf",
            )
        case _:
            return _overlay(fit)


def _overlay(fit: xr.DataTree) -> Figure:
    figure, axes = style.canvas(3.0)
    grid, cdf = np.asarray(fit["exact/effect"]), np.asarray(fit["exact/cdf"])
    draws = np.asarray(fit["posterior/effect"]).ravel()
    axes.hist(draws, grid[::5], density=True, color=style.SKY, label="NUTS draws")
    look = {"color": "black", "label": f"{fit['exact'].attrs['engine']} engine"}
    axes.plot((grid[1:] + grid[:-1]) / 2, np.diff(cdf) / np.diff(grid), **look)
    axes.set(xlabel="effect", ylabel="Density")
    style.legend(figure)
    return figure
