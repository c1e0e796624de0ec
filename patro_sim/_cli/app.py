"""The `patro-sim` command."""

import atexit
import gc
import os
import sys
from typing import Annotated

import typer

from patro_sim._cli.commands import deciding, fitting, publications, sizing, stressing, studies
from patro_sim._cli.repeats import Command

app = typer.Typer(
    help="How far is PATRO from the Bayes rule? Simulate post-experiment decisions, or make one.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version  # late, since it is slow to import

        print(f"patro-sim {version('patro-sim')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", help="Print the version and exit.", callback=_print_version, is_eager=True
        ),
    ] = False,
) -> None:
    """The options that come before any command."""


for command in (
    studies.run,
    studies.solve,
    stressing.stress,
    stressing.hedge,
    studies.simulate,
    deciding.decide,
    fitting.fit_prior,
    sizing.design,
    studies.report,
    publications.reproduce,
    publications.findings,
    studies.scenarios,
):
    app.command(cls=Command)(command)


def main() -> None:
    # Importing PyMC makes half a million lasting objects. Searching them for garbage, again and
    # again and then on exit, would be a sixth of a short command's time.
    gc.set_threshold(20_000)
    atexit.register(gc.freeze)
    os.environ.setdefault("MPLBACKEND", "agg")
    for stream in (sys.stdout, sys.stderr):  # a terminal that lacks a symbol must not lose a result
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    app(prog_name="patro-sim")
