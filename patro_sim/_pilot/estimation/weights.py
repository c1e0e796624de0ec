"""Weights that make each stratum count by its size."""

import numpy as np

from patro_sim._numerics.arrays import Array
from patro_sim._pilot.data.records import Records
from patro_sim._tables.categories import Categories

_LEFT_OVER = 0.1  # of the units: the most that the one stratum with a unit left over may hold


def treated_shares(records: Records) -> tuple[Categories, Array, Array]:
    """The cells that the strata form together, and each one's units and treated share."""
    cells = Categories.crossed(records.strata or [Categories.one(len(records.rows))])
    units = records.units_by_row(cells)
    sizes = cells.sums(units)
    return cells, sizes, cells.sums(units * records.treated) / sizes


def stratum_weights(records: Records) -> Array | None:
    """p̄/p for treated rows and (1 − p̄)/(1 − p) for controls; None where all shares p are alike.

    Plain least squares would weigh a stratum of n units by n·p·(1 − p), and not by n. Strata of
    one arm compare nothing, and keep a weight of 1.
    """
    if not records.strata:
        return None
    cells, sizes, shares = treated_shares(records)
    compares = (shares > 0) & (shares < 1)
    if not compares.any() or _alike(sizes[compares], shares[compares]):
        return None
    overall = np.average(shares[compares], weights=sizes[compares])
    share = np.where(compares, shares, overall)[cells.codes]
    return np.where(records.treated, overall / share, (1 - overall) / (1 - share))


def _alike(sizes: Array, shares: Array) -> bool:
    """Whether the shares are equal, but for one left-over unit: a triple among pairs, say."""
    usual = np.median(shares)
    odd = ~np.isclose(shares, usual, rtol=1e-12, atol=0)
    left_over = np.abs(shares[odd] - usual) * sizes[odd] < 1
    return bool(odd.sum() <= 1 and left_over.all() and sizes[odd].sum() < _LEFT_OVER * sizes.sum())
