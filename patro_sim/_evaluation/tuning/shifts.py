"""A quantile rule's two shifts, in the effect's units.

With m the mean of the posterior that the rule uses, and τ* the break-even effect that it plugs in:

    δr  is the number for which "m + δr > τ*" rolls out as often as the rule does;
    δo  is the mean of the plugged-in effect less m, over the datasets on which it rolls out.

Where the posterior is normal with a fixed sd, both are Φ⁻¹(level)·sd, as in the paper.
"""

from dataclasses import dataclass

import numpy as np

from patro_sim._datasets.base import Masses
from patro_sim._evaluation.tuning import boundary
from patro_sim._numerics.arrays import Array
from patro_sim._regret.population import Population
from patro_sim._rules.quantile import Quantile
from patro_sim._study.inference import View

KEYS = "q_r", "q_o"
ROLLOUT, ACTION = range(2)
ERRORS_APART = 2  # how many errors a difference must exceed, to have a sign

_NO_MASS = 1e-9  # a rule that rolls out, or holds back, less often than this never does
_SAME_RATE = 1e-7


@dataclass(frozen=True)
class Shifts:
    """δr and δo, with what is known of their errors. One that is not determined is NaN."""

    value: Array
    # By replicate and shift. The sum of their squares is the squared error, and the replicates are
    # the same for every rule, so that a difference between two rules has an error of its own.
    deviations: Array
    resolution: Array  # of the search
    bias: Array  # a bound on what no replicate shows, and rules share
    flat: tuple[str, ...] = ()  # the tuned keys in which regret is flat

    @property
    def error(self) -> Array:
        squares = np.square([*self.deviations, self.resolution, self.bias]).sum(axis=0)
        return np.where(np.isnan(self.value), np.nan, np.sqrt(squares))


def relation(both: Shifts, alone: Shifts) -> str:
    """Whether adjusting the action too shrinks the rollout shift, or enlarges it."""
    signs = np.sign([both.value[ROLLOUT], alone.value[ROLLOUT]])
    change = abs(both.value[ROLLOUT]) - abs(alone.value[ROLLOUT])
    paired = signs[0] * both.deviations[:, ROLLOUT] - signs[1] * alone.deviations[:, ROLLOUT]
    # A shared bias cancels only between shifts that are surely on one side of zero.
    least = min(abs(both.value[ROLLOUT]), abs(alone.value[ROLLOUT]))
    cancels = signs[0] == signs[1] and least > both.bias[ROLLOUT]
    others = [both.resolution[ROLLOUT], 0 if cancels else 2 * both.bias[ROLLOUT]]
    if not abs(change) > ERRORS_APART * np.linalg.norm([*paired, *others]):
        return "neither"
    return "complements" if change > 0 else "substitutes"


def rollout_shift(rule: Quantile, view: View, population: Population, sampled: bool) -> float:
    """δr. It is NaN if the rule always rolls out, or never does."""
    if rule.q_r is None:
        return 0.0
    posterior, problem = view
    acts, holds = population.sides(rule.margin(posterior, problem))
    if not min(acts.sum(), holds.sum()) > _NO_MASS:
        return np.nan
    shortfall = np.nan_to_num(problem.break_even - posterior.mean)  # the shift that a dataset needs
    mass = population.measure.mass
    if sampled:
        distances = boundary.distance(population, rule, view)
        matched = np.interp(*_ranks(distances, shortfall, mass), np.sort(shortfall))
        if fit := boundary.local_fit(distances, matched, mass):
            return float(fit(0))
    if isinstance(population.measure, Masses):
        return _middle_of_step(shortfall, mass, acts.sum())
    return _by_interpolation(shortfall, population, acts.sum())


def _ranks(distances: Array, shortfall: Array, mass: Array) -> tuple[Array, Array]:
    """The mass below each distance, and below each shortfall in ascending order."""
    by_distance, by_shortfall = np.argsort(distances), np.argsort(shortfall)
    below = np.empty(len(mass))
    below[by_distance] = mass[by_distance].cumsum()
    return below - mass / 2, mass[by_shortfall].cumsum() - mass[by_shortfall] / 2


def _middle_of_step(shortfall: Array, mass: Array, rate: float) -> float:
    """The rollout rate is a step function of the shift: the middle of the step nearest `rate`."""
    places, place_of = np.unique(shortfall, return_inverse=True)
    rates = np.bincount(place_of, mass).cumsum()
    nearest = rates[np.abs(rates - rate).argmin()]
    ends = np.searchsorted(rates, [nearest - _SAME_RATE, nearest + _SAME_RATE])
    return float(places[np.minimum(ends, len(places) - 1)].mean())


def _by_interpolation(shortfall: Array, population: Population, rate: float) -> float:
    from scipy.optimize import brentq  # late, since it is slow to import

    def excess(shift: float) -> float:
        return population.measure.weights(shift - shortfall).sum() - rate

    start = _middle_of_step(shortfall, population.measure.mass, rate)
    step = np.abs(shortfall - start)[shortfall != start].min(initial=np.inf)
    while step < np.ptp(shortfall):
        if excess(start - step) < 0 < excess(start + step):
            return brentq(excess, start - step, start + step, xtol=_NO_MASS * step)
        step *= 4
    return np.nan


def action_shift(rule: Quantile, view: View, population: Population) -> float:
    """δo. It is NaN if the rule never rolls out."""
    if rule.q_o is None:
        return 0.0
    posterior, problem = view
    acts, _ = population.sides(rule.margin(posterior, problem))
    if not acts.sum() > _NO_MASS:
        return np.nan
    return float(acts @ np.nan_to_num(posterior.quantile(rule.q_o) - posterior.mean) / acts.sum())
