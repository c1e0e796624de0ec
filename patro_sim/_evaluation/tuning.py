"""PATRO's quantiles, by the paper's alternating algorithm, for any prior and payoff.

Each step minimises regret in one level with the other held fixed. Under a normal prior
the first-order conditions of these steps are the paper's equations for the two shifts.
"""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import ndtri

from patro_sim._numerics.arrays import Array
from patro_sim._rules.outlook import Outlook
from patro_sim._rules.plug_in import PlugIn

_WIDEST_SCORE = 6.0
_FIRST_SCORES = (-1.5, -0.5, 0.0, 0.5, 1.5)
_MOST_ROUNDS = 30


class Population(Protocol):
    """Datasets that stand for all those the experiment could produce."""

    @property
    def mass(self) -> Array:
        """The share of the population that each dataset stands for."""

    def weights(self, margin: Array) -> Array:
        """Weights that average a quantity over the population, times 1{margin > 0}."""


@dataclass(frozen=True)
class Tuning:
    patro: PlugIn
    rollout_only: PlugIn
    operations_only: PlugIn
    path: list[tuple[float, float]]  # (rollout, operations) scores after each round
    converged: bool


def tune(outlook: Outlook, population: Population, tolerance: float) -> Tuning:
    """`outlook` holds the population's posteriors; `tolerance` is on the normal scores."""
    search = _Search(outlook, population, tolerance)
    path, converged = [(0.0, 0.0)], False
    while not converged and len(path) <= _MOST_ROUNDS:
        operations = search.best_operations(path[-1][0])
        path.append((search.best_rollout(operations), operations))
        converged = np.abs(np.subtract(path[-1], path[-2])).sum() < 4 * tolerance
    return Tuning(
        patro=PlugIn(*path[-1]),
        rollout_only=PlugIn(search.best_rollout(None), None),
        operations_only=PlugIn(None, search.best_operations(None)),
        path=path,
        converged=bool(converged),
    )


@dataclass(frozen=True)
class _Search:
    outlook: Outlook
    population: Population
    tolerance: float
    _costs: dict[float | None, Array] = field(default_factory=dict)
    _rollouts: dict[float | None, float] = field(default_factory=dict)

    def cost(self, operations: float | None) -> Array:
        """Each dataset's regret if it is rolled out. These are dear, so all are kept."""
        if operations not in self._costs:
            type_1, operational = self.outlook.costs(PlugIn(None, operations).action(self.outlook))
            self._costs[operations] = type_1 + operational
        return self._costs[operations]

    def _rolled_out(self, rollout: float | None) -> Array:
        return self.population.weights(PlugIn(rollout).margin(self.outlook))

    def best_operations(self, rollout: float | None) -> float:
        """Successive parabolas through the best of all the scores tried so far."""
        weights = self._rolled_out(rollout)
        for score in _FIRST_SCORES:
            self.cost(score)
        for _ in range(40):
            scores = np.array(sorted(score for score in self._costs if score is not None))
            regrets = np.array([weights @ self.cost(score) for score in scores])
            if np.ptp(regrets) <= 1e-11 * np.abs(regrets).max():
                return 0.0  # the action does not depend on the effect
            k = int(regrets.argmin())
            trial = self._next_score(scores, regrets, k)
            if trial is None:
                break
            self.cost(trial)
        return float(scores[k])

    def _next_score(self, scores: Array, regrets: Array, k: int) -> float | None:
        best = scores[k]
        if k in (0, len(scores) - 1):
            return best + np.sign(best) * 1.5 if abs(best) < _WIDEST_SCORE else None
        left, right = best - scores[k - 1], scores[k + 1] - best
        rise_left, rise_right = regrets[k - 1] - regrets[k], regrets[k + 1] - regrets[k]
        bend = 2 * (rise_left * right + rise_right * left)
        step = (rise_left * right**2 - rise_right * left**2) / bend if bend > 0 else 0.0
        # A parabola through lopsided points creeps, and its vertex is off by about left·right.
        if left * right > self.tolerance and abs(step) < max(left, right) / 50:
            step = (right if right > left else -left) / 25
        return float(best + step) if abs(step) > self.tolerance else None

    def best_rollout(self, operations: float | None) -> float:
        if operations not in self._rollouts:
            excess = self.cost(operations) - self.outlook.oracle_gain
            self._rollouts[operations] = self._best_threshold(excess)
        return self._rollouts[operations]

    def _best_threshold(self, excess: Array) -> float:
        """The level that minimises the average of `excess` over the datasets rolled out."""
        order = np.argsort(self.outlook.doubt, kind="stable")
        scores = np.clip(ndtri(self.outlook.doubt[order]), -_WIDEST_SCORE, _WIDEST_SCORE)
        terms = (self.population.mass * excess)[order]
        # Summed outward from the median level, so that huge sure gains cannot swamp the rest.
        middle = int(np.searchsorted(scores, 0.0))
        running = np.concatenate(
            [-terms[:middle][::-1].cumsum()[::-1], [0], terms[middle:].cumsum()]
        )
        padded = np.concatenate([[-_WIDEST_SCORE], scores, [_WIDEST_SCORE]])
        between = (padded[1:] + padded[:-1]) / 2
        k = int(running.argmin())
        reference = self._rolled_out(between[k])

        def change(score: float) -> float:
            return (self._rolled_out(score) - reference) @ excess

        offsets = np.array([-64, -16, -4, -1, 0, 1, 4, 16, 64])
        # Rounded, since two trials a hair apart would close the bracket on one side.
        between = between.round(7)
        nearby = between[np.clip(k + offsets, 0, len(between) - 1)]
        trials = np.unique([-_WIDEST_SCORE, 0.0, _WIDEST_SCORE, *nearby])
        changes = np.array([change(score) for score in trials])
        # Only downhill from the rough answer: far from it, `excess` may be too wild to interpolate.
        j = int(np.searchsorted(trials, between[k]))
        for step in (1, -1):
            while 0 <= j + step < len(trials) and changes[j + step] <= changes[j]:
                j += step
        bounds = trials[max(j - 1, 0)], trials[min(j + 1, len(trials) - 1)]
        options = {"xatol": self.tolerance * min(bounds[1] - bounds[0], 0.1)}
        found = minimize_scalar(change, bounds=bounds, method="bounded", options=options)
        best, least = (found.x, found.fun) if found.fun < changes[j] else (trials[j], changes[j])
        return 0.0 if least == changes[trials == 0][0] else float(best)
