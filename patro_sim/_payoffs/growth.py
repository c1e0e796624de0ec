"""How fast a payoff grows far from the usual effects, which decides what expectations exist."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from patro_sim._errors import InputError
from patro_sim._numerics.arrays import Array
from patro_sim._payoffs.problem import Problem

SIDES = (-1, 1)
_LADDER = 2.0 ** np.arange(41)  # distances from break-even, in standard errors
_MULTIPLES = 2.0 ** np.arange(-12, 29)  # of a quantity's typical value
_NEARBY = 6  # rungs on which the payoff must rise
_OVERFLOW = 1e290
_HIGHEST_POWER = 10  # rise in the log at a doubling; it would take t**14 to give this


@dataclass(frozen=True, order=True)
class Growth:
    """Like exp(rate·t), or like t**degree where the rate is zero."""

    rate: float = 0.0
    degree: float = 0.0

    def describe(self, symbol: str) -> str:
        if self.rate == np.inf:
            return f"faster than any exponential in {symbol}"
        return (
            f"like exp({self.rate:.3g}·{symbol})" if self.rate else f"like {symbol}^{self.degree:g}"
        )


@dataclass(frozen=True)
class PayoffGrowth:
    """Growth as a quantity runs far to the left (-1) or right (1) of the break-even effect."""

    fixed_action: dict[int, Growth]  # of |net| in τ, at the status quo action
    stakes: dict[int, Growth]  # of that or of the oracle's gain, whichever is faster
    near_miss: dict[int, Growth]  # of the loss in τ, when acting on a slightly wrong effect
    wild_guess: dict[int, Growth]  # of the loss in the effect acted on, at a usual τ
    quantities: dict[str, Growth]  # of the oracle's gain, in each quantity beside the effect


def measure_growth(problem: Problem, typical: dict[str, float]) -> PayoffGrowth:
    """Probe the payoff on a doubling ladder of effects, up to where it overflows.

    `typical` holds a value of each quantity beside the effect.
    """
    _ = problem.status_quo  # raises if it is not finite
    centre = problem.break_even()
    steps = problem.scale * _LADDER
    usual = np.full(len(steps), centre)

    def loss(acted_on: Array, effect: Array) -> Array:
        best = problem.best_net(effect)
        value = problem.loss(problem.best_action(acted_on), effect, None, best)
        rounding = 1e-12 * (np.abs(best) + problem.units * abs(problem.status_quo))
        return np.where(value > rounding, value, 0)

    def by_side(function: Callable[[Array], Array]) -> dict[int, Growth]:
        return {side: _classify(steps, function(centre + side * steps)) for side in SIDES}

    with np.errstate(all="ignore"):
        _check_rising(problem, centre + steps[:_NEARBY], centre - steps[:_NEARBY])
        fixed = by_side(lambda effect: problem.net(problem.status_quo_action, effect))
        oracle = by_side(problem.best_net)
        ladders = {name: value * _MULTIPLES for name, value in typical.items()}
        return PayoffGrowth(
            fixed_action=fixed,
            stakes={side: max(fixed[side], oracle[side]) for side in SIDES},
            near_miss=by_side(lambda effect: loss(effect + problem.scale, effect)),
            wild_guess=by_side(lambda effect: loss(effect, usual)),
            quantities={
                name: _classify(ladder, problem.best_net(usual, {name: ladder}))
                for name, ladder in ladders.items()
            },
        )


def _check_rising(problem: Problem, above: Array, below: Array) -> None:
    rounding = 1e-9 * problem.units * abs(problem.status_quo)
    gains = problem.best_net(above)
    losses = problem.best_net(below)
    if np.isposinf(gains[:3]).any():
        raise InputError(
            f"The payoff overflows at an effect of {above[2]:.4g}, a few standard errors above "
            "break-even. If it works on the log scale, so must the effect and sigma."
        )
    if problem.payoff.rollout_cost and above[0] == below[0]:
        raise InputError(
            f"payoff.rollout_cost: it would take an effect of {above[0]:.3g} to pay for it. "
            "Check it against rollout_units and the payoff's other keys."
        )
    if (gains < -rounding).any() or (losses > rounding).any() or not (gains > 0).any():
        raise InputError(
            "The best payoff must rise with the effect, so that rolling out pays above one "
            "break-even effect and not below it. If less is better, flip the outcome's sign; "
            "if the payoff barely moves, check that the effect and [payoff] share their units."
        )


def _classify(steps: Array, values: Array) -> Growth:
    """From the last two doublings before overflow.

    At each doubling, the log of t**k rises by k·log 2, and that of exp(r·t) by twice its last rise.
    """
    size = np.abs(values)
    usable = (size > 0) & (size < _OVERFLOW)
    runs = np.flatnonzero(usable[2:] & usable[1:-1] & usable[:-2])
    if not len(runs):
        return Growth()
    k = runs[-1]
    first, second = np.diff(np.log(size[k : k + 3]))
    if second < _HIGHEST_POWER or second < 1.5 * first:
        return Growth(degree=max(round(second / np.log(2), 1), 0.0))
    if second > 2.5 * first:
        return Growth(rate=np.inf)
    return Growth(rate=float(f"{second / (steps[k + 2] - steps[k + 1]):.4g}"))
