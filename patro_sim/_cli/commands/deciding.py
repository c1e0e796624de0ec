"""Deciding one real experiment."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import patro_sim
from patro_sim._cli import options
from patro_sim._cli.options import Decimal, Json, Plugin, Scenario, Set, Where
from patro_sim._cli.running import show, working


def decide(
    scenario: Scenario,
    data: Annotated[Path | None, Argument(help="CSV, TSV, xlsx or Parquet; a row a unit.")] = None,
    treatment: Annotated[str | None, Option(metavar="COL", help="The column of arms.")] = None,
    outcome: Annotated[str | None, Option(metavar="COL", help="The column of outcomes.")] = None,
    control: Annotated[str | None, Option(metavar="LABEL", help="The control arm.")] = None,
    treated: Annotated[str | None, Option(metavar="LABEL", help="The treated arm.")] = None,
    effect: Annotated[float | None, Option(help="The observed effect, in place of DATA.")] = None,
    se: Annotated[float | None, Option(help="Its standard error.")] = None,
    transform: Annotated[str | None, Option(help="log or neg-log, for raw outcomes.")] = None,
    where: Where = None,
    decimal: Decimal = None,
    out: Annotated[Path | None, Option(help="An HTML file, or a folder, for the page.")] = None,
    set_: Set = None,
    plugin: Plugin = None,
    as_json: Json = False,
) -> None:
    """Decide one real experiment."""
    with working("Deciding"):
        result = patro_sim.decide(
            scenario,
            data,
            treatment=treatment,
            outcome=outcome,
            control=control,
            treated=treated,
            effect=effect,
            se=se,
            transform=transform,
            where=options.conditions(where),
            decimal=decimal,
            out=out,
            overrides=options.overrides(set_),
            payoff=plugin,
        )
    from patro_sim._cli.views import decision

    show(decision, result, as_json)
