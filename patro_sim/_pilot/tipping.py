"""How far each input would have to move, alone, to change the Bayes rule's rollout decision."""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit

from patro_sim._numerics.arrays import Array, Nodes
from patro_sim._pilot.cautions.refits import best
from patro_sim._pilot.observation import Observation
from patro_sim._posteriors.likelihood import Likelihood

# How far each search goes, in doublings of its first step: a standard error, half the prior's
# spread, and one unit of log odds.
_OF_THE_EFFECT = 14
_OF_THE_PRIOR = 7
_OF_THE_ODDS = 4
_MOST_EVENTS = 1e4  # times the treated total that was seen


def tipping_points(
    observation: Observation, likelihood: Likelihood | None, posterior: Nodes, gain: float
) -> dict[str, float]:
    """The values at which the expected gain is zero; NaN where none is in reach.

    `treated_total` is for counts of events. `prior_shift` moves the whole prior, and `null_share`
    is its mass on an effect of zero.
    """
    problem, prior = observation.study.problem, observation.study.firm.prior
    cost = float(np.ravel(problem.cost(posterior.plug_in))[0]) + gain
    toward = -1.0 if gain > 0 else 1.0
    found = dict.fromkeys(["effect", "treated_total", "prior_shift", "null_share"], np.nan)
    found["rollout_cost"] = cost if cost >= 0 else np.nan
    if prior is None or likelihood is None:
        return found

    def shifted(shift: float) -> Nodes:
        return likelihood.shifted(shift).times(prior, observation.study.needs).nodes

    def under_moved_prior(shift: float) -> Nodes:
        # Moving the prior up is moving the data down, and then the posterior up.
        nodes = shifted(-shift)
        return replace(nodes, effect=nodes.effect + shift)

    # A Student-t likelihood discounts an estimate far from the prior, so the gain may rise and
    # then fall. A long step could pass over both zeros.
    student = observation.df < np.inf

    def crossing(refit: Callable[[float], Nodes], step: float, doublings: int) -> float:
        steps = step * 2.0 ** np.linspace(0, doublings, 1 + doublings * (3 if student else 1))
        return _crossing(lambda x: best(problem, refit(x))[1], steps, gain)

    se = float(likelihood.se[0])
    spread = np.ptp(prior.span(0.16)) / 2
    if observation.study.discrete:
        found |= _in_events(observation, gain)
    elif observation.study.firm.has_estimate:
        shift = crossing(shifted, toward * se, _OF_THE_EFFECT)
        if np.isnan(shift) and student:
            shift = crossing(shifted, -toward * se, _OF_THE_EFFECT)
        found["effect"] = observation.effect + shift
    found["prior_shift"] = crossing(under_moved_prior, toward * (spread or se) / 2, _OF_THE_PRIOR)
    null = posterior.effect == 0
    share = sum(w for w, place in prior.atoms if place == 0)
    if 0 < share < 1:

        def reweighed(log_odds: float) -> Nodes:
            weight = posterior.weight * np.where(null, np.exp(log_odds), 1)
            return replace(posterior, weight=weight / weight.sum())

        found["null_share"] = float(
            expit(logit(share) + crossing(reweighed, -toward, _OF_THE_ODDS))
        )
    return found


def _in_events(observation: Observation, gain: float) -> dict[str, float]:
    """The nearest treated total that reverses the decision, and the effect that it shows."""
    study = observation.study
    control, total = observation.data[0]
    way = study.firm.sign * (-1 if gain > 0 else 1)
    room = int(total if way < 0 else study.firm.most[1] - total)

    def dataset(change: int) -> Array:
        return np.array([[control, total + way * change]])

    def reverses(change: int) -> bool:
        other = best(study.problem, study.firm_engine.fit(dataset(change)).nodes)[1]
        return (other > 0) != (gain > 0)

    near, far = 0, min(1 + int(total**0.5), room)
    while not reverses(far):
        if far == room or far > _MOST_EVENTS * (total + 1):
            return {}
        near, far = far, min(2 * far, room)
    data = dataset(bisect_left(range(far), True, near, key=reverses))
    return {"effect": study.firm.classical(data).value[0], "treated_total": data[0, 1]}


def _crossing(gain: Callable[[float], float], steps: Array, now: float) -> float:
    """The first zero of `gain`, going out from 0 in ever longer steps."""
    near = 0.0
    known = cache(lambda x: gain(x) if x else now)
    for far in steps:
        if not np.isfinite(known(far)):
            break
        if (known(far) > 0) != (now > 0):
            return float(brentq(known, near, far, xtol=1e-10 * abs(steps[0]), rtol=1e-6))
        near = far
    return np.nan
