"""Derivatives of the surrogate reward Π(e | τ) along e = τ, for one unit."""

from dataclasses import dataclass

import numpy as np

from patro_sim._numerics.arrays import Array
from patro_sim._payoffs.problem import Problem

METHOD = "central differences"

_OFFSETS = np.arange(-2.0, 3.0)  # in steps
# For the value and the first two derivatives. Their errors are of fourth order in the step.
_STENCILS = np.array([[0, 0, 12, 0, 0], [1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]]) / 12
_STEP_RATIO = 3.0
_ROUNDING = 10 * np.finfo(float).eps  # of a difference of payoffs, relative to the payoff


@dataclass(frozen=True)
class Derivatives:
    """`dij` is Π differentiated i times in e and j times in τ."""

    d10: Array
    d20: Array
    d01: Array
    d02: Array
    d12: Array


def differentiate(problem: Problem, effect: Array, shortest: float, longest: float) -> Derivatives:
    """By central differences, with steps from `shortest` to at least `longest`.

    Nothing tells on what scale a payoff bends. So each derivative takes the step with the least
    error: its change to the next step, plus what rounding may have done.
    """
    count = 2 + max(int(np.log(longest / shortest) / np.log(_STEP_RATIO)), 0)
    steps = shortest * _STEP_RATIO ** np.arange(count)
    with np.errstate(all="ignore"):
        values, rounding = np.stack([_at_step(problem, effect, step) for step in steps], axis=1)
        error = np.abs(np.diff(values, axis=0)) + rounding[:-1]
    best = np.nan_to_num(error, nan=np.inf).argmin(axis=0)
    (d,) = np.take_along_axis(values, best[None], axis=0)
    return Derivatives(d[1, 0], d[2, 0], d[0, 1], d[0, 2], d[1, 2])


def _at_step(problem: Problem, effect: Array, step: float) -> Array:
    """The derivatives and their rounding errors, each by order in e, order in τ and effect."""
    nearby = effect + step * _OFFSETS[:, None]
    reward = problem.unit_payoff(problem.best_action(nearby)[:, None], nearby[None])
    stencils = _STENCILS / step ** np.arange(3.0)[:, None]
    values = np.einsum("ia,jb,abn->ijn", stencils, stencils, reward - reward[2, 2])
    sizes = np.einsum("ia,jb,abn->ijn", np.abs(stencils), np.abs(stencils), np.abs(reward))
    return np.stack([values, _ROUNDING * sizes])
