"""Noticing an option that was probably needed, and was not given."""

import re
from contextlib import suppress

import numpy as np
import pyarrow.compute as pc

from patro_sim._errors import InputError
from patro_sim._numerics.arrays import Array
from patro_sim._payoffs.loglinear_pricing import LoglinearPricing
from patro_sim._payoffs.service import Service
from patro_sim._pilot.data.layout import SUMMARY_OPTIONS, option
from patro_sim._pilot.data.reading import Data
from patro_sim._pilot.data.records import Categories, Records
from patro_sim._priors.prior import Prior
from patro_sim._scenario.schema import Cell
from patro_sim._tables.columns import Column
from patro_sim._tables.labels import Labels
from patro_sim._tables.numbers import to_numbers

_IDS = "id uid uuid key code user customer visitor account store shop site branch unit cluster"
_COUNTS = "n count size users visitors units trials customers participants impressions nobs"
_SDS = "sd std stdev stddev deviation"
_VARIANCES = "variance var"
_MEANS = "mean avg average"
_TOTALS = "total sum"
_EVENTS = "rate conversions successes converted clicks"
_COSTS = "wait waiting delay latency churn defects errors complaints"
_SAVINGS = "no neg negative minus non not saved saving savings avoided reduction drop free log"

# Units are in doubt if the standard error is this many times the prior's spread, or the prior's
# spread so many times the estimate, or the outcome's size. Percent and fractions differ by 100.
_SCALES_APART = 30
_BEYOND_THE_ESTIMATE = 100
_BEYOND_THE_OUTCOME = 10
_IMPOSSIBLE_MASS = 0.02  # of the prior, on differences of rates that exceed 1

_LARGEST_LOG = 10  # above the market's potential: demand would be 20,000 times the scenario's
_FEW_SUMMARIES = 6  # rows, for an outcome named like a mean
_MOST_SUMMARIES = 200  # rows, for an outcome named like a rate
_LEAST_COUNT = 10  # the median of a column that may count units

# The chance that groups keep to one arm by luck: for a column named like an id, and for any other.
_CHANCE_IF_ID = 0.05
_CHANCE = 1e-4
_IN_BOTH_ARMS = 0.2  # the most that may, as a share of what randomising single rows would give
_REPEATED = 0.05  # of the rows; fewer repeats hardly change the standard error


def named_as(header: str, words: str) -> bool:
    """Whether the header has one of these words, as `userId` has "id"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header)
    return not set(words.split()).isdisjoint(re.findall(r"[a-z]+", spaced.casefold()))


def repeating_id(data: Data) -> str | None:
    """The column that was probably randomised: its values repeat, and keep to one arm."""
    if data.layout.unit or data.layout.n:
        return None
    found = []
    for column in data.others:
        treated = data.records.treated[: len(column.rows)]
        is_id = named_as(column.name, _IDS)
        # Only the first rows of a very long table are read, and fewer of those repeat.
        seen = len(treated) / len(data.records.rows)
        repeats = len(treated) - len(pc.unique(column.values))
        if not column.name or repeats <= _REPEATED * seen * len(treated):
            continue
        with suppress(InputError):
            labels = Labels.of(column)
            named = ~labels.rows("")
            groups = Categories(column.name, labels.codes)[named] if named.any() else None
            if not groups or len(groups.codes) - groups.count <= _REPEATED * seen * named.sum():
                continue
            sorted_by_arm = is_id and seen < 1 and not np.ptp(1 * treated) and groups.count > 1
            if sorted_by_arm or _keeps_to_arms(groups, treated[named], is_id):
                found.append((not is_id, -groups.count, column.name))
    return min(found)[2] if found else None


def _keeps_to_arms(groups: Categories, treated: Array, is_id: bool) -> bool:
    sizes = np.bincount(groups.codes)
    share = treated.mean()
    within = groups.sums(treated) / sizes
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


def like_summaries(data: Data) -> str | None:
    """A warning if each row seems to stand for many units."""
    layout, records = data.layout, data.records
    if layout.n or layout.unit:
        return None
    others = [column for column in data.others if column.name]
    counts = [c.name for c in others if named_as(c.name, _COUNTS) and _holds_counts(c)]
    spreads = [c.name for c in others if named_as(c.name, f"{_SDS} {_VARIANCES}")]
    # A row for each user or store may well have a count beside a total, so it takes more than that.
    rows = len(records.rows)
    events = named_as(layout.measure, _EVENTS)
    few = rows <= _FEW_SUMMARIES and named_as(layout.measure, f"{_MEANS} {_TOTALS}")
    if rows > 2 and not (counts and (spreads or few or (events and rows <= _MOST_SUMMARIES))):
        return None
    options = SUMMARY_OPTIONS
    sds = [name for name in spreads if named_as(name, _SDS)]
    if counts and sds and not named_as(layout.measure, _TOTALS):
        flags = {"--n": counts[0], "--mean": layout.measure, "--sd": sds[0]}
        options = " ".join(option(flag, name) for flag, name in flags.items())
    elif counts:
        options += f" ({counts[0]!r} may be the column for --n)"
        options += ". --sd takes the square root of a variance" * bool(spreads and not sds)
    return (
        f"The file looks like summaries by arm, but each of its {len(records.rows):,} rows was "
        f"read as one unit. In place of --outcome, give {options}."
    )


def _holds_counts(column: Column) -> bool:
    try:
        values = to_numbers(column[:1000])
    except InputError:
        return False
    values = values[~np.isnan(values)]
    return bool(len(values) and (values % 1 == 0).all() and np.median(values) >= _LEAST_COUNT)


def raw_outcomes(cell: Cell, data: Data) -> str | None:
    """A warning if the payoff works on logs and the outcomes seem not to."""
    payoff = cell.payoff
    layout = data.layout
    mean = data.records.arms[0].mean
    if layout.transform or data.records.outcome.min() < 0 or mean <= 0:
        return None
    if isinstance(payoff, Service):
        usual = payoff.log_service_time
        if abs(mean + usual) > max(1, abs(np.log(mean) - usual)):
            return (
                f"{layout.measure!r} looks like raw times: it is never negative, and its control "
                f"mean is {mean:.4g}. The service payoff takes minus the log of the time, which "
                f"the scenario puts near {0.0 - usual:.4g}. " + _to_transform("neg-log", cell, data)
            )
    if (
        isinstance(payoff, LoglinearPricing)
        and mean > max(payoff.market_potential, 0) + _LARGEST_LOG
    ):
        return (
            f"{layout.measure!r} looks like raw demand: its control mean is {mean:.4g}. The "
            "loglinear_pricing payoff takes the log of demand. " + _to_transform("log", cell, data)
        )
    return None


def _to_transform(transform: str, cell: Cell, data: Data) -> str:
    """The advice, with whatever else must change for it to be accepted."""
    needs = {
        "give a row for each unit": data.layout.n,
        "replace or leave out the zeros, which have no log": not data.records.outcome.all(),
        'remove scale = "percent_lift"': cell.traits.in_percent,
    }
    also = "".join(f", and {change}" for change, needed in needs.items() if needed)
    return f"Add --transform {transform}{also}."


def reads_as_a_cost(data: Data) -> str | None:
    if data.layout.transform == "neg-log" or not named_as(data.layout.measure, _COSTS):
        return None
    if named_as(data.layout.measure, _SAVINGS):
        return None
    return f"A higher {data.layout.measure!r} counts as better. If not, add --lower-is-better."


def scales_apart(
    prior: Prior, effect: float, se: float, in_percent: bool, records: Records | None
) -> str | None:
    """A warning if the prior and the data seem to be in different units."""
    low, high = prior.span(0.025)
    size = (high - low) / 4  # an sd, were the prior normal
    lead = "The prior and the data seem to be in different units:"
    advice = (
        'Under experiment.scale = "percent_lift", a lift of 2% is 2, not 0.02.'
        if in_percent
        else 'If the prior and payoff are in percent, set experiment.scale = "percent_lift".'
    )
    if 0 < _SCALES_APART * size < se:
        return (
            f"{lead} the standard error, {se:.4g}, is {se / size:,.0f} times the prior's spread, "
            f"so the data hardly move it. {advice} If the units agree, the test is far too small."
        )
    if in_percent:
        return None
    if records is None:
        if size < _BEYOND_THE_ESTIMATE * max(abs(effect), se):
            return None
        seen = f"the estimate is {effect:.4g} with a standard error of {se:.4g}"
    elif records.outcome.min() >= 0 and records.outcome.max() <= 1:
        if prior.expect(lambda x: 1.0 * (np.abs(x) > 1), cuts=[-1, 1]) < _IMPOSSIBLE_MASS:
            return None
        seen = f"the outcome lies between 0 and 1, and its difference is {effect:.4g}"
    else:
        scale = max(max(abs(arm.mean), np.sqrt(arm.variance)) for arm in records.arms)
        if size < _BEYOND_THE_OUTCOME * scale:
            return None
        seen = f"the outcome's mean and sd are at most {scale:.4g}"
    return f"{lead} the prior allows effects from {low:.4g} to {high:.4g}, but {seen}. {advice}"
