"""One dataset given as an array, whose first axis is the units, in the order of `treated`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from patro_sim._errors import InputError
from patro_sim._numerics.arrays import Array
from patro_sim._pilot.data.layout import Layout
from patro_sim._scenario.schema import Cell

if TYPE_CHECKING:
    import pandas as pd

_FAULT = "observed: must be an array of numbers, whose first axis is the units."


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


def as_table(cell: Cell, observed: Any, lower_is_better: bool) -> tuple[pd.DataFrame, Layout]:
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
    return table, Layout(treatment="treated", outcome="observed", lower_is_better=lower_is_better)


def order_of_assignment(treated: Array, arms: Array, experiment: str) -> Array:
    """The order of a table's units in which their `arms` are the experiment's `treated`.

    Units are sorted by arm if the experiment lists one arm and then the other. Where it mixes
    them, as a switchback does, the order has a meaning, and the table must be in it already.
    """
    wanted = np.reshape(np.asarray(treated) > 0, (len(treated), -1)).any(axis=1)
    order = np.arange(len(arms))
    if np.count_nonzero(np.diff(wanted)) == 1:
        order = np.argsort(arms != wanted[0], stable=True)
    if not np.array_equal(arms[order], wanted):
        shown = [np.array2string(each.astype(int), threshold=30) for each in (wanted, arms)]
        raise InputError(
            f"Under {experiment} `treated` is {shown[0]}, but the table's units have {shown[1]}. "
            "Put the rows in the experiment's order, or set its keys to the design that was run."
        )
    return order
