"""Options that name a table's columns or pick its rows."""

import re
import shlex
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from patro_sim._errors import InputError, brief

type Where = Mapping[str, object] | str | Sequence[str] | None

# At the first "=" if there is one, so that a column may be called "age>65".
_CONDITION = r"(?s)([^=]*?)([<>!]?=)(.*)|([^<>]*)([<>])(.*)"


class Condition(NamedTuple):
    column: str
    operator: str
    value: object

    def __str__(self) -> str:
        return f"{self.column}{self.operator}{self.value}"

    @classmethod
    def parsed(cls, text: object) -> "Condition | None":
        found = re.fullmatch(_CONDITION, text) if isinstance(text, str) else None
        return cls(*(part for part in found.groups() if part is not None)) if found else None


def conditions(where: Where) -> tuple[Condition, ...]:
    """From texts such as "week>4", or from each column's value or list of values."""
    if isinstance(where, Mapping):
        return tuple(
            Condition(column, "=", value)
            for column, given in where.items()
            for value in (given if isinstance(given, list | tuple | set) and given else [given])
        )
    found = []
    for text in names_in(where):
        if not (condition := Condition.parsed(text)):
            raise InputError(
                f"--where {brief(text)}: write it as COL=VALUE, or with !=, >, >=, < or <=."
            )
        found.append(condition)
    return tuple(found)


def names_in(given: str | Sequence[str] | None) -> tuple[str, ...]:
    """The values of an option that may be repeated."""
    if given is None:
        return ()
    return (given,) if isinstance(given, str) or not isinstance(given, Iterable) else tuple(given)


def option(flag: str, name: object) -> str:
    """An option as it must be typed."""
    text = str(name)
    return f"{flag}{'=' if text.startswith('-') else ' '}{shlex.quote(text)}"


def named_as(header: str, words: str) -> bool:
    """Whether the header has one of these words, as `userId` has "id"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header)
    return not set(words.split()).isdisjoint(re.findall(r"[a-z]+", spaced.casefold()))
