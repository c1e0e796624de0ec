"""The answer that other options or fewer rows would give. Advice is tried before it is given."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from patro_sim._errors import InputError
from patro_sim._numerics.arrays import Array
from patro_sim._pilot.cautions import mistakes
from patro_sim._pilot.cautions.refits import Answer, answer, plain
from patro_sim._pilot.data.layout import Layout, option
from patro_sim._pilot.data.reading import Data, refuse_impossible
from patro_sim._pilot.data.records import Categories, Records
from patro_sim._pilot.observation import Observation, from_records
from patro_sim._scenario.schema import Cell
from patro_sim._tables.outliers import wild_values


@dataclass(frozen=True)
class WhatIf:
    """A pilot as it was read and decided."""

    cell: Cell
    data: Data
    seen: Observation
    usual: Answer

    def following(self, layout: Layout, chosen: Array | None = None) -> str:
        """A sentence, to follow some advice, on what these options give or why they are refused.

        `chosen` picks among the table's rows.
        """
        try:
            layout.check(self.cell, self.seen.sign < 0)
            if (data := self.data.under(layout, chosen)) is None:
                return ""
            refuse_impossible(data, self.cell.traits)
            return f" Then {self._compared(data.records)}."
        except InputError as error:
            return f" That takes another change first: {error}"

    def without_rows(self, dropped: Array) -> str:
        """How the answer would differ without these records; nothing if there would be none."""
        with suppress(InputError):
            return self._compared(self.data.records[~dropped])
        return ""

    def _compared(self, records: Records) -> str:
        other = from_records(self.cell, records, self.seen.sign < 0)
        return (
            f"the estimate would be {plain(other.effect)} (standard error {plain(other.se)}), not "
            f"{plain(self.seen.effect)} ({plain(self.seen.se)}); "
            f"{answer(other).against(self.usual)}"
        )


def wild_rows(data: Data) -> tuple[str, Array]:
    """A sentence that names any wild outcomes and covariates, and which rows have them."""
    records = data.records
    found = []
    is_wild = np.zeros(len(records.rows), dtype=bool)
    for name, values in ({data.layout.measure: records.outcome} | records.covariates).items():
        if isinstance(values, Categories):
            continue
        wild = wild_values(values)
        # A large effect sets a whole arm apart, and is no slip.
        for arm in records.treated, ~records.treated:
            if len(wild) and 2 * np.count_nonzero(arm[wild]) > np.count_nonzero(arm):
                wild = wild[~arm[wild]]
        if len(wild):
            found.append(f"{name!r} is far from all the rest in {data.columns[name].cite(wild)}")
            is_wild[wild] = True
    return ("; ".join(found) + ".") * bool(found), is_wild


def without_wild_rows(pilot: WhatIf, sentence: str, wild: Array) -> str:
    them = "it" if np.count_nonzero(wild) == 1 else "them"
    change = pilot.without_rows(wild)
    kept = f"Check for a slip or a stand-in for missing data: the answer includes {them}."
    return f"{sentence} {kept}" + f" Without {them}, {change}." * bool(change)


def repeated_units(pilot: WhatIf) -> str | None:
    if (name := mistakes.repeating_id(pilot.data)) is None:
        return None
    return (
        f"The values of {name!r} repeat within the arms, but each row was counted as a separate "
        f"unit. If {name!r} is what was randomised, add {option('--unit', name)}."
        + pilot.following(replace(pilot.data.layout, unit=name))
    )
