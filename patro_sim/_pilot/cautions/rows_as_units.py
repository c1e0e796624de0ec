"""Signs that a row, or the column given as --unit, is not what was randomised."""

from contextlib import suppress
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.special import chdtrc

from patro_sim._errors import InputError
from patro_sim._numerics.arrays import Array
from patro_sim._pilot.cautions.clues import IDS, REPEATED, Clues
from patro_sim._pilot.data.records import Records
from patro_sim._spreadsheets.advice import Advice
from patro_sim._spreadsheets.categories import Categories
from patro_sim._spreadsheets.columns import SAMPLE_ROWS
from patro_sim._spreadsheets.labels import Labels
from patro_sim._spreadsheets.options import named_as

_PLACES = "region district area zone country state province county city town market school chain"
_KINDS = "product sku item category department channel device platform weekday dow shift daypart"

# The chance that groups keep to one arm by luck: for a column named like an id, and for any other.
_CHANCE_IF_ID = 0.05
_CHANCE = 1e-4
_IN_BOTH_ARMS = 0.2  # the most that may, as a share of what randomising single rows would give
_MOST_PAIRED = 12  # columns, of which every pair is tried
_RARE = 1e-3
_MATTERS = 1.1**2  # a ratio of variances


def unnamed_unit(clues: Clues) -> Advice | None:
    """A column, or a pair of them, whose values repeat and keep to one arm."""
    layout = clues.data.layout
    if layout.unit or layout.n:
        return None
    single = randomised_column(clues)
    names = (single.name,) if single else _randomised_pair(clues)
    if not names:
        return None
    what = " and ".join(map(repr, names))
    sign = (
        f"The {'values' if single else 'pairs'} of {what} repeat within the arms, so the rows are "
        "not separate units."
    )
    condition = f"If {what if single else 'each pair'} is what was randomised"
    return Advice(sign, condition, replace(layout, unit=names))


def randomised_column(clues: Clues) -> Categories | None:
    """One that is named like an id if there is one, and then the finest."""
    treated, seen = clues.records.treated, clues.share_seen
    found = {}
    for whole, named in clues.groupings:
        groups = whole[named]
        is_id = named_as(whole.name, IDS)
        # Only the first rows of a very long table are read, and fewer of those repeat.
        if len(groups.codes) - groups.count <= REPEATED * seen * named.sum():
            continue
        sorted_by_arm = is_id and seen < 1 and not np.ptp(1 * treated) and groups.count > 1
        if sorted_by_arm or _keeps_to_arms(groups, treated[named], is_id):
            found[not is_id, -groups.count, whole.name] = whole
    return found[min(found)] if found else None


def _randomised_pair(clues: Clues) -> tuple[str, ...]:
    """As a city and a day are, or a region and a store's number within it."""
    treated = clues.records.treated[:SAMPLE_ROWS]
    rows = np.arange(len(treated))
    groupings = sorted((groups[rows] for groups, _ in clues.groupings), key=lambda g: g.count)
    # With a column that copies the treatment, any pair would keep to one arm.
    groupings = [groups for groups in groupings if groups.differs(treated).any()]
    found = []
    for pair in combinations(groupings[:_MOST_PAIRED], 2):
        groups = Categories.crossed(pair)
        if groups.count < (1 - REPEATED) * len(rows) and _keeps_to_arms(groups, treated, False):
            found.append((groups.count, pair[0].name, pair[1].name))
    return min(found)[1:] if found else ()


def _keeps_to_arms(groups: Categories, treated: Array, is_id: bool) -> bool:
    sizes = groups.sizes
    share = treated.mean()
    within = groups.means(treated)
    by_arm = np.count_nonzero(within == 0), np.count_nonzero(within == 1)
    if min(by_arm) < (2 if is_id else 3):
        return False
    # Were the rows randomised singly, each repeat would share its group's arm only by chance.
    repeats = sizes - 1
    chance = share**2 + (1 - share) ** 2
    kept = repeats[within % 1 == 0].sum()
    rare = kept * np.log(chance) < np.log(_CHANCE_IF_ID if is_id else _CHANCE)
    expected = repeats @ (share**sizes + (1 - share) ** sizes)
    return bool(rare and repeats.sum() - kept <= _IN_BOTH_ARMS * (repeats.sum() - expected))


def restarting_labels(clues: Clues) -> Advice | None:
    """Most units are found in several regions, say: their labels start again in each."""
    layout, unit = clues.data.layout, clues.records.unit
    if unit is None:
        return None
    for groups, _ in clues.groupings:
        name = groups.name
        holds_units = named_as(name, _PLACES) or (
            name in layout.stratum and not named_as(name, _KINDS) and not clues.is_time(name)
        )
        if name in layout.unit or not holds_units:
            continue
        moves = unit.sums(unit.differs(groups.codes)) > 0
        if moves.mean() > 0.5:
            pairs = Categories.crossed([unit, groups]).count
            sign = (
                f"The same labels of {unit.name!r} are found under several values of {name!r}, and "
                f"were counted as {unit.count:,} units, not {pairs:,}."
            )
            condition = f"If the labels start again in each {name!r}"
            return Advice(sign, condition, replace(layout, unit=(name, *layout.unit)))
    return None


def clustered_summaries(clues: Clues) -> Advice | None:
    """Summaries that differ within an arm far more than their own outcomes would make them."""
    layout, records = clues.data.layout, clues.records
    if not layout.n or layout.unit or clues.data.events or clues.share_seen < 1:
        return None
    nested, crossed = [], False
    for column in clues.unused:
        with suppress(InputError):
            groups: Categories = Labels.of(column)
            if groups.differs(clues.cells.codes).any():
                crossed |= groups.count <= len(groups.codes) / 2
            elif column.is_text or named_as(column.name, IDS):
                nested.append(groups)
    nested.sort(key=lambda groups: (not named_as(groups.name, IDS), groups.count))
    rows = [] if crossed else [Categories("", np.arange(len(records.rows)))]
    for groups in nested + rows:
        if ratio := _dispersion(records, clues.cells, groups):
            sign = (
                f"Within an arm, the rows vary {ratio:.3g} times as much as they would if each of "
                f"their {layout.n!r} were independent, so the standard error is too small."
            )
            if not groups.name:
                return Advice(
                    sign, "If whole rows were randomised", edit="give each an id, as --unit"
                )
            condition = f"If {groups.name!r} is what was randomised"
            return Advice(sign, condition, replace(layout, unit=(groups.name,)))
    return None


def _dispersion(records: Records, arms: Categories, groups: Categories) -> float:
    """Pearson's statistic over its degrees of freedom, if it is surely and materially over 1."""
    cells = Categories.crossed([arms, *records.strata])
    if (df := Categories.crossed([groups, cells]).count - cells.count) < 1:
        return 0.0
    assert records.scatter is not None
    deviation = records.outcome - cells.means(records.outcome, records.sizes)[cells.codes]
    variance = cells.means(records.scatter / records.sizes + deviation**2, records.sizes)
    expected = groups.sums(records.sizes * variance[cells.codes])
    statistic = groups.sums(records.sizes * deviation) ** 2 @ (1 / np.where(expected, expected, 1))
    df = min(df, groups.count - 1)
    ratio = float(statistic / max(df, 1))
    return ratio if ratio > _MATTERS and chdtrc(df, statistic) < _RARE else 0.0


def short_units(clues: Clues) -> Advice | None:
    """Under --sum, most units have a full set of rows, and a few have less."""
    layout, counts = clues.data.layout, clues.as_decided.summed_rows
    if counts is None or not 0.5 <= (counts == counts.max()).mean() < 1:
        return None
    short = counts[counts < counts.max()]
    sign = (
        f"Most units have {counts.max():,} rows, but {len(short):,} of them have as few as "
        f"{short.min():,}, and --sum counts an absent row as 0."
    )
    return Advice(sign, "If those rows are only missing", replace(layout, sum=False))
