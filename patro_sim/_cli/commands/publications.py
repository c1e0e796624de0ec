"""The two standing reports."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import patro_sim
from patro_sim._cli.options import Json, Overwrite, Workers
from patro_sim._cli.running import print_json, working, wrote


def _show_publication(result: Any, out: Path, as_json: bool) -> None:
    from patro_sim._cli.views import documents

    wrote(out / "README.md")
    if as_json:
        print_json(documents.rows(result))
    else:
        print(result.attrs["summary"])


def reproduce(
    out: Annotated[Path, Option(help="The folder to write.")] = Path("reports/paper"),
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Reproduce the paper's table and figures."""
    with working("Reproducing") as progress:
        result = patro_sim.reproduce(out=out, overwrite=overwrite, progress=progress)
    _show_publication(result, out, as_json)


def findings(
    out: Annotated[Path, Option(help="The folder to write.")] = Path("reports/findings"),
    workers: Workers = 1,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Map where PATRO holds: worst cases, familiar priors, heterogeneity and other data."""
    with working("Mapping") as progress:
        result = patro_sim.findings(
            out=out, workers=workers, overwrite=overwrite, progress=progress
        )
    _show_publication(result, out, as_json)
