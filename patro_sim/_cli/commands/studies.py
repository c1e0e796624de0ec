"""Comparing the rules on simulated experiments."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import patro_sim
from patro_sim._cli import options
from patro_sim._cli.options import Json, Overwrite, Plugin, Scenario, Set, Workers
from patro_sim._cli.running import print_json, show, stop, working, wrote


def _show_comparison(results: Any, as_json: bool, theory: bool, chosen: int | None = None) -> None:
    from patro_sim._cli.views import comparison

    show(comparison, results, as_json, theory=theory, chosen=chosen)
    failed = results["error"].values != ""
    if failed.any():
        first = results["error"].values[failed][0]
        status = 2 if results["bad_input"].values[failed].all() else 1
        stop(f"Error: {failed.sum()} of {len(failed)} cells failed. The first: {first}", status)


def run(
    scenario: Scenario,
    out: Annotated[Path | None, Option(help="The folder; reports/<name> by default.")] = None,
    report: Annotated[bool, Option(help="Run the diagnostics and write report.html.")] = True,
    workers: Workers = 1,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler.")] = None,
    overwrite: Annotated[
        bool, Option("--overwrite", help="Replace the folder's run, or a file in the way.")
    ] = False,
    set_: Set = None,
    plugin: Plugin = None,
    as_json: Json = False,
) -> None:
    """Compare the rules by Monte Carlo."""
    out = out or options.default_folder(scenario)
    with working("Simulating", "\nProgress is saved, and the same command resumes it.") as progress:
        results = patro_sim.run(
            scenario,
            overrides=options.overrides(set_),
            out=out,
            report=report,
            workers=workers,
            scheduler=scheduler,
            overwrite=overwrite,
            plugin=plugin,
            progress=progress,
        )
    wrote(out / "results.nc", *[out / "report.html"] * report)
    _show_comparison(results, as_json, theory=False)


def solve(
    scenario: Scenario,
    out: Annotated[
        Path | None, Option(help="A folder for the results, the report, its tables and figures.")
    ] = None,
    overwrite: Annotated[
        bool, Option("--overwrite", help="Replace the folder's results, or a file in the way.")
    ] = False,
    workers: Workers = 1,
    set_: Set = None,
    plugin: Plugin = None,
    as_json: Json = False,
) -> None:
    """Find the quantiles and each rule's regret by integration."""
    with working("Solving") as progress:
        results = patro_sim.solve(
            scenario,
            overrides=options.overrides(set_),
            out=out,
            overwrite=overwrite,
            workers=workers,
            plugin=plugin,
            progress=progress,
        )
    if out:
        wrote(out / "results.nc", out / "report.html")
    _show_comparison(results, as_json, theory=True)


def simulate(
    scenario: Scenario,
    out: Annotated[Path, Option(metavar="FILE.csv", help="Where to write them.")],
    set_: Set = None,
    plugin: Plugin = None,
    as_json: Json = False,
) -> None:
    """Write synthetic unit-level datasets."""
    with working("Drawing"):
        units = patro_sim.simulate(
            scenario, overrides=options.overrides(set_), out=out, plugin=plugin
        )
    wrote(f"{units.sizes['row']:,} rows to {out}")
    if as_json:
        print_json({"path": str(out), "rows": units.sizes["row"]})


def report(
    folder: Annotated[Path, Argument(metavar="DIR", help="The folder that run or solve wrote.")],
    cell: Annotated[
        int | None, Option(metavar="N", help="The cell of a sweep to show in detail, from 0.")
    ] = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Write the report again from stored results."""
    with working("Writing"):
        wrote(patro_sim.report(folder, cell=cell, overwrite=overwrite))
        results = patro_sim.load(folder)
    _show_comparison(results, as_json, theory=False, chosen=cell)


def scenarios(
    name: Annotated[str | None, Argument(help="Print this scenario's file.")] = None,
    as_json: Json = False,
) -> None:
    """List the bundled scenarios, or print one."""
    with working("Reading"):
        titles = patro_sim.scenarios()
        text = None if name is None else patro_sim.scenarios(name)
    if as_json:
        print_json({"scenarios": titles} if text is None else {"name": name, "text": text})
    else:
        print(text or "".join(f"{name:<19}{title}\n" for name, title in titles.items()), end="")
