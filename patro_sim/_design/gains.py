"""Gains that depend on the prior and the payoff, but on no dataset."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.optimize import minimize_scalar

from patro_sim._models.several.base import Several
from patro_sim._numerics.arrays import Array, Nodes, Quantities
from patro_sim._study.study import Study

_RARE = 1e-3  # of effects
_PRIOR_NODES = 4096
_TAIL_SHARE = 0.1  # a Student-t prior reaches it near nu = 1.5


def prior_mean(study: Study, function: Callable[[Array, Quantities], Array], *cuts: float) -> float:
    return study.world.prior_mean(function, study.needs, *cuts)


def oracle_gain(study: Study) -> float:
    """E[Π(τ|τ)⁺], the gain of one who knows the effect."""
    problem = study.problem

    def gain(effect: Array, given: Quantities) -> Array:
        return np.maximum(problem.best_net(effect, given), 0)

    return study.world.best_mean(gain, study.needs)


def error_of_drawn_prior(study: Study) -> float:
    """The standard error of `oracle_gain`, where it weighs a learned key by draws of its prior."""
    world, problem = study.world, study.problem
    if world.built_in or not world.learned:
        return 0.0
    world = world.one if isinstance(world, Several) else world
    effect, given = world.joint_draws
    gain = np.maximum(problem.best_net(effect, given), 0)
    return float(np.nanstd(gain) / np.sqrt(world.prior_points(effect[:1]).shares.size))


def tested_gain(study: Study) -> float:
    """Of one treated unit in the test, which keeps the status quo action."""
    problem = study.problem

    def gain(effect: Array, given: Quantities) -> Array:
        payoff = problem.unit_payoff(problem.action_today(given), effect, given)
        return payoff - problem.payoff_today(given)

    return prior_mean(study, gain)


def untested_gain(study: Study) -> float:
    """The best that can be expected from the prior alone."""
    problem = study.problem
    low, high = study.world.prior.span(1e-4)

    def shortfall(effect: float) -> float:
        action = problem.best_action(np.array([effect]))
        return -prior_mean(study, partial(problem.net, action))

    room = high - low + max(study.world.se, problem.sigma)
    options = {"xatol": 1e-4 * room}  # at its top, the gain loses only the square of that
    found = minimize_scalar(
        shortfall, bounds=(low - room, high + room), method="bounded", options=options
    )
    gain = -found.fun
    if not problem.has_closed_forms:  # a user's payoff may have a higher peak elsewhere
        effects = study.world.prior.draw(np.random.default_rng(0), _PRIOR_NODES)[None]
        weights = np.full(effects.shape, 1 / _PRIOR_NODES)
        prior = Nodes(effects, weights, np.zeros(1, dtype=int))
        gain = max(gain, prior_mean(study, partial(problem.net, problem.bayes_action(prior))))
    rounding = 1e-10 * oracle_gain(study)
    return gain if gain > rounding else 0.0


def about_the_tail(study: Study, perfect: float) -> list[str]:
    """A warning where effects that few archives can have seen make much of the `perfect` gain."""
    prior, problem = study.world.prior, study.problem
    if prior.tail(1).index == np.inf or not perfect > 0:
        return []
    large = prior.span(_RARE)[1]

    def rare_gain(effect: Array, given: Quantities) -> Array:
        return (effect > large) * np.maximum(problem.best_net(effect, given), 0)

    if (share := prior_mean(study, rare_gain, large) / perfect) < _TAIL_SHARE:
        return []
    return [
        f"The prior's tail is so heavy that effects above {large:.3g}, which it expects at most "
        f"once in {1 / _RARE:,.0f} tests, make up {share:.0%} of the gain from knowing the effect. "
        "If past tests show none so large, that gain is extrapolated: set prior.upper, and compare."
    ]
