"""Arguments that several commands share, and their parsing."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from patro_sim._scenario.editing import parse_assignment

Scenario = Annotated[str, Argument(help="A TOML file, or the name of a bundled scenario.")]
Set = Annotated[
    list[str] | None,
    Option("--set", metavar="TABLE.KEY=VALUE", help="Change a scenario key; may be repeated."),
]
Plugin = Annotated[
    Path | None, Option(metavar="FILE.py", help="A Python file with your own payoffs or rules.")
]
Json = Annotated[bool, Option("--json", help="Print one JSON document and nothing else.")]
Overwrite = Annotated[
    bool, Option("--overwrite", help="Replace files in the folder that this command did not write.")
]
Workers = Annotated[int, Option(help="Local processes to use.")]
Where = Annotated[
    list[str] | None,
    Option(metavar="COL=VALUE", help="Use only these rows; also != > >= < <=. May be repeated."),
]
Decimal = Annotated[
    str | None, Option(help="The decimal mark, . or , where the file is ambiguous.")
]
Figure = Annotated[
    Path | None, Option(help="The plot's file or folder; reports/<name> by default.")
]


def overrides(assignments: list[str] | None) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in map(parse_assignment, assignments or []):
        found.pop(key, None)  # a repeated key takes effect in its last place
        found[key] = value
    return found


def default_folder(source: str) -> Path:
    return Path("reports") / (Path(source).stem.strip(". ") or "scenario")
