"""What a rule sees of a batch of datasets. Every answer has one entry a dataset."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from patro_sim._numerics.arrays import Array, Distributions, Estimate, Quantities
from patro_sim._payoffs.problem import Problem

_MOST_REMEMBERED = 256  # about as many as one rule's tuning asks for
_EXTREME_LEVEL = 0.01


class Memory:
    """Recent answers. Rules share quantiles and actions, and tuning asks for each many times."""

    def __init__(self) -> None:
        self._answers: dict[Hashable, Any] = {}

    def __call__[T](self, question: Callable[[Array], T], argument: Array) -> T:
        key = question.__name__, argument.shape, argument.tobytes()
        if key not in self._answers:
            if len(self._answers) == _MOST_REMEMBERED:
                del self._answers[next(iter(self._answers))]
            self._answers[key] = question(argument)
        return self._answers[key]


@dataclass(frozen=True)
class PosteriorView:
    """The posteriors of the effect. Arrays are copies, so that a rule may change them."""

    distributions: Distributions
    classical: Estimate
    _memory: Memory = field(default_factory=Memory, repr=False)

    @property
    def mean(self) -> Array:
        return self.distributions.nodes.mean.copy()

    @property
    def sd(self) -> Array:
        return self.distributions.nodes.sd.copy()

    @property
    def estimate(self) -> Array:
        """The effect as one without a prior would estimate it."""
        return self.classical.value.copy()

    @property
    def se(self) -> Array:
        """The standard error of `estimate`."""
        return self.classical.se.copy()

    def quantile(self, q: ArrayLike) -> Array:
        """The least effect x with P(τ ≤ x) ≥ q."""
        level = np.asarray(q, dtype=float)
        if not ((level > 0) & (level < 1)).all():
            raise ValueError(f"quantile(q) needs 0 < q < 1, not {level}")
        return self._memory(self.distributions.quantile, level).copy()

    def cdf(self, x: ArrayLike) -> Array:
        """P(τ ≤ x)."""
        points = np.broadcast_to(np.asarray(x, dtype=float), self.classical.value.shape)
        return self._memory(self.distributions.cdf, points).copy()


@dataclass(frozen=True)
class DecisionProblem:
    """The economics under each dataset's posterior, in totals over the rollout units."""

    problem: Problem
    posterior: Distributions
    crosses_spike: bool = False  # whether τ* moves across a point mass as the data change
    plug_in: Quantities | None = None  # in place of the quantities' posterior means
    _memory: Memory = field(default_factory=Memory, repr=False)

    @property
    def _given(self) -> Quantities:
        return self.plug_in or self.posterior.nodes.plug_in

    def given(self, quantities: Quantities) -> Self:
        """The problem as seen by one who takes these for the quantities beside the effect."""
        return replace(self, plug_in=quantities, _memory=Memory()) if quantities else self

    @cached_property
    def _break_even(self) -> Array:
        return self.problem.break_even(self._given) + np.zeros(self.posterior.size)

    @property
    def break_even(self) -> Array:
        """τ*, the effect above which rolling out pays."""
        return self._break_even.copy()

    @property
    def action_bounds(self) -> tuple[float, float]:
        return self.problem.payoff.action_bounds()

    def best_action(self, effect: ArrayLike) -> Array:
        """u#(effect), the action of one who takes this effect for the truth."""
        effects = np.broadcast_to(np.asarray(effect, dtype=float), self._break_even.shape)
        return self._memory(self._best_action, effects).copy()

    def _best_action(self, effect: Array) -> Array:
        return self.problem.best_action(effect, self._given)

    @cached_property
    def bayes_action(self) -> Array:
        """The action with the highest posterior expected payoff."""
        return self.problem.bayes_action(self.posterior.nodes)

    @cached_property
    def _below_break_even(self) -> Array:
        return self.posterior.cdf(self._break_even)

    def quantile_margin(self, posterior: PosteriorView, level: float) -> Array:
        """Positive where the quantile exceeds τ*, in the form that interpolates best.

        A quantile sticks at a point mass, but P(τ ≤ τ*) jumps where τ* moves across one.
        """
        if self.crosses_spike:
            return posterior.quantile(level) - self._break_even
        below = self._below_break_even
        if _EXTREME_LEVEL < level < 1 - _EXTREME_LEVEL:
            return level - below
        # On the log scale, the margin crosses zero steeply however extreme the level. It is
        # logit(level) − logit(the mean of level and P(τ ≤ τ*)), which stays finite.
        return np.log(level / (level + below) * (2 - level - below) / (1 - level))

    @cached_property
    def _at_nodes(self) -> tuple[Array, Array]:
        return self.problem.at_nodes(self.posterior.nodes)

    @property
    def _best_net(self) -> Array:
        return self._at_nodes[1]

    @cached_property
    def _weights(self) -> tuple[Array, Array]:
        """The nodes' weights where the oracle holds back, and where it rolls out."""
        nodes = self.posterior.nodes
        pays = nodes.weight * self.problem.pays(nodes, self._best_net)
        return nodes.weight - pays, pays

    @cached_property
    def oracle_gain(self) -> Array:
        """The oracle's expected net payoff, which is the regret of not rolling out."""
        return self.posterior.nodes.expect(self._best_net, self._weights[1])

    @cached_property
    def oracle_rollout(self) -> Array:
        """The probability that the oracle rolls out."""
        return self.posterior.nodes.expect(np.ones(1), self._weights[1])

    @cached_property
    def _least_harm(self) -> Array:
        """E[−Π(τ | τ); τ ≤ τ*]: what rolling out in error loses even with the best action."""
        return -self.posterior.nodes.expect(self._best_net, self._weights[0])

    @cached_property
    def _expected_loss(self) -> Callable[[Array], Array]:
        return self.problem.expected_loss(self.posterior.nodes, self._weights, self._at_nodes[0])

    def costs(self, action: Array) -> tuple[Array, Array]:
        """The type 1 and operational regret of rolling out with this action."""
        return self._memory(self._costs, action)

    def _costs(self, action: Array) -> tuple[Array, Array]:
        below, above = self._expected_loss(action)
        return self._least_harm + below, above

    def gain(self, action: Array) -> Array:
        """The expected net payoff of rolling out with this action."""
        return self.problem.gain(action, self.posterior.nodes)
