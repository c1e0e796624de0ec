"""The `patro-sim` command."""

import json
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager, nullcontext, redirect_stdout
from pathlib import Path
from typing import Annotated, Any, NoReturn

import typer
from typer import Argument, Option

import patro_sim
from patro_sim._cli import options
from patro_sim._cli.options import Decimal, Figure, Json, Plugin, Scenario, Set, Where, Workers
from patro_sim._errors import Caution, InputError

app = typer.Typer(
    help="How far is PATRO from the Bayes rule? Simulate post-experiment decisions, or make one.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _stop(message: str, status: int) -> NoReturn:
    print(message, file=sys.stderr)
    raise typer.Exit(status)


@contextmanager
def _working(task: str, if_stopped: str = "") -> Iterator[Callable[[float], None]]:
    """Show progress, keep standard output clean, and turn failures into exit statuses."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn

    console = Console(stderr=True)
    columns = "{task.description}", BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    bar = Progress(*columns, console=console, transient=True)
    line = bar.add_task(task, total=None)

    def advance(share: float) -> None:
        bar.update(
            line,
            total=1,
            completed=min(share, 0.999),
            description=task if share < 1 else "Finishing",
        )

    try:
        with redirect_stdout(sys.stderr), warnings.catch_warnings():
            warnings.simplefilter("ignore", Caution)  # they are printed with the result
            with bar if console.is_terminal else nullcontext():
                yield advance
    except InputError as error:
        _stop(f"Error: {error}", 2)
    except KeyboardInterrupt:
        _stop(f"Interrupted.{if_stopped}", 1)
    except (OSError, BrokenExecutor) as error:
        _stop(f"Error: {error}{if_stopped}", 1)


def _print_json(document: Any) -> None:
    from patro_sim._cli.documents import strict

    print(json.dumps(strict(document), indent=2, allow_nan=False))


def _wrote(*paths: object) -> None:
    print("Wrote " + " and ".join(map(str, paths)), file=sys.stderr)


def _show_comparison(results: Any, as_json: bool, theory: bool) -> None:
    from patro_sim._cli import documents, screens

    if as_json:
        _print_json(documents.comparison(results))
    else:
        screens.comparison(results, theory)
    failed = results["error"].values != ""
    if failed.any():
        first = results["error"].values[failed][0]
        status = 2 if results["bad_input"].values[failed].all() else 1
        _stop(f"Error: {failed.sum()} of {len(failed)} cells failed. The first: {first}", status)


def _show(view: str, result: Any, as_json: bool) -> None:
    from patro_sim._cli import documents, screens

    if "written" in result.attrs:
        _wrote(result.attrs["written"])
    if as_json:
        _print_json(getattr(documents, view)(result))
    else:
        getattr(screens, view)(result)


@app.command()
def run(
    scenario: Scenario,
    out: Annotated[Path | None, Option(help="The folder; reports/<name> by default.")] = None,
    report: Annotated[bool, Option(help="Run the diagnostics and write report.html.")] = True,
    workers: Workers = 1,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler.")] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the folder's run.")] = False,
    set_: Set = None,
    plugin: Plugin = None,
    as_json: Json = False,
) -> None:
    """Compare the rules by Monte Carlo."""
    out = out or options.default_folder(scenario)
    with _working(
        "Simulating", "\nProgress is saved, and the same command resumes it."
    ) as progress:
        results = patro_sim.run(
            scenario,
            overrides=options.overrides(set_),
            out=out,
            report=report,
            workers=workers,
            scheduler=scheduler,
            overwrite=overwrite,
            payoff=plugin,
            progress=progress,
        )
    _wrote(out / "results.nc", *[out / "report.html"] * report)
    _show_comparison(results, as_json, theory=False)


@app.command()
def solve(
    scenario: Scenario,
    workers: Workers = 1,
    set_: Set = None,
    plugin: Plugin = None,
    as_json: Json = False,
) -> None:
    """Find the quantiles and each rule's regret by integration."""
    with _working("Solving") as progress:
        results = patro_sim.solve(
            scenario,
            overrides=options.overrides(set_),
            workers=workers,
            payoff=plugin,
            progress=progress,
        )
    _show_comparison(results, as_json, theory=True)


@app.command()
def simulate(
    scenario: Scenario,
    out: Annotated[Path, Option(metavar="FILE.csv", help="Where to write them.")],
    set_: Set = None,
    plugin: Plugin = None,
    as_json: Json = False,
) -> None:
    """Write synthetic unit-level datasets."""
    with _working("Drawing"):
        units = patro_sim.simulate(
            scenario, overrides=options.overrides(set_), out=out, payoff=plugin
        )
    _wrote(f"{units.sizes['row']:,} rows to {out}")
    if as_json:
        _print_json({"path": str(out), "rows": units.sizes["row"]})


@app.command()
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
    with _working("Deciding"):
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
    _show("decision", result, as_json)


@app.command()
def fit_prior(
    archive: Annotated[str, Argument(help="A table of past experiments, or the name asos.")],
    effect: Annotated[str, Option(metavar="COL", help="The column of effects.")],
    se: Annotated[str, Option(metavar="COL", help="The column of standard errors.")],
    where: Where = None,
    decimal: Decimal = None,
    out: Figure = None,
    as_json: Json = False,
) -> None:
    """Fit a prior to past experiments."""
    out = out or options.default_folder(archive)
    with _working("Fitting"):
        result = patro_sim.fit_prior(
            archive, effect=effect, se=se, where=options.conditions(where), decimal=decimal, out=out
        )
    _show("fitted_priors", result, as_json)


@app.command()
def design(
    scenario: Scenario,
    population: Annotated[int, Option(metavar="N", help="Units to test on or roll out to.")],
    unit_cost: Annotated[float, Option(help="The cost of each unit tested.")] = 0.0,
    out: Figure = None,
    set_: Set = None,
    plugin: Plugin = None,
    as_json: Json = False,
) -> None:
    """Find the experiment size that earns most."""
    with _working("Sizing") as progress:
        result = patro_sim.design(
            scenario,
            population=population,
            unit_cost=unit_cost,
            out=out or options.default_folder(scenario),
            overrides=options.overrides(set_),
            payoff=plugin,
            progress=progress,
        )
    _show("plan", result, as_json)


@app.command()
def report(
    folder: Annotated[Path, Argument(metavar="DIR", help="The folder of a finished run.")],
    as_json: Json = False,
) -> None:
    """Write the report again from stored results."""
    with _working("Writing"):
        _wrote(patro_sim.report(folder))
        results = patro_sim.load(folder)
    _show_comparison(results, as_json, theory=False)


def _show_publication(result: Any, out: Path, as_json: bool) -> None:
    from patro_sim._cli import documents

    _wrote(out / "README.md")
    if as_json:
        _print_json(documents.rows(result))
    else:
        print(result.attrs["summary"])


@app.command()
def reproduce(
    out: Annotated[Path, Option(help="The folder to write.")] = Path("reports/paper"),
    as_json: Json = False,
) -> None:
    """Reproduce the paper's table and figures."""
    with _working("Reproducing") as progress:
        result = patro_sim.reproduce(out=out, progress=progress)
    _show_publication(result, out, as_json)


@app.command()
def findings(
    out: Annotated[Path, Option(help="The folder to write.")] = Path("reports/findings"),
    workers: Workers = 1,
    as_json: Json = False,
) -> None:
    """Map where PATRO holds, over priors, heterogeneity and payoffs."""
    with _working("Mapping") as progress:
        result = patro_sim.findings(out=out, workers=workers, progress=progress)
    _show_publication(result, out, as_json)


@app.command()
def scenarios(
    name: Annotated[str | None, Argument(help="Print this scenario's file.")] = None,
    as_json: Json = False,
) -> None:
    """List the bundled scenarios, or print one."""
    with _working("Reading"):
        titles = patro_sim.scenarios()
        text = None if name is None else patro_sim.scenarios(name)
    if as_json:
        _print_json({"scenarios": titles} if text is None else {"name": name, "text": text})
    else:
        print(text or "".join(f"{name:<19}{title}\n" for name, title in titles.items()), end="")


def main() -> None:
    os.environ.setdefault("MPLBACKEND", "agg")
    for stream in (sys.stdout, sys.stderr):  # a terminal that lacks a symbol must not lose a result
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    app(prog_name="patro-sim")
