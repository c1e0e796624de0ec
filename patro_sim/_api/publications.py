"""The two standing reports: the paper reproduced, and where PATRO holds."""

from __future__ import annotations

from typing import TYPE_CHECKING

from patro_sim._api.shared import Progress, reporter
from patro_sim._files import writable_folder
from patro_sim._scenario.loading import PathLike

if TYPE_CHECKING:
    import xarray as xr


def reproduce(*, out: PathLike = "reports/paper", progress: Progress = None) -> xr.Dataset:
    """Write the paper's table, figures and errors to the folder `out`. Returns the table."""
    folder = writable_folder(out)

    from patro_sim._publish.paper import write_paper

    return write_paper(folder, reporter(progress))


def findings(
    *, out: PathLike = "reports/findings", workers: int = 1, progress: Progress = None
) -> xr.Dataset:
    """Map where PATRO holds, and write it to the folder `out`. Returns a row for each case."""
    folder = writable_folder(out)

    from patro_sim._publish.findings import write_findings

    return write_findings(folder, workers, reporter(progress))
