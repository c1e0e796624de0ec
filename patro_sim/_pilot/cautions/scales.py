"""Signs that the data, the prior and the payoff are not on one scale."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from patro_sim._payoffs.base import Scale
from patro_sim._payoffs.demand import OnDemand
from patro_sim._payoffs.learned import learned_keys
from patro_sim._payoffs.loglinear_pricing import LoglinearPricing
from patro_sim._payoffs.service import Service
from patro_sim._pilot.data.reading import Data
from patro_sim._pilot.data.records import Records
from patro_sim._priors.prior import Prior
from patro_sim._scenario.scales import mismatch, needed_scale, noise_in_units
from patro_sim._scenario.schema import Cell
from patro_sim._spreadsheets.advice import Advice

# Units are in doubt if the standard error is this many times the prior's spread, or the prior's
# spread so many times the estimate, or the outcome's size. Percent and fractions differ by 100.
_SCALES_APART = 30
_BEYOND_THE_ESTIMATE = 100
_BEYOND_THE_OUTCOME = 10
_IMPOSSIBLE_MASS = 0.02  # of the prior, on differences of rates that exceed 1

_LARGEST_LOG = 10  # above the market's potential: demand would be 20,000 times the scenario's
_INDEX = 80, 125  # a control mean in this range may be in percent already


def other_scale(cell: Cell, data: Data | None) -> Advice | None:
    """The payoff takes the effect for something other than what was estimated."""
    scale, needed = _scale_of(cell, data), needed_scale(cell)
    if (sign := mismatch(cell, scale)) is None:
        return None
    if isinstance(cell.payoff, OnDemand) and scale in ("log", "percent"):
        keys: dict[str, Any] = {"payoff.effect_scale": scale}
        if sigma := noise_in_units(cell, scale):
            keys["payoff.sigma"] = sigma
        return Advice(sign, "For it to multiply demand", keys=keys)
    condition = "To estimate that"
    if data and not cell.traits.link:
        if needed == "log":
            return _to_logs(
                sign, "neg-log" if isinstance(cell.payoff, Service) else "log", cell, data
            )
        if needed == "percent":
            return Advice(sign, condition, keys={"experiment.scale": "percent_lift"})
        if needed == "log odds" and data.records.binary:
            return Advice(sign, 'For outcome = "binary"', keys={"experiment": _binary(cell, data)})
    return Advice(f"{sign} Choose an experiment and a payoff that share a scale.")


def _scale_of(cell: Cell, data: Data | None) -> Scale | None:
    """Of the estimate; None where the outcomes may have been put on the payoff's scale already."""
    if cell.traits.scale or data is None:
        return cell.traits.scale
    if data.layout.transform:
        return "log"
    outcome, mean = data.records.outcome, data.records.arms[0].mean
    needed = needed_scale(cell)
    if outcome.min() < 0 or mean <= 0:
        return None
    if needed == "log odds":
        return "difference" if outcome.max() <= 1 else None
    if needed == "percent":
        return None if _INDEX[0] < mean < _INDEX[1] else "difference"
    if needed == "log" and isinstance(cell.payoff, OnDemand) and not learned_keys(cell.payoff):
        usual = math.log(cell.payoff.usual_demand)
        return "difference" if abs(math.log(mean) - usual) < abs(mean - usual) else None
    return None


def _binary(cell: Cell, data: Data) -> dict[str, Any]:
    """An `[experiment]` with a wide prior about the controls' log odds."""
    control = data.records.arms[0]
    rate = (control.mean * control.size + 0.5) / (control.size + 1)
    baseline = {"dist": "Normal", "mu": round(math.log(rate / (1 - rate)), 1), "sigma": 1}
    size = cell.experiment.model_dump(include={"n", "gamma"}, exclude_defaults=True)
    return size | {"outcome": "binary", "baseline": baseline}


def raw_outcomes(cell: Cell, data: Data) -> Advice | None:
    """The payoff's outcome is a log, and these seem not to be."""
    payoff = cell.payoff
    layout = data.layout
    mean = data.records.arms[0].mean
    if cell.traits.link or layout.transform or data.records.outcome.min() < 0 or mean <= 0:
        return None
    if learned_keys(payoff).keys() - {"sigma"}:  # then it has no usual level to go by
        return None
    if isinstance(payoff, Service):
        usual = payoff.log_service_time
        if abs(mean + usual) > max(1, abs(np.log(mean) - usual)):
            sign = (
                f"{layout.measure!r} looks like raw times: it is never negative, and its control "
                f"mean is {mean:.4g}. The service payoff takes minus the log of the time, which "
                f"the scenario puts near {0.0 - usual:.4g}."
            )
            return _to_logs(sign, "neg-log", cell, data)
    if (
        isinstance(payoff, LoglinearPricing)
        and mean > max(payoff.market_potential, 0) + _LARGEST_LOG
    ):
        sign = (
            f"{layout.measure!r} looks like raw demand: its control mean is {mean:.4g}. The "
            "loglinear_pricing payoff takes the log of demand."
        )
        return _to_logs(sign, "log", cell, data)
    return None


def _to_logs(sign: str, transform: str, cell: Cell, data: Data) -> Advice:
    """With whatever else must change for the transform to be accepted."""
    needs = {
        "give a row for each unit": data.layout.n,
        "replace or leave out the zeros, which have no log": not data.records.outcome.all(),
    }
    lower_is_better = data.layout.lower_is_better and transform == "log"
    return Advice(
        sign,
        "To compare logs",
        replace(data.layout, transform=transform, lower_is_better=lower_is_better),
        keys={"experiment.scale": "difference"} if cell.traits.in_percent else {},
        edit=", and ".join(change for change, needed in needs.items() if needed),
    )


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
