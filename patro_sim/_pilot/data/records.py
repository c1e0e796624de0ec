"""The rows of a real experiment, as numbers."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from patro_sim._numerics.arrays import Array
from patro_sim._spreadsheets.categories import Categories

ARMS = "control", "treated"


@dataclass(frozen=True)
class Arm:
    units: int  # what was randomised
    size: int  # outcomes, of which a unit may have several
    mean: float
    variance: float  # the sample variance of the outcomes; 0 if there is only one


@dataclass(frozen=True)
class Records:
    """A row is one outcome or, with `size` and `scatter`, the mean of several."""

    rows: Array  # as a spreadsheet would number them
    treated: Array
    outcome: Array
    size: Array | None = None
    scatter: Array | None = None  # the sum of squares about the row's mean
    successes: bool = False  # the summaries are of 0/1 outcomes
    unit: Categories | None = None
    strata: Sequence[Categories] = field(default_factory=list)
    covariates: dict[str, Array | Categories] = field(default_factory=dict)  # NaN if missing

    def __getitem__(self, chosen: Array) -> "Records":
        return Records(
            self.rows[chosen],
            self.treated[chosen],
            self.outcome[chosen],
            None if self.size is None else self.size[chosen],
            None if self.scatter is None else self.scatter[chosen],
            self.successes,
            self.unit and self.unit[chosen],
            [stratum[chosen] for stratum in self.strata],
            {name: values[chosen] for name, values in self.covariates.items()},
        )

    def repeated(self) -> "Records":
        """A row for each outcome, from rows that each stand for several alike."""
        rows = np.arange(len(self.rows)).repeat(self.sizes.astype(np.int64))
        return replace(self, size=None, scatter=None)[rows]

    def without_scatter(self) -> "Records":
        """For a quantity that, unlike the outcome, is the same for all that a row stands for."""
        return self if self.scatter is None else replace(self, scatter=np.zeros(len(self.rows)))

    @property
    def needs_regression(self) -> bool:
        return bool(self.unit or self.strata or self.covariates)

    @property
    def sizes(self) -> Array:
        """The number of outcomes in each row."""
        return np.ones(len(self.rows)) if self.size is None else self.size

    def units_by_row(self, groups: Categories) -> Array:
        """What each row adds to its group's units: a unit counts once in each group it is in."""
        if self.unit is None:
            return self.sizes
        nested = not self.unit.differs(groups.codes).any()
        members = self.unit if nested else Categories.crossed([self.unit, groups])
        return members.is_first.astype(float)

    def units_among(self, chosen: Array) -> int:
        """The number of units that have a row in this mask."""
        if self.unit:
            return int(np.count_nonzero(self.unit.sums(chosen)))
        return int(np.count_nonzero(chosen) if self.size is None else self.size[chosen].sum())

    @cached_property
    def binary(self) -> bool:
        if self.size is not None:
            return self.successes
        return bool(((self.outcome == 0) | (self.outcome == 1)).all())

    @cached_property
    def arms(self) -> tuple[Arm, Arm]:
        """The control arm, then the treated."""
        return self._arm(~self.treated), self._arm(self.treated)

    def _arm(self, chosen: Array) -> Arm:
        values = self.outcome[chosen]
        origin = values[0]  # so that a constant arm has a variance of exactly 0
        values -= origin
        if self.size is None or self.scatter is None:
            size, mean = len(values), values.mean()
            values -= mean
            scatter = values @ values
        else:
            sizes = self.size[chosen]
            size, mean = int(sizes.sum()), np.average(values, weights=sizes)
            scatter = self.scatter[chosen].sum() + sizes @ (values - mean) ** 2
        variance = float(scatter / max(size - 1, 1))
        return Arm(self.units_among(chosen), size, float(origin + mean), variance)
