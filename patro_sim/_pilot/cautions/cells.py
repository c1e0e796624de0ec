"""Signs that some cells do not mean what they were read as."""

from dataclasses import replace

import numpy as np

from patro_sim._pilot.cautions.clues import VARIANCES
from patro_sim._pilot.data.reading import Data
from patro_sim._pilot.data.units import units_of
from patro_sim._pilot.remarks import counted
from patro_sim._spreadsheets.advice import Advice, on_hidden_rows
from patro_sim._spreadsheets.categories import Categories
from patro_sim._spreadsheets.columns import by_name, selected
from patro_sim._spreadsheets.numbers import to_counts, to_numbers
from patro_sim._spreadsheets.options import Condition, named_as
from patro_sim._spreadsheets.outliers import missing_code, wild_values

_ERRORS = "se sem stderr error err"
_COSTS = "wait waiting delay latency churn defects errors complaints"
_SAVINGS = "no neg negative minus non not saved saving savings avoided reduction drop free log"


def wild_rows(data: Data) -> Advice | None:
    """Outcomes and covariates that are far from all the rest."""
    records, layout = data.records, data.layout
    found = []
    is_wild = np.zeros(len(records.rows), dtype=bool)
    for name, values in ({layout.measure: records.outcome} | records.covariates).items():
        if isinstance(values, Categories):
            continue
        wild = wild_values(values)
        # A large effect sets a whole arm apart, and is no slip.
        if len(wild):
            arm = data.cells.codes[wild]
            wild = wild[2 * np.bincount(arm)[arm] <= data.cells.sizes[arm]]
        if len(wild):
            found.append(f"{name!r} is far from all the rest in {data.columns[name].cite(wild)}")
            is_wild[wild] = True
    if not found:
        return None
    dropped = np.isin(data.table[0].rows, records.rows[is_wild])
    if layout.sum:  # the whole of a unit whose total is wild
        unit, _ = units_of(by_name(data.table, layout.unit), layout)
        dropped = (unit.sums(dropped) > 0)[unit.codes]
    them = "it" if np.count_nonzero(is_wild) == 1 else "them"
    sign = f"{'; '.join(found)}. The answer includes {them}."
    condition = "If that is a slip, or a stand-in for missing data"
    return Advice(sign, condition, edit=f"remove {them}", table=selected(data.table, ~dropped))


def code_for_missing(data: Data) -> Advice | None:
    """A value such as −99, which lies apart from the other outcomes."""
    layout = data.layout
    if layout.outcome is None:
        return None
    column, values = data.columns[layout.outcome], data.records.outcome
    if layout.sum or layout.period or layout.transform:  # the records no longer show the cells
        column = by_name(data.table, layout.names)[layout.outcome]
        values = to_numbers(column, layout.decimal)
    if (code := missing_code(values)) is None:
        return None
    sign = (
        f"{column.name!r} is {code:g} in {column.cite(np.flatnonzero(values == code))}, apart from "
        "all its other values."
    )
    condition = Condition(column.name, "!=", f"{code:.0f}")
    return Advice(
        sign, "If that is a code for missing", replace(layout, where=(*layout.where, condition))
    )


def other_spread(data: Data) -> Advice | None:
    """The column given as --sd is named as a standard error, or as a variance."""
    layout = data.layout
    if layout.sd is None or layout.n is None:
        return None
    columns = by_name(data.table, layout.names)
    given = to_numbers(columns[layout.sd], layout.decimal)
    if named_as(layout.sd, _ERRORS):
        what, edit = "a standard error", f"multiply it by the square root of {layout.n!r}"
        sd = given * np.sqrt(to_counts(columns[layout.n], layout.decimal))
    elif named_as(layout.sd, VARIANCES):
        what, edit, sd = "a variance", "take its square root", np.sqrt(np.abs(given))
    else:
        return None
    sign = f"{layout.sd!r} is named as {what}, but --sd takes the sd of single outcomes."
    table = [each.holding(sd) if each.name == layout.sd else each for each in data.table]
    return Advice(sign, "If it is one", edit=edit, table=table)


def hidden_rows(data: Data) -> Advice | None:
    """Rows that were used, although a spreadsheet's filter hides them."""
    return on_hidden_rows(
        data.columns[data.layout.treatment or ""],
        data.table,
        lambda n: f"The sheet hides {counted(n, 'row')}, as a filter does, and they were used.",
    )


def lower_is_better(data: Data) -> Advice | None:
    layout = data.layout
    if layout.lower_is_better or layout.transform == "neg-log":
        return None
    if not named_as(layout.measure, _COSTS) or named_as(layout.measure, _SAVINGS):
        return None
    sign = f"A higher {layout.measure!r} counts as better."
    return Advice(sign, "If not", replace(layout, lower_is_better=True))
