"""Fitting a prior to past experiments."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from patro_sim._api.shared import (
    FIGURES,
    Progress,
    caution,
    reporter,
    save_figure,
    shows_long_waits,
)
from patro_sim._archive.layout import ArchiveLayout
from patro_sim._output.folders import Output
from patro_sim._scenario.loading import PathLike
from patro_sim._spreadsheets.options import Where, conditions, names_in

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


@shows_long_waits("Fitting")
def fit_prior(
    archive: PathLike | pd.DataFrame,
    *,
    effect: str | None = None,
    se: str | None = None,
    variance: str | None = None,
    lower: str | None = None,
    upper: str | None = None,
    level: float = 0.95,
    p_value: str | None = None,
    control_n: str | None = None,
    control_successes: str | None = None,
    treated_n: str | None = None,
    treated_successes: str | None = None,
    latest: str | None = None,
    test: str | Sequence[str] | None = None,
    transform: str | None = None,
    where: Where = None,
    decimal: str | None = None,
    out: PathLike | None = None,
    rivals: PathLike | None = None,
    overwrite: bool = False,
    progress: Progress = None,
) -> xr.Dataset:
    """Fit priors to past experiments, by maximum marginal likelihood.

    Name `effect` and one source of its standard error, or else the four columns of counts.

    Args:
        archive: A table with a row for each experiment, or "store_tests" for a simulated one.
        effect: The column of estimated effects.
        se: The column of their standard errors.
        variance: The column of squared standard errors.
        lower: The column of the confidence intervals' lower ends.
        upper: The column of their upper ends.
        level: The intervals' confidence level.
        p_value: The column of two-sided p-values.
        control_n: The column of control trials. Counts are fitted as log odds ratios, by their
            exact conditional likelihood.
        control_successes: The column of control successes.
        treated_n: The column of treated trials.
        treated_successes: The column of treated successes.
        latest: For running totals, the column by which to take each test's last row.
        test: The column, or columns, that name a comparison. Each then counts once.
        transform: "log", to fit the logs of effects that are ratios.
        where: Use only some rows, as in `decide`.
        decimal: The decimal mark, "." or ",", where the file leaves it unclear.
        out: An image file for the plot, or a folder for `prior_fit.png`.
        rivals: A folder in which to write a TOML file with a `[prior]` for each family that the
            archive does not rule out: the best, and those within 6 of it in BIC.
        overwrite: Replace files in those folders that this command did not write.
        progress: Called with the share of the work that is done.

    Returns:
        By `family`, best first: `prior` (a `[prior]` table as JSON), its `summary` in words,
        `log_likelihood`, `below_nonparametric`, `parameters` (their number), `bic` and
        `ruled_out`. Beside them are `best`, `rows`, `rows_left_out`, `units`, `notes`, `warnings`;
        `nonparametric_prior`, with its `nonparametric_log_likelihood`, which no prior beats by
        more than `nonparametric_bound`; and with `rivals`, the files' paths under that name.

    Raises:
        InputError: The columns do not go together, a cell cannot be read or is impossible, or
            fewer than five rows are usable.

    Example:
        >>> fits = patro_sim.fit_prior("store_tests", effect="lift_pct", se="lift_se_pct")
        >>> prior = json.loads(fits["prior"].sel(family="Normal").item())
        >>> round(prior["sigma"], 1)
        2.3
    """
    from patro_sim._archive.fitting import fit_archive
    from patro_sim._archive.reading import read_archive
    from patro_sim._archive.rivals import write_rivals

    layout = ArchiveLayout(
        effect=effect,
        se=se,
        variance=variance,
        lower=lower,
        upper=upper,
        p_value=p_value,
        control_n=control_n,
        control_successes=control_successes,
        treated_n=treated_n,
        treated_successes=treated_successes,
        level=level,
        latest=latest,
        test=names_in(test),
        transform=transform,
        where=conditions(where),
        decimal=decimal,
    )
    rows, account = read_archive(archive, layout)
    output = Output("fit-prior", [archive], overwrite)
    file = None if out is None else output.file(out, FIGURES, "prior_fit.png")
    folder = None if rivals is None else output.folder(rivals)
    result = fit_archive(rows, account, reporter(progress))
    if folder:
        result["rivals"] = "rival", write_rivals(result, folder)
    if file:
        from patro_sim._report.archive_figures import prior_fit

        save_figure(file, prior_fit, result)
    caution(result["warnings"].item().splitlines())
    return result
