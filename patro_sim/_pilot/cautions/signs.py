"""Which signs are looked for in a file, and which of them are told."""

from contextlib import suppress
from dataclasses import replace

from patro_sim._errors import InputError
from patro_sim._pilot.cautions import (
    cells,
    duplicates,
    imbalance,
    rows_as_units,
    rows_of_many,
    scales,
)
from patro_sim._pilot.cautions.clues import Clues
from patro_sim._pilot.cautions.rows_in_time import earlier_rows, running_totals
from patro_sim._pilot.data.layout import Layout
from patro_sim._pilot.data.reading import Data, interpret
from patro_sim._pilot.data.units import InBothArms
from patro_sim._pilot.remarks import Remarks
from patro_sim._scenario.schema import Cell
from patro_sim._spreadsheets.advice import Advice
from patro_sim._spreadsheets.columns import Column

# Each takes the rows to be what those before it found no fault with, so only the first is told.
_OF_ROWS = (
    rows_of_many.frequencies,
    rows_of_many.summaries,
    running_totals,
    duplicates.duplicated_rows,
    earlier_rows,
    rows_as_units.unnamed_unit,
    rows_as_units.restarting_labels,
    rows_as_units.clustered_summaries,
    rows_as_units.short_units,
)
_UNDER_OWN_MODEL = rows_of_many.summaries, duplicates.duplicated_rows, rows_as_units.unnamed_unit


def about_rows(cell: Cell, data: Data) -> Advice | None:
    """The first sign that a row is not what the options take it for."""
    clues = Clues(data)
    signs = _OF_ROWS if cell.traits.has_shortcut else _UNDER_OWN_MODEL
    return next(filter(None, (sign(clues) for sign in signs)), None)


def about_balance(data: Data) -> list[Advice]:
    """These tests take the units to be the right ones."""
    signs = imbalance.moved_covariates, imbalance.unnamed_stratum, imbalance.rows_per_unit
    return list(filter(None, (sign(data) for sign in signs)))


def about_cells(data: Data) -> Advice | None:
    return cells.wild_rows(data) or cells.code_for_missing(data) or cells.other_spread(data)


def about_scale(cell: Cell, data: Data | None) -> Advice | None:
    if not cell.traits.has_shortcut:  # a user's model gives the effect its scale
        return None
    return (data and scales.raw_outcomes(cell, data)) or scales.other_scale(cell, data)


def advice_on(error: InBothArms, table: list[Column], layout: Layout, events: bool) -> str:
    """The refusal, with what the table shows when it is read with no --unit."""
    by_row = replace(layout, unit=(), sum=False, period=None, start=None)
    with suppress(InputError):
        clues = Clues(interpret(table, by_row, Remarks(), events))
        advice = None if layout.period else earlier_rows(clues)
        if advice := advice or rows_as_units.unnamed_unit(clues):
            return f"{error.fault} {advice.text(layout)}"
    return str(error)
