"""Rows that were copied, as by a join or a second paste, told from rows that agree by chance."""

import numpy as np
from scipy.special import pdtr

from patro_sim._numerics.arrays import Array
from patro_sim._pilot.cautions.clues import Clues
from patro_sim._pilot.data.reading import Data
from patro_sim._pilot.remarks import counted
from patro_sim._spreadsheets.advice import Advice
from patro_sim._spreadsheets.categories import Categories, identical_rows
from patro_sim._spreadsheets.columns import selected

_RARE = 1e-3
_MATTERS = 0.05  # of the rows; fewer copies hardly change the standard error
_FEWEST_DISTINCT = 20  # rows of an arm; fewer could all occur an even number of times by chance
_COMMON = 0.02  # of the rows: a value shared by more, such as 0, tells no rows apart
_MOST_COPIES = 4


def duplicated_rows(clues: Clues) -> Advice | None:
    data = clues.as_decided
    # Within a unit copies change little, and a table of frequencies may well list a group twice.
    if data.records.unit or data.layout.frequency:
        return None
    rows = data.table[0].rows
    if any(len(column.rows) < len(rows) for column in data.table):
        return None  # what was not read may tell the rows apart
    alike = identical_rows(data.table, len(rows), most=(1 - _MATTERS) * len(rows))
    if alike is None or not _are_copies(data, alike):
        return None
    copy = ~alike.is_first
    first = int(copy.argmax())
    sign = (
        f"The file has {counted(int(copy.sum()), 'row')} that repeat an earlier row in every "
        f"column, too regularly for chance: row {rows[first]} repeats row "
        f"{rows[alike.firsts[alike.codes[first]]]}, for one. Each was counted as new data."
    )
    return Advice(sign, "If they are copies", edit="remove them", table=selected(data.table, ~copy))


def _are_copies(data: Data, alike: Categories) -> bool:
    arms = Categories.of_cells(data.table[0]).codes[alike.firsts]  # of each distinct row
    fewest = 1 if data.layout.n else _FEWEST_DISTINCT
    for code in np.unique(arms):
        within = alike.sizes[arms == code]
        if len(within) >= fewest and np.gcd.reduce(within) > 1:
            return True
    if data.layout.sum or data.layout.n:  # a unit may well buy the same thing twice
        return False
    records = data.records
    measured = [each for each in records.covariates.values() if not isinstance(each, Categories)]
    telling = np.any([_uncommon(values) for values in (records.outcome, *measured)], axis=0)
    places = np.searchsorted(data.table[0].rows, records.rows[telling])
    return _too_few_triples(np.bincount(alike.codes[places]))


def _uncommon(values: Array) -> Array:
    distinct = Categories.of_numbers(values)
    return distinct.sizes[distinct.codes] <= max(_COMMON * len(values), _MOST_COPIES)


def _too_few_triples(times: Array) -> bool:
    """Whether rows occur k times far too often, beside those that occur once more or less.

    Let f(k) be the number of distinct rows that occur k times. For independent rows from any
    distribution, Cauchy and Schwarz give E f(k + 1) ≥ k/(k + 1)·E f(k)²/E f(k − 1).
    """
    f = np.bincount(times, minlength=_MOST_COPIES + 2)
    for k in range(2, _MOST_COPIES + 1):
        # Each count is moved two standard errors the way that lowers the bound.
        these = max(f[k] - 2 * np.sqrt(f[k]), 0)
        fewer = (np.sqrt(f[k - 1]) + 1) ** 2 + 2
        least = k / (k + 1) * these**2 / fewer
        if (k - 1) * f[k] > _MATTERS * times.sum() and pdtr(2 * f[k + 1], least) < _RARE:
            return True
    return False
