"""Fitting a prior to past experiments."""

from typing import Annotated, Any

from typer import Argument, Option

import patro_sim
from patro_sim._cli import options
from patro_sim._cli.options import Decimal, Figure, Json, Overwrite, Where
from patro_sim._cli.running import show, working


def _column(of: str) -> Any:
    return Option(metavar="COL", help=f"The column of {of}.")


def fit_prior(
    archive: Annotated[
        str, Argument(help="A table of past experiments, or store_tests for a simulated one.")
    ],
    effect: Annotated[str | None, _column("effects")] = None,
    se: Annotated[str | None, _column("standard errors")] = None,
    variance: Annotated[str | None, _column("variances, in place of --se")] = None,
    lower: Annotated[str | None, _column("intervals' lower ends, in place of --se")] = None,
    upper: Annotated[str | None, _column("intervals' upper ends")] = None,
    level: Annotated[float, Option(help="The intervals' confidence level.")] = 0.95,
    p_value: Annotated[str | None, _column("two-sided p-values, in place of --se")] = None,
    control_n: Annotated[str | None, _column("control trials, in place of --effect")] = None,
    control_successes: Annotated[str | None, _column("control successes")] = None,
    treated_n: Annotated[str | None, _column("treated trials")] = None,
    treated_successes: Annotated[str | None, _column("treated successes")] = None,
    latest: Annotated[str | None, _column("times, to take each test's last running total")] = None,
    test: Annotated[list[str] | None, _column("tests' names; may be repeated")] = None,
    transform: Annotated[str | None, Option(help="log, for effects that are ratios.")] = None,
    where: Where = None,
    decimal: Decimal = None,
    out: Figure = None,
    rivals: Annotated[
        str | None,
        Option(metavar="DIR", help="Write each prior that is not ruled out here, for hedge."),
    ] = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Fit a prior to past experiments."""
    with working("Fitting") as advance:
        result = patro_sim.fit_prior(
            archive,
            effect=effect,
            se=se,
            variance=variance,
            lower=lower,
            upper=upper,
            level=level,
            p_value=p_value,
            control_n=control_n,
            control_successes=control_successes,
            treated_n=treated_n,
            treated_successes=treated_successes,
            latest=latest,
            test=test,
            transform=transform,
            where=where,
            decimal=decimal,
            out=out or options.default_folder(archive),
            rivals=rivals,
            overwrite=overwrite,
            progress=advance,
        )
    from patro_sim._cli.views import fitted_priors

    show(fitted_priors, result, as_json)
