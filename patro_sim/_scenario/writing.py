"""A scenario document as TOML that reads back to the same values."""

import json
import re
from itertools import batched
from typing import Any

from patro_sim._errors import InputError, brief
from patro_sim._scenario.editing import Document, plain


def to_toml(document: Document) -> str:
    lines: list[str] = []
    tables: dict[str, Any] = {}
    for name, value in plain(document).items():
        if name == "rules":
            tables |= {f"rules.{_key(rule)}": table for rule, table in value.items()}
        elif isinstance(value, dict):
            tables[name] = value
        else:
            lines.append(f"{name} = {_value(value, name)}")
    for name, table in tables.items():
        lines += ["", f"[{name}]", *key_lines(table, name)]
    return "\n".join(lines).lstrip() + "\n"


def as_assignment(key: str, value: Any) -> str:
    """As --set takes it. A plain word needs no quotes there."""
    return f"{key}={value if isinstance(value, str) else _value(value, key)}"


def key_lines(table: dict[str, Any], path: str, compact: bool = False) -> list[str]:
    """A table's keys. A list of tables has one on each line, or two if `compact`."""
    given = {key: value for key, value in table.items() if value is not None}
    return [
        f"{_key(key)} = {_value(each, f'{path}.{key}', compact)}" for key, each in given.items()
    ]


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _value(name, name)


def _value(value: Any, path: str, compact: bool = False) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(key_lines(value, path, compact)) + " }"
    if isinstance(value, list):
        items = [_value(item, path, compact) for item in value]
        fits_one_line = compact and len(items) <= 2
        if any(isinstance(item, dict) for item in value) and not fits_one_line:
            lines = batched(items, 2 if compact else 1)
            return "[\n" + "".join(f"    {', '.join(line)},\n" for line in lines) + "]"
        return f"[{', '.join(items)}]"
    if isinstance(value, str | bool):
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    if isinstance(value, int | float):
        return repr(value)
    raise InputError(f"{path}: {brief(value)} cannot be written in a scenario file.")
