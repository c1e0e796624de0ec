"""A payoff set in its context: how many units, at what cost, against which status quo."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from patro_sim._errors import InputError
from patro_sim._numerics.arrays import NOISE, NOISE_VARIANCE, Array, Nodes, Quantities
from patro_sim._payoffs.base import ClosedForms, LossOfAction, Payoff
from patro_sim._payoffs.learned import ROLLOUT_COST, with_keys

if TYPE_CHECKING:
    from patro_sim._numerics.splines import Splines
    from patro_sim._payoffs.solver import Solver

_MOST_MISSED = 1e-4  # of the stake, by the search for the best action
_LEAST_REGRET = 1e-8  # of the stake; a numerical maximiser leaves noise of about this size
_FARTHEST = 1e6  # scales from the usual break-even effect, where a rollout always or never pays
_SMALL = 1e-3  # of a quantity's usual size


@dataclass(frozen=True)
class Problem:
    """Net payoffs of a rollout, in totals over the rollout units.

    Wherever an argument is `given`, it holds the values of any uncertain quantities beside the
    effect: the noise, or keys of the payoff. Without them, each has its usual value. The status
    quo has the same values as a rollout, but for those in `before`, and for a treated variance.
    """

    payoff: Payoff
    units: float
    sigma: float  # the usual sd of one unit's noise
    scale: float  # a typical change in the effect, for numerical searches
    currency: str = ""
    before: dict[str, float] = field(default_factory=dict)  # of quantities that the change moves
    solver: "Solver | None" = None  # where it is known which serves this payoff

    @cached_property
    def _answers(self) -> "Solver":
        from patro_sim._payoffs.peaks import solver_for  # late, since SciPy is slow to import

        return self.solver or solver_for(self.payoff, self.scale, self.sigma)

    @property
    def has_closed_forms(self) -> bool:
        return isinstance(self.payoff, ClosedForms)

    @property
    def action_name(self) -> str | None:
        """None if there is no action, whether the payoff says so or merely ignores it."""
        return self.payoff.action_name if self._answers.has_action else None

    @cached_property
    def too_rough(self) -> str | None:
        """Why the best actions cannot be trusted, if they cannot."""
        if self.has_closed_forms:
            return None
        missed = self.units * self._answers.shortfall(float(self.break_even()), self._keys()[0])
        if missed <= _MOST_MISSED * self.stake:
            return None
        return (
            f"the payoff has too many peaks to be sure of the highest, and a finer search gains up "
            f"to {missed:.2g} more. Actions, gains and regrets may be off by as much. Smooth the "
            "payoff, or narrow action_bounds"
        )

    def _keys(self, given: Quantities | None = None) -> tuple[Array, Quantities]:
        """The sigma and the keys with which G is to be taken."""
        keys = {name: values for name, values in (given or {}).items() if name != ROLLOUT_COST}
        sigma = keys.pop(NOISE, np.array(self.sigma, dtype=float))
        return np.sqrt(keys.pop(NOISE_VARIANCE)) if NOISE_VARIANCE in keys else sigma, keys

    def _unmoved(self, given: Quantities | None) -> Quantities:
        """Those that hold without the change too."""
        moved = NOISE_VARIANCE, ROLLOUT_COST, *self.before
        return {name: values for name, values in (given or {}).items() if name not in moved}

    def _today(self, given: Quantities | None) -> Quantities:
        return self._unmoved(given) | {name: np.array(v) for name, v in self.before.items()}

    def action_today(self, given: Quantities | None = None) -> Array:
        """u#(0, θ0): the best action without the change."""
        return self.best_action(np.zeros(1), self._today(given))

    def payoff_today(self, given: Quantities | None = None) -> Array | float:
        """G(u#(0, θ0) | 0, θ0): one unit's payoff without the change."""
        if not self._unmoved(given):
            return self.status_quo
        return self._best_payoff(np.zeros(1), self._today(given))

    @cached_property
    def status_quo_action(self) -> Array:
        """The usual `action_today`."""
        return self.action_today()

    @cached_property
    def status_quo(self) -> float:
        """The usual `payoff_today`."""
        sigma, keys = self._keys(self._today(None))
        with np.errstate(all="ignore"):
            value = float(self._answers.best_payoff(np.zeros(1), sigma, **keys)[0])
            flat = self.has_closed_forms and not np.isfinite(
                self._answers.effect_that_pays(value, sigma, **keys)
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
        sigma, keys = self._keys(given)
        return self._answers.expected_payoff(action, effect, sigma, **keys)

    def best_action(self, effect: Array, given: Quantities | None = None) -> Array:
        """u#(τ): the action that maximises G where the effect is known."""
        sigma, keys = self._keys(given)
        return self._answers.best_action(effect, sigma, **keys)

    def _best_payoff(self, effect: Array, given: Quantities | None) -> Array:
        sigma, keys = self._keys(given)
        return self._answers.best_payoff(effect, sigma, **keys)

    def _as_taken(self, nodes: Nodes) -> Nodes:
        """The same nodes, with their quantities as G takes them."""
        sigma, keys = self._keys(nodes.quantities)
        return replace(nodes, quantities=keys | {NOISE: sigma})

    def gain(self, action: Array, posterior: Nodes) -> Array:
        """The expected net payoff of rolling out with this action, for each dataset."""
        net = self.net(posterior.spread(action), posterior.effect, posterior.quantities)
        return posterior.expect(net)

    def bayes_action(self, posterior: Nodes) -> Array:
        """The maximiser of E[G(u | τ)] for each dataset."""
        return self._answers.bayes_action(self._as_taken(posterior))

    def net(self, action: Array, effect: Array, given: Quantities | None = None) -> Array:
        """What rolling out with this action gains over the status quo."""
        return self.total(self.unit_payoff(action, effect, given), given)

    def best_net(self, effect: Array, given: Quantities | None = None) -> Array:
        """Π(τ | τ): what rolling out gains for one who knows the effect."""
        return self.total(self._best_payoff(effect, given), given)

    def total(self, unit_payoff: Array, given: Quantities | None) -> Array:
        """Π = N·(G − G(u#(0) | 0)) − c."""
        return self.units * (unit_payoff - self.payoff_today(given)) - self.cost(given)

    def cost(self, given: Quantities | None) -> Any:
        return (given or {}).get(ROLLOUT_COST, self.payoff.rollout_cost)

    def loss(
        self, action: Array, effect: Array, given: Quantities | None, best_net: Array
    ) -> Array:
        """How far the action's net payoff falls short of `best_net`."""
        if isinstance(self.payoff, ClosedForms):
            sigma, keys = self._keys(given)
            return self.units * with_keys(self.payoff, keys).loss(action, effect, sigma)
        return best_net - self.net(action, effect, given)

    def at_nodes(self, nodes: Nodes) -> tuple[Array, Array]:
        """One unit's best payoff at each node, and the `best_net` that it makes."""
        best = self._best_payoff(nodes.effect, nodes.quantities)
        return best, self.total(best, nodes.quantities)

    def expected_loss(
        self, nodes: Nodes, weights: tuple[Array, Array], best: Array
    ) -> LossOfAction:
        """The mean of `loss` under each set of weights, given a unit's `best` at the nodes."""
        payoff, (sigma, keys) = self.payoff, self._keys(nodes.quantities)
        if isinstance(payoff, ClosedForms) and not keys:
            per_unit = payoff.expected_loss(self._as_taken(nodes), weights)
            return lambda action: self.units * per_unit(action)

        def expected(action: Array) -> Array:
            action = nodes.spread(action)
            loss = best - self._answers.expected_payoff(action, nodes.effect, sigma, **keys)
            return self.units * np.array([nodes.expect(loss, weight) for weight in weights])

        return expected

    def pays(self, nodes: Nodes, best_net: Array) -> Array:
        """Where the oracle rolls out. A point mass may sit right on a break-even that stays put."""
        if not nodes.quantities:
            return nodes.effect > self.break_even()
        if self.moves_break_even(nodes.quantities):
            return best_net > 0
        return (best_net > 0) & (nodes.effect != self.break_even())

    def moves_break_even(self, given: Quantities | None) -> bool:
        """With nothing to pay and nothing moved, it is zero whatever the keys."""
        if not given:
            return False
        return bool(self.payoff.rollout_cost or self.before or given.keys() - self._unmoved(given))

    def break_even(self, given: Quantities | None = None) -> Array:
        """τ*, above which the oracle rolls out. It is one number, unless quantities move it."""
        usual = self._usual_break_even
        if not (given and self.moves_break_even(given)):
            return np.array(usual)
        if self.has_closed_forms or len(given) > 1:
            moved = self._effect_that_pays(given)
        else:
            ((name, values),) = given.items()
            moved = self._splines(name)(np.asarray(values))
        if NOISE_VARIANCE in given:  # exactly the usual value at the usual sd, for a point mass
            moved = np.where(self._keys(given)[0] == self.sigma, usual, moved)
        return np.clip(moved, usual - _FARTHEST * self.scale, usual + _FARTHEST * self.scale)

    def _effect_that_pays(self, given: Quantities | None = None) -> Array:
        """Where a unit's payoff is that of the status quo, with its share of the cost."""
        sigma, keys = self._keys(given)
        hurdle = self.payoff_today(given) + self.cost(given) / self.units
        shape = np.broadcast_shapes(*(np.shape(each) for each in (given or {}).values()))
        return self._answers.effect_that_pays(hurdle, sigma, **keys).reshape(shape)

    def _splines(self, name: str) -> "Splines":
        """Of break-even in one quantity, since a user's payoff takes a search at each value."""
        from patro_sim._numerics.splines import Splines

        if name not in self._known_splines:
            usual = {NOISE: self.sigma, NOISE_VARIANCE: self.sigma**2} | vars(self.payoff)
            unit = _SMALL * (abs(usual[name]) or 1.0)
            self._known_splines[name] = Splines(partial(self._along, name), unit, self.scale)
        return self._known_splines[name]

    def _along(self, name: str, values: Array) -> Array:
        return self._effect_that_pays({name: values})

    @cached_property
    def _known_splines(self) -> dict[str, "Splines"]:
        return {}

    @cached_property
    def stake(self) -> float:
        """What the oracle gains one `scale` above break-even."""
        return float(self.best_net(self.break_even() + np.array([self.scale]))[0])

    @property
    def least_regret(self) -> float:
        """A regret under this is too small to take percentages of."""
        return _LEAST_REGRET * self.stake

    @cached_property
    def _usual_break_even(self) -> float:
        if not (self.payoff.rollout_cost or self.before):
            return 0.0
        if np.isinf(effect := float(self._effect_that_pays())):
            raise InputError(
                "The payoff has no break-even effect: the best payoff must rise with the effect, "
                "and pass the status quo's payoff plus rollout_cost somewhere."
            )
        return effect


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
