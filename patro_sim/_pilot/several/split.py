"""The rows of a real experiment, by segment and arm."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from patro_sim import _limits as limits
from patro_sim._errors import InputError
from patro_sim._numerics.arrays import Array
from patro_sim._pilot.data.reading import Data
from patro_sim._pilot.data.records import Arm, Records
from patro_sim._spreadsheets.categories import Categories
from patro_sim._spreadsheets.columns import Column
from patro_sim._spreadsheets.labels import Labels

type Key = tuple[str, ...]
"""A segment's label in each of its columns, folded."""


def keys_of(columns: list[Column]) -> tuple[Categories, list[Key], list[str]]:
    """Each row's segment; and each segment's key and name, in the order of the rows."""
    parts = [Labels.of(column) for column in columns]
    segments = Categories.crossed(parts)
    keys = [tuple(part.keys[part.codes[row]] for part in parts) for row in segments.firsts]
    names = []
    for key in keys:
        spelled = [part.spellings.get(label, "") for part, label in zip(parts, key, strict=True)]
        named = (f"{part.name}={text}" for part, text in zip(parts, spelled, strict=True))
        names.append(", ".join(named) if parts[1:] else spelled[0])
    return segments, keys, names


@dataclass(frozen=True)
class Split:
    data: Data
    arm: Array  # by record: 0 for a control, and then each variant from 1
    segment: Array
    keys: list[Key]
    segments: list[str]  # their names; without any, one that is empty

    @classmethod
    def of(cls, data: Data) -> "Split":
        layout = data.layout
        labels = Labels.of(data.columns[layout.treatment or ""])
        numbers = {labels.find(x): k + 1 for k, x in enumerate(data.variants) if labels.has(x)}
        arm = np.array([numbers.get(key, 0) for key in labels.keys])[labels.codes]
        keys: list[Key] = [()]
        segment, names = Categories.one(len(arm)), [""]
        if layout.segment:
            columns = [data.columns[name] for name in layout.segment]
            _check_count(Categories.crossed([Labels.of(column) for column in columns]).count, data)
            segment, keys, names = keys_of(columns)
        _check_count(len(names), data)
        split = cls(data, arm, segment.codes, keys, names)
        split._refuse_empty_arms()
        return split

    @property
    def variants(self) -> tuple[str, ...]:
        return self.data.variants

    @cached_property
    def _rows(self) -> list[list[Array]]:
        """By segment and arm."""
        arms = 1 + len(self.variants)
        cell = self.segment * arms + self.arm
        ends = np.bincount(cell, minlength=arms * len(self.segments)).cumsum()
        rows = np.split(np.argsort(cell, stable=True), ends[:-1])
        return [rows[start : start + arms] for start in range(0, len(rows), arms)]

    def _refuse_empty_arms(self) -> None:
        for name, arms in zip(self.segments, self._rows, strict=True):
            for label, rows in zip([self.data.labels[0], *self.variants], arms, strict=True):
                if not len(rows):
                    what = "controls" if rows is arms[0] else "units in the arm"
                    lead = f"The segment {name!r} has" if name else "There are"
                    advice = " Merge it with another, or leave it out with --where." * bool(name)
                    raise InputError(f"{lead} no {what} ({label!r}) with an outcome.{advice}")

    @cached_property
    def pairs(self) -> list[Records]:
        """For each effect, its treated units and their controls."""
        records = self.data.records
        return [
            records[np.sort(np.append(control, rows))]
            for control, *treated in self._rows
            for rows in treated
        ]

    @cached_property
    def arms(self) -> list[list[Arm]]:
        """By segment, the controls first."""
        count = len(self.variants)
        own = (self.pairs[start : start + count] for start in range(0, len(self.pairs), count))
        return [[pairs[0].arms[0], *(pair.arms[1] for pair in pairs)] for pairs in own]

    @cached_property
    def units(self) -> Array:
        """By segment and arm."""
        return np.array([[arm.units for arm in arms] for arms in self.arms])

    def place(self, effect: int) -> str:
        """One of the effects, for a message."""
        segment, variant = divmod(effect, len(self.variants))
        words = [f"the arm {self.variants[variant]!r}"] * (len(self.variants) > 1)
        words += [f"the segment {self.segments[segment]!r}"] * bool(self.data.layout.segment)
        return " of ".join(words)


def _check_count(segments: int, data: Data) -> None:
    if (count := segments * len(data.variants)) > limits.EFFECTS:
        raise InputError(
            f"There are {len(data.variants):,} treated arms and {segments:,} segments, which makes "
            f"{count:,} effects, past the limit of {limits.EFFECTS}. Check the columns of "
            "--treatment and --segment."
        )
