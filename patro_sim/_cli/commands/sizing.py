"""Sizing an experiment."""

from typing import Annotated

from typer import Option

import patro_sim
from patro_sim._cli import options
from patro_sim._cli.options import Figure, Json, Overwrite, Plugin, Scenario, Set
from patro_sim._cli.running import show, working


def design(
    scenario: Scenario,
    population: Annotated[int, Option(metavar="N", help="Units to test on or roll out to.")],
    unit_cost: Annotated[float, Option(help="The cost of each unit tested.")] = 0.0,
    test_length: Annotated[
        float | None,
        Option(metavar="SHARE", help="If tested units remain: the test's share of the horizon."),
    ] = None,
    out: Figure = None,
    overwrite: Overwrite = False,
    set_: Set = None,
    plugin: Plugin = None,
    as_json: Json = False,
) -> None:
    """Find the experiment size that earns most."""
    with working("Sizing") as progress:
        result = patro_sim.design(
            scenario,
            population=population,
            unit_cost=unit_cost,
            test_length=test_length,
            out=out or options.default_folder(scenario),
            overwrite=overwrite,
            overrides=options.overrides(set_),
            plugin=plugin,
            progress=progress,
        )
    from patro_sim._cli.views import plan

    show(plan, result, as_json)
