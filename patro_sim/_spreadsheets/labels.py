"""Columns of labels: picking rows by value, and telling the arms apart."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from patro_sim._errors import InputError, brief, choices
from patro_sim._numerics.arrays import Array
from patro_sim._spreadsheets.categories import Categories
from patro_sim._spreadsheets.columns import Column, fold, matches

_CONTROL = {"0", "false", "no", "control", "ctrl", "untreated", "holdout"}
_TREATED = {"1", "true", "yes", "treatment", "treated", "treat", "test", "variant"}
_SCIENTIFIC = r"^\s*-?\d([.,]\d+)?[eE]\+\d\d?\s*$"
_NEEDS_FOLDING = r"[^!-~]|[.,]0+$|[eE]\+"  # beyond lower case


def _key(label: object) -> str:
    """1, 1.0, 1e+0 and " 1 " are one label. "None" and "NA" are labels like any other."""
    text = fold(label)
    if re.match(_SCIENTIFIC, text):
        text = f"{Decimal(text.replace(',', '.')):f}"
    return re.sub(r"^(-?\d+)[.,]0+$", r"\1", text)


@dataclass(frozen=True)
class Labels(Categories):
    """A column as categories. Spellings of one label share a code, and so do the empty cells."""

    _keys: pa.Array  # by code: the label, folded
    _texts: pa.Array  # by code: the label as it is first written

    @classmethod
    def of(cls, column: Column) -> "Labels":
        encoded = column.values.dictionary_encode(null_encoding="encode")
        codes = encoded.indices.to_numpy()
        texts = pc.fill_null(encoded.dictionary.cast(pa.large_string()), "")
        _refuse_rounded_ids(column, texts, codes)
        odd = matches(texts, _NEEDS_FOLDING)
        folded = pa.array(map(_key, texts.filter(odd).to_pylist()), texts.type)
        keys = pc.replace_with_mask(pc.ascii_lower(texts), odd, folded)
        if not keys.equals(texts) or encoded.dictionary.null_count:
            merged = keys.dictionary_encode()
            if len(merged.dictionary) < len(keys):
                recoded = merged.indices.to_numpy()
                first = np.unique(recoded, return_index=True)[1]
                codes, keys, texts = recoded[codes], merged.dictionary, texts.take(first)
        return cls(column.name, codes.astype(np.intp), keys, texts)

    @cached_property
    def keys(self) -> list[str]:
        """The folded label of each code; "" for an empty cell."""
        return self._keys.to_pylist()

    @cached_property
    def spellings(self) -> dict[str, str]:
        """How each label but the empty one is first written, by key."""
        pairs = sorted(zip(self.keys, self._texts.to_pylist(), strict=True))
        return {key: text.strip() for key, text in pairs if key}

    def rows(self, key: str) -> Array:
        return self.codes == pc.index(self._keys, key).as_py()

    @property
    def blank(self) -> Array:
        """The rows whose cell is empty."""
        return self.rows("")

    def has(self, label: object) -> bool:
        return _key(label) in self.spellings

    def find(self, label: object) -> str:
        if not self.has(label):
            known = choices(label, [text[:40] for text in self.spellings.values()], "Its values")
            raise InputError(f"No row has {brief(label)} in column {self.name!r}. {known}")
        return _key(label)

    def arms(self, control: object, treated: Sequence[object]) -> tuple[str, list[str]]:
        """The control label and the treated ones: as given, or by convention. Never by row order.

        With only the control given, all the others are treated, in the order of the rows.
        """
        keys = [key for key in self.keys if key]
        first = None if control is None else self.find(control)
        others = list(dict.fromkeys(map(self.find, treated)))
        if len(keys) < 2:
            only = (
                f"only the label {next(iter(self.spellings.values()))!r}" if keys else "no labels"
            )
            raise InputError(f"An arm is empty: column {self.name!r} has {only}.")
        rest = {*keys} - {*others}
        if first is None and others and len(rest) == 1:
            (first,) = rest
        elif first is None and len(keys) == 2 and not others and rest & _TREATED:
            first = min(rest & _CONTROL, default=None)
        if first is None:
            known = choices("", [repr(text[:40]) for text in self.spellings.values()], "Its labels")
            raise InputError(
                f"Cannot tell which arms to compare in column {self.name!r}. {known} "
                "Name them with --control and --treated; or only --control, to choose among the "
                "others."
            )
        if first in others:
            raise InputError("--control and --treated name the same label.")
        return first, others or [key for key in keys if key != first]


def groups_of(columns: Sequence[Column]) -> Categories:
    """A category for each combination of these columns' labels."""
    return Categories.crossed([Labels.of(column) for column in columns])


def _refuse_rounded_ids(column: Column, texts: pa.Array, codes: Array) -> None:
    """An id that was rounded, as to 1.23457E+15, and repeats may stand for several."""
    scientific = np.flatnonzero(matches(texts, _SCIENTIFIC))
    if not len(scientific):
        return
    numbers = [Decimal(text.replace(",", ".")) for text in texts.take(scientific).to_pylist()]
    digits = max(len(number.as_tuple().digits) for number in numbers)
    if pa.types.is_floating(column.values.type) or column.exact is not None:
        exact_below = 2**24 if pa.types.is_float32(column.values.type) else 2**53
    else:  # round numbers such as 1e+06 or 2.5e+07 are short because they are round
        exact_below = min(2**53, 10 ** (digits if digits > 3 else 11))
    repeats = np.bincount(codes)[scientific] > 1
    rounded = scientific[repeats & [abs(number) >= exact_below for number in numbers]]
    column.refuse(
        np.isin(codes, rounded),
        "has lost its last digits to scientific notation, so different ids may have become "
        "one. Export the column again, as text.",
    )
