"""Running sums of scores over datasets."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Protocol

import numba
import numpy as np

from patro_sim._numerics.arrays import Array
from patro_sim._posteriors.effects import ONE, Effects
from patro_sim._regret.scores import ORACLE_GAIN, SHARED, split_regret

# Rows of a table of sums, which has a column for each rule. Terms carry importance weights. The
# gap is to the reference rule and the saving is against PTO; the products serve the delta method.
(
    TYPE_1,
    TYPE_2,
    OPERATIONAL,
    GAP,
    TYPE_1_SQUARED,
    TYPE_2_SQUARED,
    OPERATIONAL_SQUARED,
    GAP_SQUARED,
    REGRET_SQUARED,
    GAP_BY_REFERENCE,
    SAVING_SQUARED,
    SAVING_BY_PTO,
    ROLLOUT,
    ROLLOUT_SQUARED,
    ROLLOUT_BY_WEIGHT,
    WEIGHT,
    WEIGHT_SQUARED,
    REGRET_BIAS,
    GAP_BIAS,
    ROWS,
) = range(20)
PARTS_SQUARED = slice(TYPE_1_SQUARED, OPERATIONAL_SQUARED + 1)

SAMPLE_ROWS = 500
_FIRST_BLOCK = 2**7  # datasets; the first point of the trace
# How many datasets' details are kept, by the start of their name, so that memory stays flat.
_MOST_DETAILS = {"row_": SAMPLE_ROWS, "fit_": None, "effect_": 1000, "_regret": 20_000, "": 4000}


@dataclass(frozen=True)
class Tally:
    """Sums over a run of datasets, and over each of its beginnings that is a power of two long."""

    count: int
    sums: Array
    trace: tuple[tuple[int, Array], ...] = ()
    details: dict[str, Array] = field(default_factory=dict)  # one entry a dataset
    totals: dict[str, Array] = field(default_factory=dict)  # further sums

    def __add__(self, other: "Tally") -> "Tally":
        if not self.count:
            return other
        mark = ((self.count, self.sums),) if self.count.bit_count() == 1 else ()
        details = {
            name: np.concatenate([values, other.details[name]])[: most_details(name)]
            for name, values in self.details.items()
        }
        totals = {name: values + other.totals[name] for name, values in self.totals.items()}
        count, sums = self.count + other.count, self.sums + other.sums
        return Tally(count, sums, self.trace + mark, details, totals)


class Scorer(Protocol):
    """Weighted datasets and decisions to sums of scores. It does not know which rules there are."""

    @property
    def chunk_size(self) -> int: ...

    def chunk(self, index: int, size: int) -> Tally:
        """Sums over the datasets of one chunk, which depend on nothing but its seed."""


def most_details(name: str) -> int | None:
    return next(most for start, most in _MOST_DETAILS.items() if name.startswith(start))


def blocks(size: int, most: int, small_first: bool) -> Iterator[int]:
    """Block sizes. A run's first blocks double, which records how its estimates settle."""
    done = 0
    while done < size:
        count = min(max(done, _FIRST_BLOCK) if small_first else most, most, size - done)
        done += count
        yield count


EMPTY = Tally(0, np.zeros(0))


def add_up(
    values: Array, weight: Array, inside: Array | bool, names: list[str], effects: Effects = ONE
) -> Array:
    """The sums for one batch of scores. Regret counts only `inside` the table."""
    sums = np.zeros((ROWS, len(names)))
    columns = np.ascontiguousarray(values.reshape(len(weight), effects.segments, -1).T)
    shares, others = np.array(effects.shares), (reference_of(names), names.index("pto"))
    _accumulate(columns, shares, weight, weight * inside, *others, sums)
    sums[WEIGHT], sums[WEIGHT_SQUARED] = weight.sum(), np.square(weight).sum()
    return sums


def reference_of(names: list[str]) -> int:
    """The rule that gaps are measured from."""
    return names.index("bayes_true" if "bayes_true" in names else "bayes")


@numba.njit(cache=True, fastmath={"contract", "reassoc"})
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@numba.njit(cache=True, error_model="numpy", fastmath={"contract", "reassoc"})
def _accumulate(
    columns: Array,
    shares: Array,
    weight: Array,
    regret_weight: Array,
    reference: int,
    pto: int,
    sums: Array,
) -> None:
    """Fill `sums` with few arrays in between, since this is the cost of a further dataset.

    `columns` are by score, segment and dataset. A dataset's segments are added before squaring.
    """
    rules, count = sums.shape[1], len(weight)
    regret, own = np.empty((rules, count)), np.empty((4, count))
    for k in range(rules):
        own[:] = 0
        for s, share in enumerate(shares):
            for i in range(count):
                acts = share if columns[SHARED + k, s, i] > 0 else 0.0
                type_1, type_2, operational = split_regret(
                    acts * regret_weight[i],
                    (share - acts) * regret_weight[i],
                    columns[SHARED + rules + k, s, i],
                    columns[SHARED + 2 * rules + k, s, i],
                    columns[ORACLE_GAIN, s, i],
                )
                own[TYPE_1, i] += type_1
                own[TYPE_2, i] += type_2
                own[OPERATIONAL, i] += operational
                own[-1, i] += acts * weight[i]
        for part in TYPE_1, TYPE_2, OPERATIONAL:
            sums[part, k], sums[TYPE_1_SQUARED + part, k] = (
                own[part].sum(),
                _dot(own[part], own[part]),
            )
        regret[k] = own[TYPE_1] + own[TYPE_2] + own[OPERATIONAL]
        sums[ROLLOUT, k], sums[ROLLOUT_SQUARED, k] = own[-1].sum(), _dot(own[-1], own[-1])
        sums[ROLLOUT_BY_WEIGHT, k] = _dot(own[-1], weight)
    for k in range(rules):
        gaps = gaps_squared = squares = gap_cross = savings_squared = saving_cross = 0.0
        for i in range(count):
            gap = regret[k, i] - regret[reference, i]
            saving = regret[pto, i] - regret[k, i]
            gaps += gap
            gaps_squared += gap**2
            squares += regret[k, i] ** 2
            gap_cross += gap * regret[reference, i]
            savings_squared += saving**2
            saving_cross += saving * regret[pto, i]
        sums[GAP, k], sums[GAP_SQUARED, k], sums[REGRET_SQUARED, k] = gaps, gaps_squared, squares
        sums[GAP_BY_REFERENCE, k] = gap_cross
        sums[SAVING_SQUARED, k], sums[SAVING_BY_PTO, k] = savings_squared, saving_cross
