"""Fitting a prior to past experiments."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from patro_sim._api.shared import (
    FIGURES,
    caution,
    output_file,
    save_figure,
)
from patro_sim._scenario.loading import PathLike

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


def fit_prior(
    archive: PathLike | pd.DataFrame,
    *,
    effect: str,
    se: str,
    where: Mapping[str, object] | None = None,
    decimal: str | None = None,
    out: PathLike | None = None,
) -> xr.Dataset:
    """Priors fitted to past experiments, best first, indexed by `family`.

    `effect` and `se` name columns, and "store_tests" is a simulated archive. The result's
    `prior` holds each `[prior]` table as JSON. `out` is an image file, or a folder for
    `prior_fit.png`. Other arguments are as in `decide`.
    """
    from patro_sim._archive.fitting import fit_archive, read_archive

    rows = read_archive(archive, effect, se, where, decimal)
    path = None if out is None else output_file(out, FIGURES, "prior_fit.png")
    result = fit_archive(rows)
    if path:
        from patro_sim._report.archive_figures import prior_fit

        save_figure(path, prior_fit, result)
    caution(result["warnings"].item().splitlines())
    return result
