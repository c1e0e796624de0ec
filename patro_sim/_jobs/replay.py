"""Saved sums that came from a user's code count only once that code has reproduced them.

Nothing about a function's text shows what it will return. So a resumed cell is prepared again and
scored from its first dataset, and the new sums are set against the saved ones wherever both have
a mark. Only if the code also shows no sign of change may the run then skip ahead.
"""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np

from patro_sim._jobs.records import Record
from patro_sim._numerics.arrays import Array
from patro_sim._regret.tally import Tally

_CHUNKS_REPLAYED = 16  # over all the cells of a run, and at least one of each
_ROUNDING = 1e-10  # of the largest sum of its kind: another processor may round otherwise


class NotReproduced(Exception):
    """The same datasets now give other sums, or the rules other keys."""


@dataclass(frozen=True)
class Replay:
    """The saved sums of one cell, until new ones have confirmed or passed them."""

    record: Record
    whole: Tally
    final: Tally
    may_skip: bool  # whether the code, and the files that it read, show no sign of change
    cells: int

    @property
    def count(self) -> int:
        return max(self.whole.count, self.final.count)

    def confirm_tuning(self, new: Record) -> None:
        """A rule that is tuned anew can undo an edit, and give the same sums with other keys."""
        if _parameters(new) != _parameters(self.record):
            raise NotReproduced

    def confirmed(self, new: Tally) -> int:
        """The most datasets on which the new sums are seen to be the saved ones."""
        saved = _marks(self.final) | _marks(self.whole)
        shared = {count: sums for count, sums in _marks(new).items() if count in saved}
        for count, sums in shared.items():
            scale = np.abs(saved[count]).max(axis=-1, keepdims=True)
            if (np.abs(sums - saved[count]) > _ROUNDING * scale).any():
                raise NotReproduced
        return max(shared, default=0)

    def lets_skip(self, confirmed: int, chunk_size: int) -> bool:
        return self.may_skip and confirmed >= chunk_size * max(_CHUNKS_REPLAYED // self.cells, 1)


def _parameters(record: Record) -> list[Any]:
    """Each rule's tuned keys, to six digits."""
    texts = record["parameters"].tolist()
    return [json.loads(text, parse_float=lambda value: f"{float(value):.6g}") for text in texts]


def _marks(tally: Tally) -> dict[int, Array]:
    """Sums by the number of datasets: at each power of two, and at the end."""
    return {count: sums for count, sums in (*tally.trace, (tally.count, tally.sums)) if count}
