"""What a posterior expects of a rollout: the oracle's gain, and what an action would cost."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from patro_sim._engines.base import Posterior
from patro_sim._numerics.arrays import Array
from patro_sim._payoffs.problem import Problem


@dataclass(frozen=True)
class Outlook:
    """Posterior expectations for a batch of datasets, one entry a dataset."""

    posterior: Posterior
    problem: Problem
    doubt_jumps: bool = False
    _known_costs: dict[bytes, tuple[Array, Array]] = field(default_factory=dict, repr=False)

    @cached_property
    def _best_net(self) -> Array:
        nodes = self.posterior.nodes
        return self.problem.best_net(nodes.effect, nodes.sigma)

    @cached_property
    def _weights(self) -> tuple[Array, Array]:
        """The nodes' weights where the oracle holds back, and where it rolls out."""
        nodes = self.posterior.nodes
        pays = nodes.weight * (nodes.effect > self.problem.break_even(nodes.sigma))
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
        return -self.posterior.nodes.expect(self._best_net, self._weights[0])

    @cached_property
    def break_even(self) -> Array:
        """τ* at the posterior mean of the treated variance."""
        return self.problem.break_even(self.posterior.nodes.rms_sigma)

    @cached_property
    def doubt(self) -> Array:
        """P(τ ≤ τ*)."""
        return self.posterior.cdf(self.break_even)

    def quantile_margin(self, level: float) -> Array:
        """Positive where the quantile exceeds τ*, in the form that interpolates best.

        A quantile sticks at a point mass, but `doubt` jumps where τ* moves across one.
        """
        if self.doubt_jumps:
            return self.posterior.quantile(level) - self.break_even
        return level - self.doubt

    def act_as_if(self, effect: Array) -> Array:
        """u#(effect), at the posterior mean of the treated variance."""
        return self.problem.best_action(effect, self.posterior.nodes.rms_sigma)

    def costs(self, action: Array) -> tuple[Array, Array]:
        """The type 1 and operational regret of rolling out with this action."""
        key = action.tobytes()  # several rules share an action
        if key not in self._known_costs:
            nodes = self.posterior.nodes
            loss = self.problem.loss(
                nodes.spread(action), nodes.effect, nodes.sigma, self._best_net
            )
            below, above = (nodes.expect(loss, weight) for weight in self._weights)
            self._known_costs[key] = self._least_harm + below, above
        return self._known_costs[key]

    def gain(self, action: Array) -> Array:
        """The expected net payoff of rolling out with this action."""
        nodes = self.posterior.nodes
        return nodes.expect(self.problem.net(nodes.spread(action), nodes.effect, nodes.sigma))
