"""Deciding one real experiment."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import patro_sim
from patro_sim._cli import options
from patro_sim._cli.options import Decimal, Json, Overwrite, Plugin, Scenario, Set, Where
from patro_sim._cli.running import show, working


def _column(text: str) -> Any:
    return Option(metavar="COL", help=text)


def decide(
    scenario: Scenario,
    data: Annotated[Path | None, Argument(help="A CSV, TSV, xlsx or Parquet file.")] = None,
    treatment: Annotated[str | None, _column("The column of arms.")] = None,
    outcome: Annotated[str | None, _column("The column of outcomes.")] = None,
    control: Annotated[str | None, Option(metavar="LABEL", help="The control arm.")] = None,
    treated: Annotated[
        list[str] | None, Option(metavar="LABEL", help="The treated arm; repeated, the variants.")
    ] = None,
    segment: Annotated[list[str] | None, _column("Decide for each value; may be repeated.")] = None,
    unit: Annotated[
        list[str] | None, _column("What was randomised, if it has several rows; may be repeated.")
    ] = None,
    period: Annotated[
        str | None, _column("With --unit and --start: when each row is from.")
    ] = None,
    start: Annotated[
        str | None, Option(metavar="VALUE", help="The period in which the test began.")
    ] = None,
    latest: Annotated[str | None, _column("For running totals: use the last rows by this.")] = None,
    frequency: Annotated[str | None, _column("How many units each row stands for.")] = None,
    sum_: Annotated[
        bool, Option("--sum", help="With --unit: add up each unit's rows first.")
    ] = False,
    covariate: Annotated[list[str] | None, _column("Adjust for this; may be repeated.")] = None,
    stratum: Annotated[list[str] | None, _column("Randomised within; may be repeated.")] = None,
    n: Annotated[str | None, _column("For summaries by arm: the number of units.")] = None,
    mean: Annotated[str | None, _column("With --n and --sd: the mean outcome.")] = None,
    sd: Annotated[str | None, _column("With --n and --mean: the outcomes' sd.")] = None,
    successes: Annotated[str | None, _column("With --n: the successes, or events.")] = None,
    effect: Annotated[float | None, Option(help="The observed effect, in place of DATA.")] = None,
    se: Annotated[float | None, Option(help="Its standard error.")] = None,
    df: Annotated[
        float | None, Option(help="Their degrees of freedom, if the error was estimated.")
    ] = None,
    lower_is_better: Annotated[
        bool, Option("--lower-is-better", help="Take the effect as control less treated.")
    ] = False,
    transform: Annotated[str | None, Option(help="log or neg-log, for raw outcomes.")] = None,
    where: Where = None,
    decimal: Decimal = None,
    tune: Annotated[bool, Option("--tune", help="Wait for tuned rules, even for minutes.")] = False,
    population: Annotated[
        int | None, Option(metavar="N", help="Units that remain. Asks whether to test more.")
    ] = None,
    unit_cost: Annotated[float | None, Option(help="The cost of each further unit tested.")] = None,
    test_length: Annotated[
        float | None,
        Option(metavar="SHARE", help="If tested units remain: that test's share of the horizon."),
    ] = None,
    sites: Annotated[
        Path | None, Option(metavar="FILE", help="A row a site: its name, and [payoff] keys.")
    ] = None,
    site: Annotated[str | None, _column("The sites' names, if not the first column.")] = None,
    sites_out: Annotated[
        Path | None, Option(metavar="FILE.csv", help="Where to write each site's answer.")
    ] = None,
    out: Annotated[
        Path | None, Option(help="An HTML file, or a folder for the NUTS fit too.")
    ] = None,
    overwrite: Overwrite = False,
    set_: Set = None,
    plugin: Plugin = None,
    as_json: Json = False,
) -> None:
    """Decide one real experiment."""
    with working("Deciding") as advance:
        result = patro_sim.decide(
            scenario,
            data,
            treatment=treatment,
            outcome=outcome,
            control=control,
            treated=treated,
            segment=segment,
            unit=unit,
            period=period,
            start=start,
            latest=latest,
            frequency=frequency,
            sum=sum_,
            covariate=covariate,
            stratum=stratum,
            n=n,
            mean=mean,
            sd=sd,
            successes=successes,
            effect=effect,
            se=se,
            df=df,
            lower_is_better=lower_is_better,
            transform=transform,
            where=where,
            decimal=decimal,
            tune=tune,
            population=population,
            unit_cost=unit_cost,
            test_length=test_length,
            sites=sites,
            site=site,
            sites_out=sites_out,
            out=out,
            overwrite=overwrite,
            overrides=options.overrides(set_),
            plugin=plugin,
            progress=advance,
        )
    from patro_sim._cli.views import decision

    show(decision, result, as_json)
