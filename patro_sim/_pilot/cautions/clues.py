"""What the columns that play no part, or a lesser one, may really be."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow.compute as pc

from patro_sim._errors import InputError
from patro_sim._numerics.arrays import Array
from patro_sim._pilot.data.reading import Data
from patro_sim._pilot.data.records import Records
from patro_sim._spreadsheets.categories import Categories
from patro_sim._spreadsheets.columns import Column
from patro_sim._spreadsheets.labels import Labels
from patro_sim._spreadsheets.order import Order, times_among

IDS = "id uid uuid key code user customer visitor account store shop site branch unit cluster"
VARIANCES = "variance var"
REPEATED = 0.05  # of the rows; fewer repeats hardly change the standard error


@dataclass(frozen=True)
class Clues:
    """Of a very long table only the first rows have every column, so only those are here."""

    as_decided: Data

    @cached_property
    def data(self) -> Data:
        """With the rows that --sum added up, since they show the layout."""
        given = self.as_decided
        by_row = given.layout.sum and given.under(replace(given.layout, sum=False, transform=None))
        return replace(by_row, layout=given.layout) if by_row else given

    @cached_property
    def records(self) -> Records:
        records = self.data.records
        rows = min((len(column.rows) for column in self.data.others), default=len(records.rows))
        return records if rows in (0, len(records.rows)) else records[np.arange(rows)]

    @property
    def cells(self) -> Categories:
        return Categories("", self.data.cells.codes[: len(self.records.rows)])

    @property
    def share_seen(self) -> float:
        return len(self.records.rows) / len(self.data.records.rows)

    @cached_property
    def unused(self) -> list[Column]:
        return [column for column in self.data.others if column.name and len(column.rows)]

    @cached_property
    def strata(self) -> list[Column]:
        rows = len(self.records.rows)
        return [self.data.columns[name][:rows] for name in self.data.layout.stratum]

    @cached_property
    def times(self) -> list[Order]:
        return times_among([*self.unused, *self.strata], self.data.layout.decimal)

    @cached_property
    def groupings(self) -> list[tuple[Categories, Array]]:
        """The columns whose values repeat, each with the rows in which it is not empty."""
        found = [(each, np.ones(len(each.codes), dtype=bool)) for each in self.records.strata]
        for column in self.unused:
            repeats = len(column.rows) - len(pc.unique(column.values))
            if repeats > REPEATED * self.share_seen * len(column.rows):
                with suppress(InputError):
                    labels = Labels.of(column)
                    found += [(labels, ~labels.blank)] if labels.count > 1 else []
        return found

    def is_time(self, name: str) -> bool:
        return any(time.column.name == name for time in self.times)
