"""Rows in time: those from before the test, and the last ones of running totals."""

import numpy as np
import pyarrow as pa

from patro_sim._errors import InputError
from patro_sim._numerics.arrays import Array
from patro_sim._pilot.data.layout import TRANSFORMS, Layout
from patro_sim._pilot.data.outcomes import read_outcomes
from patro_sim._pilot.data.units import units_of
from patro_sim._pilot.remarks import Remarks, counted
from patro_sim._spreadsheets.columns import Column, filled
from patro_sim._spreadsheets.labels import Labels, groups_of
from patro_sim._spreadsheets.numbers import to_logs
from patro_sim._spreadsheets.order import Order
from patro_sim._spreadsheets.picking import last_rows, ordered


def latest_rows(columns: dict[str, Column], layout: Layout, remarks: Remarks) -> Array:
    """The last filled row of each arm; or of each of its strata and units, if there are any."""
    order = ordered(columns[layout.latest or ""], layout.decimal, "--latest")
    names = layout.treatment or "", *layout.unit, *layout.stratum, *layout.segment
    groups = groups_of([columns[name] for name in names])
    last = last_rows(groups, order, filled([columns[layout.measure]]))
    ends = [order.spelled(place) for place in np.unique(order.places[last])]
    if len(ends) > 1:
        remarks.warn(
            f"The running totals do not all end together: their last {layout.latest!r} runs from "
            f"{ends[0]} to {ends[-1]}. To compare like with like, cut them short with --where."
        )
    return last


def before_and_during(
    columns: dict[str, Column], layout: Layout, remarks: Remarks
) -> tuple[Array, Array]:
    """The rows from before the test, and those of the test. A row with no period is neither."""
    column = columns[layout.period or ""]
    if order := Order.of(column, layout.decimal):
        past = order.past(layout.start, "--start")
        before, during = past < 0, past >= 0
        span = " to ".join(
            order.spelled(end(order.places)) for end in (np.fmin.reduce, np.fmax.reduce)
        )
    else:
        labels = Labels.of(column)
        during = labels.rows(labels.find(layout.start))
        before = ~during & ~labels.blank
        span = ", ".join(list(labels.spellings.values())[:5])
        if len(labels.spellings) > 2:
            remarks.warn(
                f"Every label of {column.name!r} but {layout.start!r} was taken as before the "
                "test. If some come after it, leave them out with --where."
            )
    for rows, when in (before, "before"), (during, "from"):
        if not rows.any():
            raise InputError(
                f"--start: no row dates {when} {layout.start}. Column {column.name!r} has {span}."
            )
    if neither := int(np.count_nonzero(~before & ~during)):
        remarks.warn(f"Left out: {counted(neither, 'row')} in which {column.name!r} is missing.")
    return before, during


def earlier_means(
    columns: dict[str, Column], layout: Layout, before: Array, events: bool
) -> Column:
    """For each row, its unit's mean outcome over the rows `before`; missing if it has none."""
    column = columns[layout.measure]
    unit, _ = units_of(columns, layout)
    outcome, size, _ = read_outcomes(columns, layout, events)
    weight = 1.0 if size is None else size
    outcome = np.where(before & (weight > 0), outcome, np.nan)
    sign = TRANSFORMS.get(layout.transform or "")
    if sign and not layout.sum:
        outcome = sign * to_logs(column, outcome)
    means = unit.means(outcome, weight)
    if sign and layout.sum:  # as for the test's rows, the log is of the whole
        means = sign * np.log(np.where(means > 0, means, np.nan))
    return Column(layout.earlier_measure, pa.array(means[unit.codes]), column.rows)
