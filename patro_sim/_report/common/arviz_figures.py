"""ArviZ's plots of a NUTS fit and of calibration, sized for a page."""

from collections.abc import Callable
from typing import Any, cast

import arviz as az
import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from patro_sim._checks import predictive
from patro_sim._checks.calibration import uniformity_p_value
from patro_sim._checks.reweighting import ready_to_reweight
from patro_sim._checks.several_fits import WHICH
from patro_sim._numerics.arrays import Array
from patro_sim._report.common import style
from patro_sim._report.common.words import capitalised

_PANEL_HEIGHT = 1.6  # inches, for each variable
_MARGINS = 1.3  # inches, above and below all the panels
_MOST_PANELS = 3
_MOST_EFFECTS = 8  # that get a panel each
_FOREST_ROW, _MOST_FOREST_ROWS = 0.36, 60  # inches, and rows
_LEVELS = (np.arange(200) + 0.5) / 200
_BINS = 40
_LEAST_RANKS = 50  # of each chain, after thinning
_LEAST_UNITS = 5  # for the outcomes' own distribution to be worth drawing
_COUNTS = np.arange(61)  # a rootogram has a mark for each count, and more cannot be read


def _draw(plot: Callable[..., Any], data: Any, panels: float = 1, **options: Any) -> Figure:
    """ArviZ makes its figures through pyplot, which must neither show them nor keep them."""
    size = style.FIGURE_WIDTH, _MARGINS + _PANEL_HEIGHT * panels
    layout = {"figsize": size, "layout": "constrained", "FigureClass": style.Printable}
    users_figures = set(plt.get_fignums())
    try:
        with plt.ioff(), mpl.rc_context({"text.parse_math": False}):  # titles are a user's names
            collection = plot(data, backend="matplotlib", figure_kwargs=layout, **options)
        return collection.get_viz("figure")
    finally:
        for number in set(plt.get_fignums()) - users_figures:
            plt.close(number)


def calibration(pit: Array) -> Figure:
    values = xr.Dataset({"effect": ("dataset", pit[np.isfinite(pit)])})
    data = xr.DataTree.from_dict({"prior_sbc": values})
    visuals = {"title": False, "ylabel": {}}
    return _draw(az.plot_ecdf_pit, data, sample_dims=["dataset"], visuals=visuals)


def calibration_by_effect(pit: Array) -> Figure:
    """`pit` is by dataset and effect. Of very many effects, those that look least uniform."""
    pit = pit[np.isfinite(pit[:, 0])]
    p_values = [uniformity_p_value(values) for values in pit.T if np.isfinite(values).all()]
    shown = np.sort(np.argsort(p_values, stable=True)[:_MOST_EFFECTS])
    values = xr.Dataset({f"effect {k + 1}": ("dataset", pit[:, k]) for k in shown})
    data = xr.DataTree.from_dict({"prior_sbc": values})
    rows = -(-len(shown) // 2)
    return _draw(az.plot_ecdf_pit, data, rows, sample_dims=["dataset"], col_wrap=2)


def forest(
    quantiles: dict[str, Array], labels: list[str], title: str, break_even: float | None = None
) -> Figure:
    """Each set of `quantiles` is by row and evenly spaced level, and so serves as draws."""
    models = {
        name: az.from_dict({"posterior": {"effect": values.T[None]}}, dims={"effect": ["row"]})
        for name, values in quantiles.items()
    }
    options = {"combined": True, "point_estimate": "median", "ci_probs": (0.5, 0.95)}
    height = max(_FOREST_ROW * len(labels) / _PANEL_HEIGHT, 1)
    data = models if len(models) > 1 else models.popitem()[1]
    figure = _draw(az.plot_forest, data, height, ci_kind="eti", labels=["row"], **options)
    names, axes = cast(list[Any], figure.axes)
    axes.set_yticks([text.get_position()[1] for text in names.texts], labels)
    axes.tick_params(axis="y", left=False, labelleft=True)
    axes.set_subplotspec(axes.get_gridspec()[:, :])
    names.remove()
    for k, name in enumerate(quantiles):
        axes.plot([], [], "o-", color=f"C{k}", label=name)
    if break_even is not None:
        axes.axvline(break_even, color="black", linestyle=":", linewidth=1, label="break-even")
    axes.set_xlabel(title)
    style.legend(figure)
    return figure


def _one_by_one(fit: xr.DataTree) -> xr.DataTree:
    """With several effects as scalars. Of very many, those whose chains mixed least."""
    if WHICH not in fit["posterior"].dims:
        return fit
    posterior = fit["posterior"].to_dataset()
    r_hat = np.asarray(az.rhat(fit, var_names=["effect"])["effect"])
    shown = np.sort(np.argsort(-r_hat, stable=True)[:_MOST_EFFECTS])
    scalars = {f"effect {k + 1}": posterior["effect"].isel({WHICH: k}, drop=True) for k in shown}
    scalars |= {str(name): draws for name, draws in posterior.items() if draws.ndim == 2}
    groups = {"posterior": xr.Dataset(scalars), "sample_stats": fit["sample_stats"].to_dataset()}
    return xr.DataTree.from_dict(groups)


def _panels(plot: Callable[..., Any], fit: xr.DataTree, names: list[str], **options: Any) -> Figure:
    columns = 1 if len(names) <= _MOST_PANELS else 2
    rows = -(-len(names) // columns)
    return _draw(plot, fit, rows, var_names=names, col_wrap=columns, **options)


def _shown(fit: xr.DataTree) -> list[str]:
    """The effect, then the first of the other scalars."""
    scalars = [str(name) for name, draws in fit["posterior"].data_vars.items() if draws.ndim == 2]
    most = _MOST_PANELS if "effect" in scalars else None
    return sorted(scalars, key=lambda name: name != "effect")[:most]


def trace(fit: xr.DataTree) -> Figure:
    fit = _one_by_one(fit)
    return _panels(az.plot_trace, fit, _shown(fit), visuals={"trace": {"width": 0.5, "alpha": 0.8}})


def rank(fit: xr.DataTree) -> Figure:
    """ArviZ's test takes draws to be independent, and its own thinning leaves them correlated.

    So one draw is kept in every two autocorrelation times.
    """
    fit = _one_by_one(fit)
    names = _shown(fit)
    chains, draws = fit["posterior"][names[0]].shape
    ess = float(az.ess(fit, var_names=names).to_dataset().to_dataarray().min())
    step = np.fmin(np.ceil(2 * chains * draws / ess), max(draws // _LEAST_RANKS, 1))
    thinned = fit["posterior"].to_dataset().isel(draw=slice(None, None, int(step)))
    data = xr.DataTree.from_dict({"posterior": thinned})
    return _panels(az.plot_rank, data, names)


def energy(fit: xr.DataTree) -> Figure:
    figure = _draw(
        az.plot_energy, fit, visuals={"legend": {"loc": "outside lower center", "ncols": 2}}
    )
    figure.axes[0].set_yticks(range(fit["posterior"].sizes["chain"]))
    return figure


def against_engine(fit: xr.DataTree) -> Figure:
    """The engine's density, averaged over the bins of the draws' histogram."""
    if WHICH in fit["posterior"].dims:
        return _forest_against_engine(fit)
    hidden = ("credible_interval", "point_estimate", "point_estimate_text")
    grid, cdf = np.asarray(fit["exact/effect"]), np.asarray(fit["exact/cdf"])
    edges = np.histogram_bin_edges(grid, _BINS)
    figure = _draw(
        az.plot_dist,
        fit,
        var_names=["effect"],
        kind="hist",
        stats={"dist": {"bins": edges, "density": True}},
        visuals=dict.fromkeys(hidden, False) | {"dist": {"color": style.SKY}},
    )
    density = np.diff(np.interp(edges, grid, cdf)) / np.diff(edges)
    label = f"{fit['exact'].attrs['engine']} engine"
    figure.axes[0].plot((edges[1:] + edges[:-1]) / 2, density, color="black", label=label)
    figure.legend(loc="outside lower center")
    return figure


def _forest_against_engine(fit: xr.DataTree) -> Figure:
    exact = fit["exact"].to_dataset().isel({WHICH: slice(_MOST_FOREST_ROWS)})
    pairs = zip(exact["cdf"].values.T, exact["place"].values.T, strict=True)
    by_engine = np.array([np.interp(_LEVELS, cdf, place) for cdf, place in pairs])
    by_nuts = np.quantile(np.asarray(fit["posterior/effect"]), _LEVELS, axis=(0, 1)).T
    quantiles = {f"{exact.attrs['engine']} engine": by_engine, "NUTS": by_nuts[: len(by_engine)]}
    return forest(quantiles, [f"effect {k + 1}" for k in range(len(by_engine))], "Effect")


def posterior_predictive(fit: xr.DataTree) -> Figure:
    """Of several observed variables, which may differ in kind and scale, the most unusual."""
    found = predictive.largest_discrepancy(fit)
    name = "outcome"
    units = np.arange(len(found.units))
    if "constant_data" in fit.children and "variable" in fit["constant_data"].data_vars:
        variables = np.asarray(fit["constant_data/variable"])
        name = str(variables[found.units][0])
        units = units[variables == name]
    observed = predictive.observed(fit)[units]
    replicates = predictive.replicated(fit)[:, units]

    kind = predictive.outcome_kind(replicates)
    if kind == "binary" or len(units) < _LEAST_UNITS:
        return _tested_statistic(found)
    if kind == "count" and np.isin(observed, _COUNTS).all() and replicates.max() in _COUNTS:
        data = _outcomes(observed.astype(int), replicates.astype(int))
        figure = _draw(az.plot_ppc_rootogram, data)
    else:
        figure = _draw(az.plot_ppc_dist, _outcomes(observed, replicates), kind="ecdf")
    figure.axes[0].set_title(style.plain_text(name))
    return figure


def _outcomes(observed: Array, replicates: Array) -> xr.DataTree:
    """`replicates` are by draw and unit."""
    groups = {
        "observed_data": {"outcome": observed},
        "posterior_predictive": {"outcome": replicates[None]},
    }
    return az.from_dict(groups, dims={"outcome": ["unit"]})


def _tested_statistic(found: predictive.Discrepancy) -> Figure:
    """For outcomes whose distribution shows nothing: the statistic on which the check turned."""
    data = _outcomes(np.array([found.observed]), found.replicated[:, None])
    visuals = {"title": False, "observed_tstat": {"size": 80, "zorder": 3, "clip_on": False}}
    figure = _draw(az.plot_ppc_tstat, data, t_stat="mean", kind="ecdf", visuals=visuals)
    figure.axes[0].set_xlabel(style.plain_text(capitalised(found.statistic)))
    return figure


def loo_pit(fit: xr.DataTree) -> Figure:
    return _draw(
        az.plot_loo_pit,
        ready_to_reweight(fit),
        var_names=["outcome"],
        method="prit_c" if predictive.has_ties(fit) else "pot_c",
        visuals={"title": False},
    )


def prior_sensitivity(fit: xr.DataTree) -> Figure:
    """`all` is the log likelihood of the whole dataset, where `outcome` has only some units."""
    data = ready_to_reweight(fit)
    data["posterior/spare"] = data["posterior/effect"]  # ArviZ fails on a lone variable
    options: dict[str, Any] = {}
    if "log_likelihood" not in fit.children:  # ArviZ insists on one: its panel is dropped below
        data["log_likelihood"] = data["log_prior"].to_dataset()
    elif "all" in fit["log_likelihood"]:
        options["likelihood_var_names"] = ["all"]
    figure = _draw(az.plot_psense_dist, data, var_names=["effect"], **options)
    if "log_likelihood" not in fit.children:
        of_prior: Any = figure.axes[0]
        of_prior.set_subplotspec(of_prior.get_gridspec()[:, :])
        figure.axes[1].remove()
    return figure


OF_CHECK: dict[str, tuple[Callable[[xr.DataTree], Figure], str]] = {
    "Trace": (trace, "The chains should overlap as one fuzzy band, with no drift or flat stretch."),
    "Rank": (rank, "Each chain's ranks should be uniform, so the lines should stay near zero."),
    "Energy": (energy, "The two distributions should look alike, and each BFMI exceed 0.3."),
    "Fast engine": (against_engine, "The engine's line should follow the draws of NUTS."),
    "Posterior predictive": (
        posterior_predictive,
        "What was observed, in black, should lie among the replicates.",
    ),
    "LOO-PIT": (
        loo_pit,
        "Each outcome is predicted from the others. If the model fits, the line stays near zero.",
    ),
    "Prior sensitivity": (
        prior_sensitivity,
        "If the curves part as the prior is raised to a power, the prior matters.",
    ),
}
"""Check -> its plot, and how to read it."""
