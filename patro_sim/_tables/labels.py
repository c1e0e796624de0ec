"""Columns of labels: picking rows by value, and telling the arms apart."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from patro_sim._errors import InputError, brief, choices
from patro_sim._numerics.arrays import Array
from patro_sim._tables.columns import Column, fold
from patro_sim._tables.reader import read_columns

_CONTROL = {"0", "false", "no", "control", "ctrl", "untreated", "holdout"}
_TREATED = {"1", "true", "yes", "treatment", "treated", "treat", "test", "variant"}
_MOST_LABELS = 1_000_000


def _key(label: object) -> str:
    """1, 1.0 and " 1 " are one label. "None" and "NA" are labels like any other."""
    return re.sub(r"^(-?\d+)[.,]0+$", r"\1", fold(label))


@dataclass(frozen=True)
class Labels:
    name: str
    codes: Array
    keys: list[str]  # by code; "" for an empty cell
    spellings: dict[str, str]

    @classmethod
    def of(cls, column: Column) -> "Labels":
        encoded = pc.fill_null(column.values.cast(pa.large_string()), "").dictionary_encode()
        if len(encoded.dictionary) > _MOST_LABELS:
            raise InputError(f"Column {column.name!r} has too many different values to be labels.")
        texts = encoded.dictionary.to_pylist()
        keys = [_key(text) for text in texts]
        spellings = {key: text.strip() for key, text in zip(keys, texts, strict=True) if key}
        return cls(column.name, encoded.indices.to_numpy(), keys, dict(sorted(spellings.items())))

    def rows(self, key: str) -> Array:
        return np.array([each == key for each in self.keys])[self.codes]

    def find(self, label: object) -> str:
        if _key(label) not in self.spellings:
            known = choices(label, [text[:40] for text in self.spellings.values()], "Its values")
            raise InputError(f"No row has {brief(label)} in column {self.name!r}. {known}")
        return _key(label)

    def arms(self, control: object, treated: object) -> tuple[str, str]:
        """The control and treated labels: as given, or by convention. Never by row order."""
        keys = set(self.spellings)
        given = [None if label is None else self.find(label) for label in (control, treated)]
        if len(keys) < 2:
            only = (
                f"only the label {next(iter(self.spellings.values()))!r}" if keys else "no labels"
            )
            raise InputError(f"An arm is empty: column {self.name!r} has {only}.")
        if given == [None, None] and len(keys) == 2:
            given = [min(keys & usual, default=None) for usual in (_CONTROL, _TREATED)]
            given = [None, None] if None in given else given
        if given.count(None) == 1 and len(keys) == 2:
            given[given.index(None)] = (keys - set(given)).pop()
        if given[0] is None or given[1] is None:
            known = choices("", [repr(text[:40]) for text in self.spellings.values()], "Its labels")
            raise InputError(
                f"Cannot tell which arms to compare in column {self.name!r}. {known} "
                "Name them with --control and --treated."
            )
        if given[0] == given[1]:
            raise InputError("--control and --treated name the same label.")
        return given[0], given[1]


def read_rows(
    source: Any, names: Sequence[str], where: Mapping[str, object] | None
) -> list[Column]:
    """The named columns, in the rows where each column of `where` has its value."""
    where = where or {}
    if len({fold(name) for name in names}) < len(names):
        raise InputError(f"The same column, {names[0]!r}, is given for two roles.")
    columns = read_columns(source, [*names, *where])
    if not where:
        return columns
    chosen = np.ones(len(columns[0].rows), dtype=bool)
    for column, value in zip(columns[len(names) :], where.values(), strict=True):
        labels = Labels.of(column)
        chosen &= labels.rows(labels.find(value))
    if not chosen.any():
        raise InputError(f"No row meets all of the conditions {dict(where)}.")
    return [column[chosen] for column in columns[: len(names)]]
