"""The `patro-sim` command."""

import atexit
import gc
import os
import sys

import typer

from patro_sim._cli.commands import deciding, fitting, publications, sizing, stressing, studies

app = typer.Typer(
    help="How far is PATRO from the Bayes rule? Simulate post-experiment decisions, or make one.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


for command in (
    studies.run,
    studies.solve,
    stressing.stress,
    studies.simulate,
    deciding.decide,
    fitting.fit_prior,
    sizing.design,
    studies.report,
    publications.reproduce,
    publications.findings,
    studies.scenarios,
):
    app.command()(command)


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
