"""Where a scenario's tables take the effect, the noise or the baseline on different scales."""

import math

from patro_sim._payoffs.base import ClosedForms, Scale, noise_of
from patro_sim._payoffs.conversion import Conversion
from patro_sim._payoffs.demand import OnDemand
from patro_sim._priors.spec import PriorSpec
from patro_sim._scenario.schema import Cell

_IN_WORDS = {
    "difference": "a difference in the outcome's units",
    "percent": "a lift in percent",
    "log": "a log ratio",
    "log odds": "a log odds ratio",
}


def needed_scale(cell: Cell) -> Scale | None:
    """What the payoff takes the effect for; None if any scale will do, or it is the user's own."""
    return cell.payoff.scale if isinstance(cell.payoff, ClosedForms) else None


def mismatch(cell: Cell, scale: Scale | None) -> str | None:
    """A sentence, if the payoff would misread an effect on this scale."""
    needed = needed_scale(cell)
    if scale is None or needed is None or scale == needed:
        return None
    indexed = isinstance(cell.payoff, OnDemand) and cell.payoff.usual_demand == 100
    if indexed and {scale, needed} == {"difference", "percent"}:
        return None
    return (
        f"The effect is {_IN_WORDS[scale]}, but the {cell.payoff.kind} payoff takes it as "
        f"{_IN_WORDS[needed]}."
    )


def noise_in_units(cell: Cell, scale: Scale | None) -> float | None:
    """`experiment.sigma`, which is on the effect's scale, in units of demand.

    None unless the payoff would take that sigma as its own, and so misread it.
    """
    payoff, sigma = cell.payoff, cell.traits.known_sigma
    if not (isinstance(payoff, OnDemand) and payoff.has_noise and noise_of(payoff) is None):
        return None
    if sigma is None or scale not in ("log", "percent"):
        return None
    in_units = sigma * payoff.usual_demand / (100 if scale == "percent" else 1)
    return None if math.isclose(in_units, sigma) else float(f"{in_units:.4g}")


def doubts(cell: Cell) -> list[str]:
    """Warnings that the scenario alone gives cause for."""
    found = [_baseline_as_rate(cell), _analysis_on_another_scale(cell)]
    scale = cell.traits.scale
    if sentence := mismatch(cell, scale):
        if isinstance(cell.payoff, OnDemand) and scale != "log odds":
            found.append(f'{sentence} Set payoff.effect_scale = "{scale}".')
        else:
            found.append(f"{sentence} Choose an experiment and a payoff that share a scale.")
    elif sigma := noise_in_units(cell, needed_scale(cell)):
        found.append(
            "The payoff takes experiment.sigma as the noise of demand, in units. If it is on the "
            f"effect's scale, as the experiment needs, set payoff.sigma = {sigma:g}."
        )
    return list(filter(None, found))


def _analysis_on_another_scale(cell: Cell) -> str | None:
    if cell.analysis is None or not cell.traits.has_shortcut:
        return None
    firm = cell.analysis._traits()
    if not firm.has_shortcut or firm.link == cell.traits.link:
        return None
    ours, theirs = (
        f"a {each.link.effect}" if each.link else "a difference" for each in (cell.traits, firm)
    )
    return (
        f"The experiment's effect is {ours}, but the analysis estimates {theirs}. The firm puts "
        "that into the same prior and payoff, so its regret includes this confusion."
    )


def _baseline_as_rate(cell: Cell) -> str | None:
    if cell.traits.scale != "log odds":
        return None
    baseline = getattr(cell.experiment, "baseline", None)
    surely = isinstance(baseline, PriorSpec) and baseline.dist == "Beta"
    if isinstance(baseline, PriorSpec):
        from patro_sim._priors.prior import build_prior  # late: it imports PyMC

        baseline = sum(build_prior(baseline).span(0.5)) / 2
    if baseline is None or not 0 < baseline < 1:
        return None
    as_read = 1 / (1 + math.exp(-baseline))
    if isinstance(cell.payoff, Conversion):
        rate = cell.payoff.base_rate
        surely |= abs(baseline - rate) < abs(as_read - rate)
    if not surely:
        return None
    return (
        f"experiment.baseline is a log odds, so {baseline:.3g} stands for a rate of {as_read:.0%}. "
        f"For a rate of {baseline:.3g}, its log odds is {math.log(baseline / (1 - baseline)):.4g}."
    )
