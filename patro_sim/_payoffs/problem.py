"""A payoff set in its context: how many units, at what cost, against which status quo."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from patro_sim._errors import InputError
from patro_sim._numerics.arrays import NOISE_VARIANCE, Array, Nodes, Quantities
from patro_sim._payoffs.base import ClosedForms, LossOfAction, Payoff

if TYPE_CHECKING:
    from patro_sim._payoffs.solver import Solver

_MOST_MISSED = 1e-4  # of the stake, by the search for the best action
_LEAST_REGRET = 1e-8  # of the stake; a numerical maximiser leaves noise of about this size


@dataclass(frozen=True)
class Problem:
    """Net payoffs of a rollout, in totals over the rollout units.

    Wherever an argument is `given`, it holds the values of any uncertain quantities beside the
    effect. Without them, and always for the status quo, the payoff has its usual `sigma`.
    """

    payoff: Payoff
    units: float
    sigma: float  # the usual sd of one unit's noise
    scale: float  # a typical change in the effect, for numerical searches
    currency: str = ""

    @cached_property
    def _answers(self) -> "ClosedForms | Solver":
        if isinstance(self.payoff, ClosedForms):
            return self.payoff
        from patro_sim._payoffs.peaks import solver_for  # late, since SciPy is slow to import

        return solver_for(self.payoff, self.scale, self.sigma)

    @property
    def has_closed_forms(self) -> bool:
        return isinstance(self.payoff, ClosedForms)

    @property
    def action_name(self) -> str | None:
        """None if there is no action, whether the payoff says so or merely ignores it."""
        has_action = isinstance(self._answers, ClosedForms) or self._answers.has_action
        return self.payoff.action_name if has_action else None

    @cached_property
    def too_rough(self) -> str | None:
        """Why the best actions cannot be trusted, if they cannot."""
        if isinstance(self._answers, ClosedForms):
            return None
        missed = self.units * self._answers.shortfall(float(self.break_even()), self._noise())
        if missed <= _MOST_MISSED * self.stake:
            return None
        return (
            f"the payoff has too many peaks to be sure of the highest, and a finer search gains up "
            f"to {missed:.2g} more. Actions, gains and regrets may be off by as much. Smooth the "
            "payoff, or narrow action_bounds"
        )

    def _noise(self, given: Quantities | None = None) -> Array:
        return np.sqrt(given[NOISE_VARIANCE]) if given else np.array(self.sigma, dtype=float)

    @cached_property
    def status_quo_action(self) -> Array:
        """u#(0): the best action where there is no effect."""
        return self.best_action(np.zeros(1))

    @cached_property
    def status_quo(self) -> float:
        """G(u#(0) | 0): one unit's payoff without the change."""
        with np.errstate(all="ignore"):
            value = float(self._answers.best_payoff(np.zeros(1), self._noise())[0])
            flat = self.has_closed_forms and not np.isfinite(
                self._answers.effect_that_pays(value, self._noise())
            )
        if flat or not np.isfinite(value):
            raise InputError(
                "The payoff has no finite best value at an effect of 0, or it is too large or "
                "small for floating point. Check the [payoff] keys and the action's bounds; "
                "service and loglinear_pricing take sigma and the effect on the log scale."
            )
        return value

    def unit_payoff(self, action: Array, effect: Array, given: Quantities | None = None) -> Array:
        """G(u | τ): one unit's expected payoff from an action."""
        return self._answers.expected_payoff(action, effect, self._noise(given))

    def best_action(self, effect: Array, given: Quantities | None = None) -> Array:
        """u#(τ): the action that maximises G where the effect is known."""
        return self._answers.best_action(effect, self._noise(given))

    def with_noise(self, nodes: Nodes) -> Nodes:
        """The same nodes, with their quantities as the payoff takes them."""
        return replace(nodes, quantities={"sigma": self._noise(nodes.quantities)})

    def gain(self, action: Array, posterior: Nodes) -> Array:
        """The expected net payoff of rolling out with this action, for each dataset."""
        net = self.net(posterior.spread(action), posterior.effect, posterior.quantities)
        return posterior.expect(net)

    def bayes_action(self, posterior: Nodes) -> Array:
        """The maximiser of E[G(u | τ)] for each dataset."""
        return self._answers.bayes_action(self.with_noise(posterior))

    def net(self, action: Array, effect: Array, given: Quantities | None = None) -> Array:
        """What rolling out with this action gains over the status quo."""
        return self._total(self.unit_payoff(action, effect, given))

    def best_net(self, effect: Array, given: Quantities | None = None) -> Array:
        """Π(τ | τ): what rolling out gains for one who knows the effect."""
        return self._total(self._answers.best_payoff(effect, self._noise(given)))

    def _total(self, unit_payoff: Array) -> Array:
        """Π = N·(G − G(u#(0) | 0)) − c."""
        return self.units * (unit_payoff - self.status_quo) - self.payoff.rollout_cost

    def loss(
        self, action: Array, effect: Array, given: Quantities | None, best_net: Array
    ) -> Array:
        """How far the action's net payoff falls short of `best_net`."""
        if isinstance(self.payoff, ClosedForms):
            return self.units * self.payoff.loss(action, effect, self._noise(given))
        return best_net - self.net(action, effect, given)

    def expected_loss(
        self, nodes: Nodes, weights: tuple[Array, Array], best_net: Array
    ) -> LossOfAction:
        """The mean of `loss` under each set of weights, given `best_net` at the nodes."""
        if isinstance(self.payoff, ClosedForms):
            per_unit = self.payoff.expected_loss(self.with_noise(nodes), weights)
            return lambda action: self.units * per_unit(action)

        def expected(action: Array) -> Array:
            loss = self.loss(nodes.spread(action), nodes.effect, nodes.quantities, best_net)
            return np.array([nodes.expect(loss, weight) for weight in weights])

        return expected

    def break_even(self, given: Quantities | None = None) -> Array:
        """τ*, above which the oracle rolls out. It is one number, unless quantities are given."""
        if not given:
            return np.array(self._usual_break_even)
        # Exactly the usual value at the usual sd: a point mass may sit right on it.
        sigma = self._noise(given)
        moved = self._answers.effect_that_pays(self._hurdle, sigma)
        return np.where(sigma == self.sigma, self._usual_break_even, moved)

    @cached_property
    def stake(self) -> float:
        """What the oracle gains one `scale` above break-even."""
        return float(self.best_net(self.break_even() + np.array([self.scale]))[0])

    @property
    def least_regret(self) -> float:
        """A regret under this is too small to take percentages of."""
        return _LEAST_REGRET * self.stake

    @property
    def _hurdle(self) -> float:
        """The unit payoff at which a rollout just pays for itself."""
        return self.status_quo + self.payoff.rollout_cost / self.units

    @cached_property
    def _usual_break_even(self) -> float:
        if self.payoff.rollout_cost == 0:
            return 0.0
        return float(self._answers.effect_that_pays(self._hurdle, self._noise()))


def stand_in_sigma(payoff: Payoff, scale: float, key: str = "experiment.sigma") -> float:
    """A value for a missing sigma, if the payoff makes no use of it."""
    effects = scale * np.array([0.0, 1.0])
    with np.errstate(all="ignore"):
        first, second = (
            Problem(payoff, 1, s, scale)._answers.best_payoff(effects, np.array(s))
            for s in (0.5, 1.0)
        )
    if not np.array_equal(first, second):
        raise InputError(f"{key}: missing; the payoff needs the sd of one unit's noise.")
    return scale
