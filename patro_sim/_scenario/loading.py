"""Finding, reading and validating a scenario."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from patro_sim._errors import InputError, brief, choices
from patro_sim._payoffs.base import Payoff
from patro_sim._payoffs.registry import BUILT_IN, kind_of, load_plugin
from patro_sim._scenario import editing
from patro_sim._scenario.reading import read_toml
from patro_sim._scenario.schema import Scenario
from patro_sim._scenario.validation import validate

type PathLike = str | os.PathLike[str]
type Source = PathLike | Mapping[str, Any]


def bundled_folder() -> Path:
    """A wheel has the bundled files inside the package; a checkout has them at its top."""
    here = Path(__file__).parent
    return here / "bundled" if (here / "bundled").is_dir() else here.parents[1] / "scenarios"


def bundled() -> dict[str, Path]:
    """The scenarios that ship with the package, by name."""
    return {path.stem: path for path in sorted(bundled_folder().glob("*.toml"))}


def load(
    source: Source,
    overrides: Mapping[str, Any] | None = None,
    payoff: Payoff | PathLike | None = None,
) -> Scenario:
    """Validate every cell. `payoff` is a user's payoff, or the plugin file that defines one."""
    if isinstance(source, Mapping):
        name, document = "scenario", editing.plain(source)
    else:
        path = _find(source)
        name, document = path.stem, editing.plain(read_toml(path))
    kinds = dict(BUILT_IN)
    if isinstance(payoff, Payoff):
        kinds[kind := kind_of(type(payoff))] = type(payoff)
        table = document.get("payoff")
        shared = {
            k: table[k] for k in Payoff.model_fields if isinstance(table, dict) and k in table
        }
        own = {key: getattr(payoff, key) for key in sorted(payoff.model_fields_set)}
        document["payoff"] = {"kind": kind, **shared, **own}
    elif isinstance(payoff, str | os.PathLike):
        kinds |= load_plugin(Path(payoff))
    elif payoff is not None:
        raise InputError(f"payoff must be a Payoff instance or a plugin's path: {brief(payoff)}.")
    for key, value in (overrides or {}).items():
        editing.override(document, key, editing.plain(value))
    title = document.get("title", name)
    if not isinstance(title, str) or len(title) > 500:
        raise InputError(f"title: must be text of at most 500 characters, not {brief(title)}.")
    title = "".join(c if c.isprintable() else " " for c in title)
    cells = [validate(cell, settings, kinds) for settings, cell in editing.expand(document)]
    return Scenario(name, title, document, cells)


def _find(source: PathLike) -> Path:
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A scenario is a path, a bundled name or a dict, not {brief(source)}.")
    name, shipped = os.fspath(source), bundled()
    if name in shipped and not os.path.isfile(name):
        return shipped[name]
    if not os.path.exists(name):
        raise InputError(f"No scenario file {brief(name)}. {choices(name, shipped, 'Bundled')}")
    return Path(name)
