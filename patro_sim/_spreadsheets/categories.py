"""Rows in groups: by unit, stratum, test or value. Whatever groups rows does it with these."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from patro_sim._numerics.arrays import Array
from patro_sim._spreadsheets.columns import Column


@dataclass(frozen=True)
class Categories:
    """A factor: each row's category, coded from 0 with no gaps."""

    name: str
    codes: Array

    @staticmethod
    def one(rows: int) -> "Categories":
        """A single category for all the rows."""
        return Categories("", np.zeros(rows, dtype=np.intp))

    @staticmethod
    def of_numbers(values: Array, name: str = "") -> "Categories":
        """A category for each distinct number, in ascending order."""
        return Categories(name, np.unique(values, return_inverse=True)[1])

    @staticmethod
    def of_cells(column: Column) -> "Categories":
        """A category for each distinct cell, exactly as it is written, unlike `Labels`."""
        encoded = column.values.dictionary_encode(null_encoding="encode")
        return Categories(column.name, encoded.indices.to_numpy())

    @staticmethod
    def crossed(sets: Sequence["Categories"]) -> "Categories":
        """A category for each combination that occurs, of one or more sets."""
        codes = sets[0].codes
        for each in sets[1:]:
            codes = pd.factorize(codes.astype(np.int64) * each.count + each.codes)[0]
        return Categories(" and ".join(each.name for each in sets if each.name), codes)

    def __getitem__(self, chosen: Array) -> "Categories":
        """The chosen rows, recoded so that categories which lost all their rows leave no gap."""
        codes = self.codes[chosen]
        return Categories(self.name, (np.cumsum(np.bincount(codes) > 0) - 1)[codes])

    @cached_property
    def count(self) -> int:
        return int(self.codes.max(initial=-1)) + 1

    @cached_property
    def sizes(self) -> Array:
        """The number of rows in each category."""
        return np.bincount(self.codes)

    @cached_property
    def firsts(self) -> Array:
        """The first row of each category."""
        firsts = np.empty(self.count, dtype=np.intp)
        firsts[self.codes[::-1]] = np.arange(len(self.codes))[::-1]
        return firsts

    @property
    def is_first(self) -> Array:
        """For each row, whether no earlier row is of its category."""
        return ~self.differs(np.arange(len(self.codes)))

    def differs(self, values: Array) -> Array:
        """The rows whose value is not that of their category's first row."""
        return values != values[self.firsts][self.codes]

    def sums(self, values: Array) -> Array:
        return np.bincount(self.codes, values, self.count)

    def means(self, values: Array, weights: Array | float = 1.0) -> Array:
        """Each category's weighted mean of the values that are not NaN; NaN if it has none."""
        known = ~np.isnan(values)
        with np.errstate(invalid="ignore"):
            return self.sums(weights * np.where(known, values, 0)) / self.sums(weights * known)


def identical_rows(columns: Sequence[Column], rows: int, most: float) -> Categories | None:
    """The first `rows` rows, grouped by all their cells; None if there are over `most` groups."""
    groups = Categories.one(rows)
    for column in columns:
        groups = Categories.crossed([groups, Categories.of_cells(column[:rows])])
        if groups.count > most:
            return None
    return groups
