"""The figures of any command's results."""

from functools import partial

import xarray as xr
from matplotlib.figure import Figure

from patro_sim._errors import InputError
from patro_sim._report import archive_figures, design_figures
from patro_sim._report.common.style import drawing
from patro_sim._report.common.words import joined
from patro_sim._report.decision import page as decision_page
from patro_sim._report.hedge import page as hedge_page
from patro_sim._report.pages import Plot
from patro_sim._report.run import plots
from patro_sim._report.stress import page as stress_page

_COMPARED = "bayes", "patro", "pto", "rollout_only"


def figures_of(results: xr.Dataset, cell: int | None = None) -> dict[str, Figure]:
    """By the names of their files. Each command's results have a variable that no others have."""
    if "stressed_rule" in results:
        found = stress_page.plots(results)
    elif "unhedged_gap_to_bayes" in results:
        found = hedge_page.plots(results)
    elif "settings" in results and "rule" in results.coords:
        if not set(_COMPARED) <= set(results["rule"].values.ravel()):
            raise InputError(f"results: the figures need the rules {joined(_COMPARED)}.")
        whole = results if "cell" in results.dims else _as_sweep(results)
        found = plots.of_results(whole, plots.shown_cell(whole, cell))
    elif "curves" in results.attrs or "quantiles" in results.attrs:
        found = decision_page.plots_of(results)
    elif "gain_curve" in results:
        found = {"design": Plot("", "", partial(design_figures.gain_by_size, results))}
    elif "nonparametric_prior" in results:
        found = {"prior_fit": Plot("", "", partial(archive_figures.prior_fit, results))}
    else:
        found = {}
    if cell is not None and "cell" not in results.dims:
        raise InputError("cell: only the results of `run` and `solve` have cells to choose from.")
    with drawing():
        return {name: plot.draw() for name, plot in found.items()}


def _as_sweep(cell: xr.Dataset) -> xr.Dataset:
    """One cell that was selected from results, as a sweep of one."""
    return cell.expand_dims("cell").drop_attrs(deep=False).assign_attrs(title=cell.attrs["title"])
