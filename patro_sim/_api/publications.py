"""The two standing reports: the paper reproduced, and where PATRO holds."""

from __future__ import annotations

from typing import TYPE_CHECKING

from patro_sim._api.shared import Progress, reporter, shows_long_waits
from patro_sim._output.folders import Output
from patro_sim._scenario.loading import PathLike

if TYPE_CHECKING:
    import xarray as xr


@shows_long_waits("Reproducing")
def reproduce(
    *, out: PathLike = "reports/paper", overwrite: bool = False, progress: Progress = None
) -> xr.Dataset:
    """Reproduce the paper's table and figures, with the evidence on its errors.

    Args:
        out: The folder for the page, its figures and `table_1.csv`.
        overwrite: Replace files in the folder that this command did not write.
        progress: Called with the share of the work that is done.

    Returns:
        A row for each value of the paper's Table 1: printed, exact and by Monte Carlo.

    Raises:
        InputError: If `out` cannot be written.

    Example:
        print(patro_sim.reproduce(out="paper").to_dataframe())
    """
    folder = Output("reproduce", overwrite=overwrite).folder(out, "README.md")

    from patro_sim._publish.paper import write_paper

    return write_paper(folder, reporter(progress))


@shows_long_waits("Mapping")
def findings(
    *,
    out: PathLike = "reports/findings",
    workers: int = 1,
    overwrite: bool = False,
    progress: Progress = None,
) -> xr.Dataset:
    """Map where PATRO holds: worst cases, hedges, familiar priors, heterogeneity and other data.

    It takes some minutes.

    Args:
        out: The folder for the page, its figures and its tables of cases.
        workers: Local processes to use.
        overwrite: Replace files in the folder that this command did not write.
        progress: Called with the share of the work that is done.

    Returns:
        A row for each listed prior, payoff and n, as in `cases.csv`.

    Raises:
        InputError: If `out` cannot be written, or `workers` is out of range.

    Example:
        print(patro_sim.findings(out="findings", workers=4).attrs["summary"])
    """
    folder = Output("findings", overwrite=overwrite).folder(out, "README.md")

    from patro_sim._publish.findings import write_findings

    return write_findings(folder, workers, reporter(progress))
