"""What a choice among variants costs, against an oracle who rolls out the best one, if any pays.

A rule's gain needs only its own variant's posterior, and so every gap between rules is exact. The
oracle's needs their joint posterior. It is the leading variant's own part, which is exact too, and
what the others add to that, which is a mean over a few joint draws.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from patro_sim._numerics.arrays import Array, Quantities
from patro_sim._posteriors.effects import Effects
from patro_sim._rules.views import DecisionProblem


@dataclass(frozen=True)
class Oracle:
    """Answers are by choice."""

    each: DecisionProblem  # with a row for each variant
    effects: Effects
    joint: Array  # see `Posterior.joint`

    @property
    def _draws(self) -> Array:
        return self.joint[..., : self.effects.variants]

    @cached_property
    def _given(self) -> Quantities:
        values = np.moveaxis(self.joint[..., self.effects.variants :], 2, 0)
        return dict(zip(self.each.posterior.nodes.quantities, values, strict=True))

    @cached_property
    def _break_even(self) -> Array:
        return self.each.problem.break_even(self._given)

    def _of(self, rows: Array) -> Array:
        return self._draws[np.arange(len(rows)), :, rows % self.effects.variants]

    def _best_net(self, effect: Array) -> Array:
        """Where it is positive; the best payoff rises with the effect."""
        best = self.each.problem.best_net(np.maximum(effect, self._break_even), self._given)
        return np.where(effect > self._break_even, best, 0)

    @cached_property
    def _largest(self) -> Array:
        return self._draws.max(axis=2)

    @cached_property
    def _none_pays(self) -> Array:
        return self._largest <= self._break_even

    @cached_property
    def _leading(self) -> Array:
        return self.effects.leading(np.nan_to_num(self.each.oracle_gain))

    @cached_property
    def gain(self) -> Array:
        problem, nodes = self.each.problem, self.each.posterior.nodes
        leading = self._of(self._leading)
        if problem.moves_break_even(self._given):
            # A few nodes over a key would miss its corner, so that is left to the draws.
            def smooth(effect: Array, given: Quantities) -> Array:
                return problem.best_net(np.maximum(effect, problem.break_even()), given)

            exact = nodes.expect(smooth(nodes.effect, nodes.quantities))
            drawn = smooth(leading, self._given)
        else:
            exact, drawn = self.each.oracle_gain, self._best_net(leading)
        return exact[self._leading] + (self._best_net(self._largest) - drawn).mean(axis=1)

    @cached_property
    def rollout(self) -> Array:
        return 1 - self._none_pays.mean(axis=1)

    def costs(self, rows: Array, action: Array) -> tuple[Array, Array]:
        """The type 1 and operational regret of rolling out these rows. `action` is by row."""
        own = self.each.oracle_gain - np.add(*self.each.costs(action))
        net = self.each.problem.net(action[rows, None], self._of(rows), self._given)
        type_1 = -np.where(self._none_pays, net, 0).mean(axis=1)
        return type_1, self.gain - own[rows] - type_1

    def is_best(self, rows: Array) -> Array:
        """The probability that it pays, and that no variant has a larger effect."""
        return ((self._of(rows) == self._largest) & ~self._none_pays).mean(axis=1)

    @property
    def prob_best(self) -> Array:
        """By row. A tie, at a point mass, is split evenly."""
        best = self._draws == self._largest[..., None]
        return (best / best.sum(axis=2, keepdims=True)).mean(axis=1).ravel()
