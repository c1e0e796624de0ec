"""Changing a scenario document by dotted key: overrides and sweeps."""

import copy
import itertools
import math
import tomllib
from collections.abc import Iterator, Mapping
from typing import Any

from patro_sim import _limits as limits
from patro_sim._errors import InputError, brief
from patro_sim._priors.names import family_named

type Document = dict[str, Any]


def parse_assignment(text: str) -> tuple[str, Any]:
    """Split `table.key=value`. A bare word is a string, since shells eat the quotes."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not (key and equals and value):
        raise InputError(f"--set {brief(text)}: write it as table.key=value.")
    try:
        (parsed,) = tomllib.loads(f"value = {value}").values()
    except (ValueError, RecursionError):
        if value[0] in "[{\"'":
            raise InputError(f"--set {key}: {brief(value)} is not a TOML value.") from None
        parsed = value
    return key.replace('"', "").replace("'", ""), parsed


def plain(value: Any, depth: int = 0) -> Any:
    """A deep copy made of dicts, lists and Python scalars."""
    if depth > limits.SCENARIO_NESTING:
        raise InputError(f"The scenario nests deeper than the limit of {limits.SCENARIO_NESTING}.")
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item, depth + 1) for item in value]
    return value


def override(document: Document, key: str, value: Any) -> None:
    """Set one key. Fixing a key takes it, and any key within it, out of the sweep."""
    sweep = document["sweep"] = _axes(document.get("sweep", {}))
    if key.startswith("sweep."):
        sweep[key.removeprefix("sweep.")] = value
        return
    for axis, values in list(sweep.items()):
        if f"{axis}.".startswith(f"{key}."):
            del sweep[axis]
        elif key.startswith(f"{axis}."):  # the sweep replaces whole tables: change each
            for table in values:
                if table:
                    _assign(table, key.removeprefix(f"{axis}."), value, key)
    _assign(document, key, value, key)


def expand(document: Document) -> Iterator[tuple[Document, Document]]:
    """Each cell's settings and its document. The last key varies fastest."""
    sweep = _axes(document.get("sweep", {}))
    if (count := math.prod(map(len, sweep.values()))) > limits.CELLS:
        raise InputError(f"sweep: {count:,} cells is past the limit of {limits.CELLS:,}.")
    base = {name: table for name, table in document.items() if name not in ("sweep", "title")}
    for values in itertools.product(*sweep.values()):
        settings, cell = dict(zip(sweep, values, strict=True)), copy.deepcopy(base)
        for key in sorted(settings, key=lambda key: key.count(".")):  # whole tables first
            _assign(cell, key, copy.deepcopy(settings[key]), key)
        yield settings, cell


def _axes(sweep: Any, prefix: str = "") -> dict[str, list[Any]]:
    """The sweep with flat keys, whether or not the file quoted its dotted keys."""
    if not isinstance(sweep, dict):
        raise InputError(f"sweep: must be a table, not {brief(sweep)}.")
    axes = {}
    for key, values in sweep.items():
        if prefix + key in ("title", "sweep"):
            raise InputError(f"sweep.{key}: only the keys of a study can be swept.")
        if isinstance(values, dict) and values:
            axes.update(_axes(values, f"{prefix}{key}."))
        elif isinstance(values, list) and values:
            axes[prefix + key] = values
        else:
            raise InputError(f"sweep.{prefix}{key}: must be a list of values, not {brief(values)}.")
    return axes


def _assign(table: Any, key: str, value: Any, full_key: str) -> None:
    if key.count(".") > limits.SCENARIO_NESTING:
        raise InputError(f"{brief(full_key)}: the key has too many parts.")
    name, _, rest = key.partition(".")
    if isinstance(table, dict) and name not in table:  # a rule's name may hold a dot
        name = next((own for own in table if f"{key}.".startswith(f"{own}.")), name)
        rest = key[len(name) + 1 :]
    place: str | int = name
    if isinstance(table, list) and name in map(str, range(len(table))):
        place = int(name)
    elif not isinstance(table, dict):
        raise InputError(
            f"{full_key}: there is no {brief(name)} inside {brief(table)}. "
            f"Set the whole of {full_key.removesuffix(f'.{key}')} instead."
        )
    elif rest:
        table.setdefault(name, {})
    elif name in ("sigma", "variance") and family_named(str(table.get("dist"))) == "Normal":
        table.pop("sigma" if name == "variance" else "variance", None)
    if rest:
        _assign(table[place], rest, value, full_key)
    else:
        table[place] = value
