"""Strata: weights that make each count by its size, and a test of whether their effects differ.

The estimate averages the strata's effects, so real differences between those are not noise.
"""

import numpy as np
from scipy.special import fdtrc

from patro_sim._numerics.arrays import Array
from patro_sim._pilot.data.records import Records
from patro_sim._spreadsheets.categories import Categories

_RARE = 1e-3  # so strict that choosing by the test hardly moves an interval's coverage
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


def arms_within_strata(records: Records, residual: Array) -> Categories | None:
    """The strata split by arm, if an F test of the units' residuals shows their effects to differ.

    A stratum is split only if it has two units in each arm, which leaves each a variance.
    """
    cells, sizes, shares = treated_shares(records)
    fewer = np.round(sizes * np.minimum(shares, 1 - shares))
    split = fewer >= 2
    crossed = len(records.strata) > 1  # then small cells would cost many more coefficients
    if split.sum() < 2 or (crossed and (fewer == 1).any()):
        return None
    arm = Categories("", records.treated * split[cells.codes] * 1)
    groups = Categories.crossed([cells, arm])

    # A one-way analysis of variance, on each unit's mean residual in each group.
    tested = split[cells.codes]
    if records.unit:
        members = Categories.crossed([records.unit, groups])
        residual = members.means(residual, records.sizes)[members.codes]
    units = records.units_by_row(groups) * tested
    means = np.nan_to_num(groups.means(residual, units))[groups.codes]
    within = units @ (residual - means) ** 2
    if records.scatter is not None and not records.unit:
        within += records.scatter @ tested
    centres = np.nan_to_num(cells.means(residual, units))[cells.codes]
    between = units @ (means - centres) ** 2
    df = split.sum() - 1, units.sum() - 2 * split.sum()
    differ = within > 0 and fdtrc(*df, (between / df[0]) / (within / df[1])) < _RARE
    return groups if differ else None
