"""Figures to restyle."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

from patro_sim._errors import InputError, brief
from patro_sim._scenario.loading import PathLike

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure


def figures(results: xr.Dataset | PathLike, *, cell: int | None = None) -> dict[str, Figure]:
    """Draw the figures of any command's results, as in its report but without titles.

    pyplot does not hold them, and however they are saved, PDF and EPS files embed TrueType fonts.

    Args:
        results: What a command returned, or the `out` of `run` or `solve`. Without `out`, `solve`
            keeps no single datasets, and so has only the figures of regret and of a sweep.
        cell: The cell of a sweep to show in detail, counted from 0. By default it is the one
            where PATRO is farthest from Bayes.

    Returns:
        Matplotlib figures, by the names that their files have.

    Raises:
        InputError: If these are no results, or have no such cell.

    Example:
        results = patro_sim.solve("newsvendor", overrides={"sweep.experiment.n": [10, 40, 160]})
        figure = patro_sim.figures(results)["shifts_by_size"]
        figure.set_size_inches(3.5, 3.5)
        figure.savefig("shifts.pdf")
    """
    import xarray as xr

    from patro_sim._publish.findings_figures import of_cases
    from patro_sim._report.gallery import figures_of
    from patro_sim._results.store import read_results

    if isinstance(results, str | os.PathLike):
        results, _ = read_results(results)
    if not isinstance(results, xr.Dataset):
        raise InputError(f"results: give what a command returned, not {brief(results)}.")
    return of_cases(results.to_dataframe()) if "case" in results.dims else figures_of(results, cell)
