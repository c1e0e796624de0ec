"""Strata whose effects differ. The estimate averages them, so their differences are not noise."""

import numpy as np
from scipy.special import fdtrc

from patro_sim._numerics.arrays import Array
from patro_sim._pilot.data.records import Categories, Records
from patro_sim._pilot.estimation.weights import treated_shares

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
    rows = len(residual)
    arm = Categories("", records.treated * split[cells.codes] * 1)
    groups = Categories.crossed([cells, arm], rows)

    # A one-way analysis of variance, on each unit's mean residual in each group.
    tested = split[cells.codes]
    if records.unit:
        members = Categories.crossed([records.unit, groups], rows)
        by_member = members.sums(records.sizes * residual) / members.sums(records.sizes)
        residual = by_member[members.codes]
    units = records.units_by_row(groups) * tested
    means = (groups.sums(units * residual) / np.maximum(groups.sums(units), 1))[groups.codes]
    within = units @ (residual - means) ** 2
    if records.scatter is not None and not records.unit:
        within += records.scatter @ tested
    centres = (cells.sums(units * residual) / np.maximum(cells.sums(units), 1))[cells.codes]
    between = units @ (means - centres) ** 2
    df = split.sum() - 1, units.sum() - 2 * split.sum()
    differ = within > 0 and fdtrc(*df, (between / df[0]) / (within / df[1])) < _RARE
    return groups if differ else None
