"""Strata whose effects differ. The estimate averages them, so their differences are not noise."""

import numpy as np
from scipy.special import fdtrc

from patro_sim._numerics.arrays import Array
from patro_sim._pilot.data.records import Records
from patro_sim._pilot.estimation.weights import treated_shares
from patro_sim._tables.categories import Categories

_RARE = 1e-3  # so strict that choosing by the test hardly moves an interval's coverage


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
