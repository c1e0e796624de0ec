"""What the size of a test is chosen for, checked before any work."""

from dataclasses import dataclass

import numpy as np

from patro_sim import _limits as limits
from patro_sim._errors import InputError, brief
from patro_sim._payoffs.base import LARGEST
from patro_sim._scenario.schema import Cell


@dataclass(frozen=True)
class Sizing:
    population: int
    unit_cost: float
    # The test's share of the payoff's horizon, if tested units remain. Otherwise they are used up.
    test_length: float | None
    least: int  # the smallest test

    @classmethod
    def of(
        cls, cell: Cell, population: int, unit_cost: float, test_length: float | None
    ) -> "Sizing":
        gamma, least_treated = cell.experiment.gamma, cell.traits.least_treated
        if cell.analysis is not None:
            least_treated = max(least_treated, cell.analysis._traits().least_treated)
        least = int(np.ceil(max(1 + gamma, least_treated * (1 + gamma) / gamma) - 1e-9))
        if cell.several:  # a unit in each arm, or two where the noise must be estimated
            control = max(1, least_treated / gamma)
            least = int(np.ceil(cell.segment_count * control * (1 + cell.variant_count * gamma)))
        whole = isinstance(population, int | float | np.integer) and float(population).is_integer()
        if not whole or not least + 2 <= population <= limits.UNITS:
            raise InputError(
                f"population: must be a whole number from {least + 2:,} to {limits.UNITS:,}, "
                f"not {brief(population)}."
            )
        if not (isinstance(unit_cost, int | float | np.number) and 0 <= unit_cost < LARGEST):
            raise InputError(
                f"unit_cost: must be a finite number, at least 0, not {brief(unit_cost)}."
            )
        is_share = isinstance(test_length, int | float | np.number) and 0 <= test_length <= 1
        if test_length is not None and not is_share:
            raise InputError(
                "test_length: must be a share of the payoff's horizon, from 0 to 1, not "
                f"{brief(test_length)}. Four weeks of a year are 0.077."
            )
        return cls(int(population), unit_cost, test_length, least)
