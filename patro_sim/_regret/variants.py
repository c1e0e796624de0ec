"""What a choice among variants costs, against an oracle who rolls out the best one, if any pays.

A rule's gain needs only its own variant's posterior, and so every gap between rules is exact. The
oracle's needs their joint posterior. It is the leading variant's own part, which is exact too, and
what the others add to that, which is a mean over a few joint draws.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from patro_sim._numerics.arrays import Array, Nodes
from patro_sim._posteriors.effects import Effects
from patro_sim._rules.views import DecisionProblem


@dataclass(frozen=True)
class Oracle:
    """Answers are by choice."""

    each: DecisionProblem  # with a row for each variant
    effects: Effects
    draws: Array  # by choice, draw and variant

    def _of(self, rows: Array) -> Array:
        return self.draws[np.arange(len(rows)), :, rows % self.effects.variants]

    def _best_net(self, effect: Array) -> Array:
        """Where it is positive; the best payoff rises with the effect."""
        problem = self.each.problem
        pays = problem.pays(Nodes(effect, effect, np.arange(len(effect))), effect)
        return np.where(pays, problem.best_net(np.maximum(effect, problem.break_even())), 0)

    @cached_property
    def _largest(self) -> Array:
        return self.draws.max(axis=2)

    @cached_property
    def _none_pays(self) -> Array:
        return self._largest <= self.each.problem.break_even()

    @cached_property
    def _leading(self) -> Array:
        return self.effects.leading(np.nan_to_num(self.each.oracle_gain))

    @cached_property
    def gain(self) -> Array:
        added = self._best_net(self._largest) - self._best_net(self._of(self._leading))
        return self.each.oracle_gain[self._leading] + added.mean(axis=1)

    @cached_property
    def rollout(self) -> Array:
        return 1 - self._none_pays.mean(axis=1)

    def costs(self, rows: Array, action: Array) -> tuple[Array, Array]:
        """The type 1 and operational regret of rolling out these rows. `action` is by row."""
        own = self.each.oracle_gain - np.add(*self.each.costs(action))
        net = self.each.problem.net(action[rows, None], self._of(rows))
        type_1 = -np.where(self._none_pays, net, 0).mean(axis=1)
        return type_1, self.gain - own[rows] - type_1

    def is_best(self, rows: Array) -> Array:
        """The probability that it pays, and that no variant has a larger effect."""
        return ((self._of(rows) == self._largest) & ~self._none_pays).mean(axis=1)

    @property
    def prob_best(self) -> Array:
        """By row. A tie, at a point mass, is split evenly."""
        best = self.draws == self._largest[..., None]
        return (best / best.sum(axis=2, keepdims=True)).mean(axis=1).ravel()
