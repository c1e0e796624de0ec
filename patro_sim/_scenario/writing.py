"""A scenario document as TOML that reads back to the same values."""

import json
import re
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
        lines += ["", f"[{name}]", *_pairs(table, name)]
    return "\n".join(lines).lstrip() + "\n"


def as_assignment(key: str, value: Any) -> str:
    """As --set takes it. A plain word needs no quotes there."""
    return f"{key}={value if isinstance(value, str) else _value(value, key)}"


def _pairs(table: dict[str, Any], path: str) -> list[str]:
    given = {key: value for key, value in table.items() if value is not None}
    return [f"{_key(key)} = {_value(value, f'{path}.{key}')}" for key, value in given.items()]


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _value(name, name)


def _value(value: Any, path: str) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(_pairs(value, path)) + " }"
    if isinstance(value, list):
        items = [_value(item, path) for item in value]
        if any(isinstance(item, dict) for item in value):
            return "[\n" + "".join(f"    {item},\n" for item in items) + "]"
        return f"[{', '.join(items)}]"
    if isinstance(value, str | bool):
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    if isinstance(value, int | float):
        return repr(value)
    raise InputError(f"{path}: {brief(value)} cannot be written in a scenario file.")
