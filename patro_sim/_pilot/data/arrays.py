"""One dataset given as an array, whose first axis is the units, controls first."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from patro_sim._errors import InputError
from patro_sim._pilot.data.layout import Layout
from patro_sim._scenario.schema import Cell

if TYPE_CHECKING:
    import pandas as pd

_FAULT = "observed: must be an array of numbers, whose first axis is the units, controls first."


def units_in(observed: Any) -> int:
    """The length of the first axis; of the first array, if there are several."""
    several = isinstance(observed, tuple) and observed and hasattr(observed[0], "__len__")
    first = observed[0] if several else observed
    try:
        units = len(first)
    except TypeError:
        units = 0
    if isinstance(first, str) or units < 2:
        raise InputError(_FAULT)
    return units


def as_table(cell: Cell, observed: Any) -> tuple[pd.DataFrame, Layout]:
    """For an experiment with one outcome a unit, the table that says the same."""
    import pandas as pd  # late: it is slow to import

    try:
        outcomes = np.ma.filled(np.ma.asarray(observed, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(_FAULT) from error
    units = cell.experiment.n or units_in(outcomes)
    if outcomes.shape != (units,):
        raise InputError(
            f"observed has the shape {outcomes.shape}, but under {cell.traits.stated} it is one "
            f"number for each of the n = {units:,} units, controls first."
        )
    table = pd.DataFrame({"treated": np.repeat([0, 1], cell.arms(units)), "observed": outcomes})
    return table, Layout(treatment="treated", outcome="observed")
