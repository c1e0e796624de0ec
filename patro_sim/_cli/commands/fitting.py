"""Fitting a prior to past experiments."""

from typing import Annotated

from typer import Argument, Option

import patro_sim
from patro_sim._cli import options
from patro_sim._cli.options import Decimal, Figure, Json, Where
from patro_sim._cli.running import show, working


def fit_prior(
    archive: Annotated[str, Argument(help="A table of past experiments, or store_tests.")],
    effect: Annotated[str, Option(metavar="COL", help="The column of effects.")],
    se: Annotated[str, Option(metavar="COL", help="The column of standard errors.")],
    where: Where = None,
    decimal: Decimal = None,
    out: Figure = None,
    as_json: Json = False,
) -> None:
    """Fit a prior to past experiments."""
    out = out or options.default_folder(archive)
    with working("Fitting"):
        result = patro_sim.fit_prior(
            archive, effect=effect, se=se, where=options.conditions(where), decimal=decimal, out=out
        )
    from patro_sim._cli.views import fitted_priors

    show(fitted_priors, result, as_json)
