"""Searching for the prior that hurts a rule most, and hedging against it."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import patro_sim
from patro_sim._cli import options
from patro_sim._cli.options import Json, Overwrite, Plugin, Scenario, Set
from patro_sim._cli.running import show, working


def stress(
    scenario: Scenario,
    rule: Annotated[str, Option(metavar="NAME", help="The rule to stress.")] = "patro",
    among: Annotated[
        str | None,
        Option(
            metavar="bell|any",
            help="The prior is right: search those with its mean and at most its variance. "
            "The default is bell.",
        ),
    ] = None,
    contaminate: Annotated[
        float | None,
        Option(metavar="SHARE", help="The prior is wrong about this share of effects."),
    ] = None,
    lower: Annotated[float | None, Option(metavar="X", help="The least effect allowed.")] = None,
    upper: Annotated[float | None, Option(metavar="X", help="The greatest effect allowed.")] = None,
    seed: Annotated[int | None, Option(help="In place of simulation.seed.")] = None,
    out: Annotated[
        Path | None, Option(help="The folder to write; reports/<name>/stress by default.")
    ] = None,
    overwrite: Overwrite = False,
    set_: Set = None,
    plugin: Plugin = None,
    as_json: Json = False,
) -> None:
    """Find the prior that hurts a rule most."""
    named: Any = among  # checked with the rest of the request
    with working("Searching") as progress:
        result = patro_sim.stress(
            scenario,
            rule=rule,
            among=named,
            contaminate=contaminate,
            lower=lower,
            upper=upper,
            seed=seed,
            out=out or options.default_folder(scenario) / "stress",
            overwrite=overwrite,
            overrides=options.overrides(set_),
            plugin=plugin,
            progress=progress,
        )
    from patro_sim._cli.views import worst_case

    show(worst_case, result, as_json)


def hedge(
    scenario: Scenario,
    contaminate: Annotated[
        float | None,
        Option(metavar="SHARE", help="This share of effects, up to 1, may stray from the prior."),
    ] = None,
    lower: Annotated[float | None, Option(metavar="X", help="The least stray effect.")] = None,
    upper: Annotated[float | None, Option(metavar="X", help="The greatest stray effect.")] = None,
    rival: Annotated[
        list[Path] | None,
        Option(metavar="FILE", help="A TOML file whose [prior] may be true; may be repeated."),
    ] = None,
    seed: Annotated[int | None, Option(help="In place of simulation.seed.")] = None,
    out: Annotated[
        Path | None, Option(help="The folder to write; reports/<name>/hedge by default.")
    ] = None,
    overwrite: Overwrite = False,
    set_: Set = None,
    plugin: Plugin = None,
    as_json: Json = False,
) -> None:
    """Find the belief that is safest if the prior is wrong."""
    with working("Hedging") as progress:
        result = patro_sim.hedge(
            scenario,
            contaminate=contaminate,
            lower=lower,
            upper=upper,
            rival=rival,
            seed=seed,
            out=out or options.default_folder(scenario) / "hedge",
            overwrite=overwrite,
            overrides=options.overrides(set_),
            plugin=plugin,
            progress=progress,
        )
    from patro_sim._cli.views import hedged

    show(hedged, result, as_json)
