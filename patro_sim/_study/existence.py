"""Which expectations exist, decided from the tails. A simulation would always give a number."""

import numpy as np

from patro_sim._errors import InputError
from patro_sim._models.base import Model
from patro_sim._numerics.arrays import Array
from patro_sim._numerics.pareto import pareto_k
from patro_sim._payoffs.growth import SIDES, Growth
from patro_sim._priors.component import Tail
from patro_sim._rules.base import Entry
from patro_sim._study.study import Study

_BOUND = {-1: "lower", 1: "upper"}
_LARGEST_EXPONENT = 560.0  # exp() of this leaves room for the payoff's other factors
_POSTERIOR_REACH = 10  # standard errors, from the estimate to the posterior's outermost node
_DATA_REACH = 8  # standard errors, from a usual effect to the farthest estimate
_USUAL_TAIL = 0.05  # of the prior, beyond its usual effects
_MOST_STRETCH = 30  # of an exponential tail, by a payoff that grows nearly as fast as it falls
# Pareto k of drawn stakes: the usual limit for a mean to be trusted, and one well past 1, where
# the mean is infinite even allowing for the estimate's own error.
_DOUBTFUL_K, _INFINITE_K = 0.7, 1.5
_NOTABLE_SHARE = 0.02  # of all the drawn stakes, in the largest


def check_posterior_expectations(study: Study) -> None:
    """Refuse unless each dataset has a finite expected payoff."""
    what = "The expected payoff"
    study.world.check_growth(study.growth.quantities, what)
    for table, model in _priors(study):
        for side in SIDES:
            growth = study.growth.fixed_action[side]
            if model.can_hide_any_effect and growth.rate:
                _require(table, model, side, growth, what, hidden=True)
    _check_range(study)


def check_regret(study: Study) -> None:
    """Refuse unless the Bayes rule's regret is finite."""
    study.world.check_growth(study.growth.quantities, "Regret")
    for table, model in _priors(study):
        for side in SIDES:
            _require(table, model, side, study.growth.near_miss[side], "Regret")
            # Noise without a bound can hide any effect, so the whole stake is at risk.
            if model.can_hide_any_effect and study.growth.stakes[side].rate:
                stakes = study.growth.stakes[side]
                _require(table, model, side, stakes, "Regret", hidden=True)
    _check_range(study)
    _check_analysis(study)


def _check_analysis(study: Study) -> None:
    """A firm that expects light noise follows a wild estimate with every one of its rules."""
    world, firm = study.world, study.firm
    if not (study.analysis and firm.built_in and world.noise_tail < firm.noise_tail):
        return
    overshoot = study.growth.wild_guess[1]
    unbounded = any(part.upper == np.inf for _, part in firm.prior.components)
    if unbounded and firm.noise_tail.rate and not _outweighs(world.noise_tail, overshoot):
        raise InputError(
            "Regret is infinite, or too heavy-tailed to estimate: the analysis follows the "
            f"estimate d into its heavy tail, where the loss grows {overshoot.describe('d')}. It "
            f"takes {world.lighter_noise}, or prior.upper, to score this firm."
        )


def infinite_regrets(study: Study, entries: dict[str, Entry]) -> dict[str, str]:
    """The rules that follow the estimate so far into its tail that their regret is infinite."""
    world = study.world
    overshoot = study.growth.wild_guess[1]
    if _outweighs(world.noise_tail, overshoot):
        return {}
    cause = (
        f"is infinite, or too heavy-tailed to estimate: its loss grows {overshoot.describe('d')}, "
        f"and the estimate d has a heavy tail. It takes {world.lighter_noise} to score it"
    )
    # The normal model's posterior mean is linear in the estimate.
    return {n: cause for n, e in entries.items() if e.acts_on_estimate or e.prior == "normal"}


def own_model_cautions(study: Study) -> list[str]:
    """Tails that no stated prior gives are judged from draws: a model's own, or a learned key's."""
    world, problem = study.world, study.problem
    if world.learned and world.generative:
        effect, given = world.joint_draws
        if world.prior:  # whose tails are known
            effect = np.full(len(effect), problem.break_even() + problem.scale)
        with np.errstate(all="ignore"):
            best = problem.best_net(effect, given)
            stakes = np.abs(best) + problem.loss(problem.best_action(effect), effect, given, best)
        if stakes.max() < _NOTABLE_SHARE * stakes.sum():  # a fit to their top could show anything
            return []
        return _about_drawn_tail(stakes, "the prior of what the payoff learns")
    if world.prior:
        return []
    effect = world.prior_draws  # refuses a model that cannot be drawn from
    if not any(growth > Growth() for growth in study.growth.near_miss.values()):
        return []
    with np.errstate(all="ignore"):
        action = problem.best_action(effect + problem.scale)
        loss = problem.loss(action, effect, None, problem.best_net(effect))
    return _about_drawn_tail(loss, "the model's prior of the effect")


def _about_drawn_tail(stakes: Array, prior: str) -> list[str]:
    stakes = np.nan_to_num(stakes, nan=np.inf, posinf=np.inf)
    if (shape := pareto_k(stakes[None])[0]) < _DOUBTFUL_K:
        return []
    cause = f"the stakes have a Pareto tail of k = {shape:.2g} under {prior}"
    if shape > _INFINITE_K:
        raise InputError(
            f"Regret is infinite, or too heavy-tailed to estimate: {cause}. Truncate that prior, "
            "or use a lighter tail."
        )
    return [f"Regret may be infinite, and its standard errors too small: {cause}."]


def check_gain(study: Study) -> None:
    """Refuse unless the oracle's expected gain is finite."""
    for side in SIDES:
        _require("prior", study.world, side, study.growth.stakes[side], "The expected gain")
    study.world.check_growth(study.growth.quantities, "The expected gain", whole_gain=True)


def largest_effect(study: Study, side: int) -> float:
    """How far d may go before the payoff overflows at the posterior's outermost node."""
    rate = max((side * rate for rate in study.needs.rates), default=0.0)
    if rate <= 0:
        return float("inf")
    se = study.world.se
    return _LARGEST_EXPONENT / rate - _POSTERIOR_REACH * se - rate * se**2  # the tilt moves it too


def effect_range(study: Study, tail_mass: float) -> tuple[float, float]:
    """Where the prior lies, also when it is tilted by a payoff that grows exponentially."""
    low, high = (_farthest_effect(study, side, tail_mass) for side in SIDES)
    return low, high


def _farthest_effect(study: Study, side: int, tail_mass: float) -> float:
    """A tilt by exp(r·τ) moves a normal by r·sd², and stretches a tail of rate λ by λ/(λ − r)."""
    prior, end = study.world.prior, (side + 1) // 2
    untilted = prior.span(tail_mass)[end]
    rate = abs(study.needs.rate_range[end])
    reach = side * untilted
    for _, part in prior.components if rate else ():
        tail_rate = part.tails[side].rate
        stretch = min(1 / (1 - rate / tail_rate), _MOST_STRETCH) if tail_rate > rate else 1
        distance = stretch * side * (untilted - part.centre) + rate * part.spread**2
        bound = side * (part.lower, part.upper)[end]
        reach = max(reach, min(side * part.centre + distance, bound))
    return side * min(reach, largest_effect(study, side))


def _priors(study: Study) -> list[tuple[str, Model]]:
    both = [("prior", study.world), *([] if study.believes_truth else [("belief", study.firm)])]
    return both if study.world.prior else []


def _outweighs(tail: Tail, growth: Growth) -> bool:
    """Whether the tail falls faster than the growth rises, so that their product has a mean."""
    return tail.rate > growth.rate * (1 + 1e-6) or (not growth.rate and tail.index > growth.degree)


def _require(
    table: str, model: Model, side: int, growth: Growth, what: str, hidden: bool = False
) -> None:
    tail, key = model.effect_tail(side)
    if _outweighs(tail, growth):
        return
    spread = f"with {key} " * bool(key)
    fix = f"{key}.upper" if key else f"{table}.{_BOUND[side]}"
    fix += f" or {model.lighter_noise}" if hidden and model.exact else ""
    raise InputError(
        f"{what} is infinite: the stakes grow {growth.describe('|τ|')}, while the {table}'s "
        f"{_BOUND[side]} tail {spread}{tail.describe()}. Set {fix}, or use a lighter tail."
    )


def _check_range(study: Study) -> None:
    for side, growth in study.growth.stakes.items():
        if growth.rate == float("inf"):
            raise InputError(f"The payoff grows {growth.describe('τ')}, which is not supported.")
        usual = (
            max(side * end for end in study.world.prior.span(_USUAL_TAIL))
            if study.world.prior
            else 0
        )
        if largest_effect(study, side) < max(usual, 0) + _DATA_REACH * study.world.se:
            raise InputError(
                f"The payoff grows {growth.describe('|τ|')} and overflows at effects that this "
                "prior and sigma make plausible. It takes the effect and sigma on the log scale."
            )
