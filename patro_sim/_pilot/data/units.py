"""Units with several rows: those found in both arms, and adding up each one's rows."""

import numpy as np

from patro_sim._errors import InputError
from patro_sim._numerics.arrays import Array
from patro_sim._pilot.data.covariates import groups_in
from patro_sim._pilot.data.layout import Layout
from patro_sim._pilot.data.records import Records
from patro_sim._pilot.remarks import Remarks, counted
from patro_sim._spreadsheets.categories import Categories
from patro_sim._spreadsheets.columns import Column

_FEW_IN_BOTH = 0.05  # of the units: slips of the assignment, such as a user with two devices


class InBothArms(InputError):
    """Many units got both arms, so --unit or --treatment is not what it was taken for."""

    def __init__(self, fault: InputError, advice: str) -> None:
        super().__init__(f"{fault} {advice}")
        self.fault = fault  # for when the file shows something better to advise


def units_of(columns: dict[str, Column], layout: Layout) -> tuple[Categories, Array]:
    """Each row's unit, and the rows in which a part of its name is empty."""
    parts = [groups_in(columns[name]) for name in layout.unit]
    return Categories.crossed(parts), np.logical_or.reduce([part.blank for part in parts])


def in_both_arms(
    column: Column, unit: Categories, treated: Array, named: Array, remarks: Remarks
) -> Array:
    """The rows of the few units that got both arms. Many such units are refused."""
    both = (unit.sums(treated & named) > 0) & (unit.sums(~treated & named) > 0)
    if not both.any():
        return both[unit.codes]
    count = int(both.sum())
    if count <= _FEW_IN_BOTH * unit.count:
        remarks.warn(
            f"Left out: {counted(count, 'unit')} of {unit.name!r} found in both arms, first in "
            f"{column.cite(np.sort(unit.firsts[both]))}. Check how the arms were assigned."
        )
        return both[unit.codes]
    rows = np.flatnonzero(unit.codes == unit.codes[both[unit.codes].argmax()])
    clash = rows[(treated[rows] != treated[rows[0]]).argmax()]
    repeated = np.count_nonzero(unit.sizes > 1)
    # Were the rows randomised singly, half of the units with two rows would be in both arms.
    as_strata = count > repeated / 3
    fault = column.fault(
        clash,
        f"is in both arms: row {column.rows[rows[0]]} has it in the other."
        + f" So are {count - 1:,} more of the {unit.count:,}." * (count > 1),
    )
    raise InBothArms(
        fault,
        "--unit names what was randomised, and each unit has one arm. If it takes two columns to "
        "name a unit, repeat --unit. If some rows date from before the test, add --period and "
        "--start. "
        + (
            "If single rows were randomised within these groups, use --stratum."
            if as_strata
            else "If the arm was recorded wrongly, give every row its unit's assigned arm."
        ),
    )


def refuse_shared_units(unit: Categories, columns: list[Column], used: Array) -> None:
    """Variants and segments are taken to be independent, so no unit may be in two."""
    for column in columns:
        labels = groups_in(column)
        named = used & ~labels.blank
        column[named].refuse(
            unit[named].differs(labels.codes[named]),
            f"differs from an earlier row of the same {unit.name!r}. Each unit must be in one arm "
            "and one segment: give all its rows the same, or pick some with --where.",
        )


def summed(records: Records, columns: dict[str, Column], remarks: Remarks) -> Records:
    """A row for each unit, with the sum of its outcomes."""
    unit = records.unit
    assert unit is not None

    def one_each(term: Categories) -> Categories:
        columns[term.name].refuse(
            unit.differs(term.codes),
            f"differs from an earlier row of the same {unit.name!r}. --sum makes one row of "
            "each unit, so leave this column out.",
        )
        return term[unit.firsts]

    def averaged(name: str, values: Array) -> Array:
        known = ~np.isnan(values)
        means = unit.means(values, records.sizes)
        if not np.allclose(values[known], means[unit.codes[known]], rtol=1e-9, atol=0):
            remarks.notes.append(f"{name!r} varies within units, so each takes its mean.")
        return means

    covariates = {
        name: one_each(term) if isinstance(term, Categories) else averaged(name, term)
        for name, term in records.covariates.items()
    }
    remarks.notes.append(
        f"The {len(records.rows):,} rows are added up into {counted(unit.count, 'unit')}. A unit "
        "that has no row is not counted, so give it a row of 0."
    )
    return Records(
        records.rows[unit.firsts],
        records.treated[unit.firsts],
        unit.sums(records.outcome * records.sizes),
        strata=[one_each(stratum) for stratum in records.strata],
        covariates=covariates,
    )
