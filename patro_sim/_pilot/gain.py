"""How uncertain the gain of a rollout is: its 95% interval, and the chance of a loss."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from patro_sim._numerics.arrays import Array, Quantities
from patro_sim._pilot.observation import Observation
from patro_sim._posteriors.base import Posterior

_LEVELS = {"lower": 0.025, "upper": 0.975}
_ROUNDING = 1e-9  # of the stake; a gain of exactly 0, at a point mass, is no loss
_RESOLUTION = 16  # times the usual nodes, where they are counted and not integrated over
_RESOLUTION_IF_LEARNED = 512


def finely(seen: Observation, posterior: Posterior) -> Posterior:
    """With so many nodes over the quantities that quantiles can be read from them."""
    if np.isfinite(posterior.effective_draws[0]) or seen.study.effects.variants > 1:
        return posterior
    resolution = _RESOLUTION_IF_LEARNED if seen.study.firm.learned else _RESOLUTION
    return replace(seen.study, resolution=resolution).firm_engine.fit(seen.data)


def gain_spread(seen: Observation, posterior: Posterior, action: float) -> dict[str, float]:
    """Over the effect's posterior, of the net payoff of rolling out with this action."""
    problem = seen.study.problem
    if posterior.nodes.quantities:
        posterior = finely(seen, posterior)
    nodes = posterior.nodes

    def gain(effect: Array, given: Quantities | None = None) -> Array:
        with np.errstate(all="ignore"):
            return problem.net(np.array(action), effect, given)

    at_nodes = gain(nodes.effect, nodes.quantities)
    usable = (nodes.weight > 0) & np.isfinite(at_nodes)

    def chance_below(amount: float) -> float:
        if nodes.quantities:
            return float(nodes.weight[at_nodes < amount].sum())
        return _mass_where(lambda x: gain(x) - amount, np.unique(nodes.effect[usable]), posterior)

    rounding = _ROUNDING * abs(problem.stake)
    low, high = at_nodes[usable].min(), at_nodes[usable].max()
    room = rounding + _ROUNDING * max(abs(low), abs(high))
    found = {"prob_loss": chance_below(-rounding)}
    for name, level in _LEVELS.items():
        amount = brentq(
            lambda x, p=level: chance_below(x) - p,
            low - room,
            high + room,
            xtol=rounding,
            maxiter=2000,
        )
        found[name] = amount if abs(amount) > 2 * rounding else 0.0
    return found


def _mass_where(function: Callable[[Array], Array], effects: Array, posterior: Posterior) -> float:
    """P(function < 0). The gain need not rise with the effect, so it may cross several times."""
    negative = function(effects) < 0
    mass = float(negative[-1])
    for k in np.flatnonzero(np.diff(negative)):
        low, high = effects[k : k + 2]
        root = brentq(lambda x: function(np.array([x]))[0], low, high, xtol=1e-13 * (high - low))
        below = posterior.cdf(np.array([root]), strict=bool(root == high))[0]
        mass += below if negative[k] else -below
    return float(np.clip(mass, 0, 1))
