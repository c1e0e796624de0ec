"""Signs that an archive's rows are not separate tests, or that its effects are ratios."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import combinations

import numpy as np
import pyarrow.compute as pc
from scipy.special import bdtrc, pdtrc

from patro_sim._archive.maximising import FittedPrior, fit_families
from patro_sim._archive.reading import Archive, interpret
from patro_sim._errors import InputError
from patro_sim._spreadsheets.advice import Advice, on_hidden_rows
from patro_sim._spreadsheets.categories import Categories
from patro_sim._spreadsheets.columns import Column, selected
from patro_sim._spreadsheets.labels import groups_of
from patro_sim._spreadsheets.numbers import to_numbers, without_percent
from patro_sim._spreadsheets.options import named_as
from patro_sim._spreadsheets.order import times_among
from patro_sim._spreadsheets.picking import steps_within

_TESTS = "test experiment exp trial study id key name variant arm"
_RATIOS = "ratio or rr hr irr"
_RARE = 1e-3
_MATTERS = 0.05  # of the rows; fewer repeats hardly change a fit
_BEYOND_CHANCE = 3  # times the pairs of rows that would agree anyway
_FALLING = 0.8  # of the steps of a running total's standard error
_MOST_PAIRED = 8  # columns, of which every pair is tried as the name of a test
_NEAR_ONE = 0.8, 1.25  # for the median of ratios


def warnings_about(archive: Archive, fits: list[FittedPrior]) -> list[str]:
    """Each sign, with the fit that following its advice gives."""

    def following(advice: Advice) -> str:
        other = interpret(advice.table or archive.table, advice.layout or archive.layout)
        return _compared(other, fits)

    of_rows = _running_totals(archive) or _repeats(archive) or _shared_controls(archive)
    of_hidden = on_hidden_rows(
        archive.cells[0],
        archive.table,
        lambda n: f"The sheet hides {n:,} of the rows that were used, as a filter does.",
    )
    signs = of_rows, _ratios(archive), of_hidden
    return [advice.tried(archive.layout, following) for advice in signs if advice]


def _compared(other: Archive, fits: list[FittedPrior]) -> str:
    refitted = fit_families(other.curves)
    new, old = (next(fit for fit in each if fit.family == "Normal") for each in (refitted, fits))
    best = f"; the best would be {refitted[0]}" * (refitted[0] is not new)
    return f"the normal fit, to {len(other.curves.se):,} rows, would be {new}, not {old}{best}"


def _namings(archive: Archive) -> Iterator[tuple[tuple[str, ...], Categories]]:
    """Columns, and pairs of them, that may name a test, each with its groups of rows."""
    rows = len(archive.curves.se)
    labels = [c for c in archive.unused if 1 < len(pc.unique(c.values)) < rows]
    labels.sort(key=lambda column: not named_as(column.name, _TESTS))
    for size in 1, 2:
        for columns in combinations(labels[:_MOST_PAIRED], size):
            with suppress(InputError):
                yield tuple(column.name for column in columns), groups_of(columns)


def _running_totals(archive: Archive) -> Advice | None:
    """Within a test, each later row has a smaller standard error, or more units."""
    if archive.layout.test:
        return None
    rows = len(archive.curves.se)
    precision = archive.trials if archive.trials is not None else 1 / archive.curves.se
    for time in times_among(archive.unused, archive.layout.decimal):
        for names, groups in _namings(archive):
            totals, follows = steps_within(groups.codes, time.places, precision)
            steps = np.diff(totals)[follows]
            rises, moves = np.count_nonzero(steps > 0), np.count_nonzero(steps)
            one_a_time = len(totals) == np.count_nonzero(~np.isnan(time.places))
            if time.column.name in names or not one_a_time or moves < _MATTERS * rows:
                continue
            if rises >= _FALLING * moves and bdtrc(rises - 1, moves, 0.5) < _RARE:
                name = time.column.name
                sign = (
                    f"Within each {' and '.join(map(repr, names))}, the rows grow more precise "
                    f"with {name!r}, as running totals do. Each was taken for a test of its own."
                )
                return Advice(sign, "If they are", replace(archive.layout, latest=name, test=names))
    return None


def _repeats(archive: Archive) -> Advice | None:
    """Rows with the very same result, as a join with a table of tags makes."""
    results = list(archive.columns.values())
    alike = groups_of(results)
    if not (copies := len(alike.codes) - alike.count):
        return None
    sign = f"The same result is in several rows, so {copies:,} of them counted a test again."
    for names, groups in () if archive.layout.test else _namings(archive):
        same = groups.count == alike.count and not alike.differs(groups.codes).any()
        if same and named_as(names[0], _TESTS):
            return Advice(sign, "To count each once", replace(archive.layout, test=names))
    if not _agree_too_often(results):
        return None
    return Advice(sign, "If they are copies", edit="remove them", table=_firsts(archive, alike))


def _shared_controls(archive: Archive) -> Advice | None:
    rows = len(archive.curves.se)
    controls = [column for role, column in archive.columns.items() if role.startswith("control")]
    if not controls or not _agree_too_often(controls):
        return None
    groups = groups_of(controls)
    sign = (
        f"The {rows:,} rows have only {groups.count:,} different controls. Rows that share one "
        "share its error too, but were taken as independent, so the fit is less sure than it seems."
    )
    edit = "keep the first row of each control"
    return Advice(sign, "As a check", edit=edit, table=_firsts(archive, groups))


def _firsts(archive: Archive, groups: Categories) -> list[Column]:
    """The table, with only the first of each group of the rows that were used."""
    kept = archive.cells[0].rows[groups.firsts]
    return selected(archive.table, np.isin(archive.table[0].rows, kept))


def _pairs(groups: Categories) -> float:
    """The number of pairs of rows that are in the same group."""
    return float(groups.sizes @ (groups.sizes - 1) / 2)


def _agree_too_often(columns: list[Column]) -> bool:
    """Whether far more pairs of rows agree in every column than if the first were independent."""
    alike = groups_of(columns)
    rows = len(alike.codes)
    first, rest = groups_of(columns[:1]), groups_of(columns[1:])
    by_chance = _BEYOND_CHANCE * _pairs(first) * _pairs(rest) / (rows * (rows - 1) / 2)
    copies = rows - alike.count
    return bool(copies >= _MATTERS * rows and pdtrc(_pairs(alike) - 1, by_chance) < _RARE)


def _ratios(archive: Archive) -> Advice | None:
    """Effects that are all positive, and centre on 1 as if that were no effect."""
    layout, effect = archive.layout, archive.curves.effect
    if layout.effect is None or layout.transform or archive.units or effect.min() <= 0:
        return None
    low, middle, high = np.quantile(effect, [0.1, 0.5, 0.9])
    about_one = low < 1 < high and _NEAR_ONE[0] < middle < _NEAR_ONE[1]
    named = named_as(layout.effect, _RATIOS) and not named_as(layout.effect, "log ln")
    if not (about_one or named or _symmetric_in_logs(archive)):
        return None
    sign = (
        f"{layout.effect!r} looks like a ratio, for which no effect is 1, but it was fitted as if "
        "no effect were 0."
    )
    return Advice(sign, "For a prior on its log", replace(layout, transform="log"))


def _symmetric_in_logs(archive: Archive) -> bool:
    if "lower" not in archive.columns:
        return False
    effect, lower, upper = (
        to_numbers(without_percent(column)[0], archive.layout.decimal)
        for column in archive.columns.values()
    )
    if lower.min() <= 0:
        return False
    off_centre = np.abs((lower + upper) / 2 - effect).sum()
    return bool(np.abs(np.sqrt(lower * upper) - effect).sum() < off_centre / _BEYOND_CHANCE)
