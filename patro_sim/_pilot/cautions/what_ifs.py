"""The decision that following some advice would give. Advice is tried before it is given."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from patro_sim._pilot.cautions.refits import Answer, answer, plain
from patro_sim._pilot.data.layout import Layout
from patro_sim._pilot.data.reading import Data, refuse_impossible
from patro_sim._pilot.observation import Observation
from patro_sim._scenario.loading import load
from patro_sim._scenario.schema import Cell
from patro_sim._spreadsheets.advice import Advice


@dataclass(frozen=True)
class WhatIf:
    """A pilot as it was read and decided."""

    cell: Cell
    data: Data | None  # None if only an estimate was given
    observe: Callable[[Cell, Any], Observation]  # from a scenario, and data like those
    seen: Observation
    usual: Answer

    def tell(self, advice: Advice | None) -> str | None:
        """The whole warning. It ends with the answer, or with why the change is refused."""
        given = self.data.layout if self.data else Layout()
        return advice.tried(given, self._following) if advice else None

    def _following(self, advice: Advice) -> str | None:
        """None if the advice needs a column that was not read whole."""
        cell, data = self.cell, self.data
        if advice.keys:
            cell = load(cell.describe() | {"rules": {}}, advice.keys).cells[0]
        if data:
            layout = advice.layout or data.layout
            layout.check(cell)
            if (data := data.under(layout, advice.table)) is None:
                return None
            refuse_impossible(data, cell.traits)
        return self._compared(self.observe(cell, data))

    def _compared(self, other: Observation) -> str:
        answers = answer(other).against(self.usual)
        if (other.effect, other.se) == (self.seen.effect, self.seen.se):
            return answers
        return (
            f"the estimate would be {plain(other.effect)} (standard error {plain(other.se)}), not "
            f"{plain(self.seen.effect)} ({plain(self.seen.se)}); {answers}"
        )
