"""What every payoff states, and the general answers for all that it leaves unstated."""

from collections.abc import Callable, Mapping
from copy import copy
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, ValidationInfo, field_validator
from typing_extensions import Format, get_annotations

from patro_sim._numerics.arrays import NOISE, Array, Nodes
from patro_sim._payoffs.learned import Learned

LARGEST = 1e30  # for any number in a scenario, so that products of a few stay finite
Real = Annotated[float, Field(ge=-LARGEST, le=LARGEST)]
Positive = Annotated[float, Field(gt=0, le=LARGEST)]
NonNegative = Annotated[float, Field(ge=0, le=LARGEST)]

type Scale = Literal["difference", "percent", "log", "log odds"]
"""Of an effect: in the outcome's units, or as a percent lift, a log ratio or a log odds ratio."""

type LossOfAction = Callable[[Array], Array]
"""An action for each dataset -> its expected loss, by set of weights and dataset."""


class Payoff(BaseModel):
    """One unit's expected payoff G(action | effect). Subclass it to state your own.

    Declare parameters as annotated fields, write `expected_payoff`, and override
    `action_bounds` if the action is bounded. The fields become keys of the scenario's
    `[payoff]` table, and `kind` is the name that selects the class there. The action is one real
    number. The best payoff must rise with the effect, and no faster than an exponential;
    `InputError` is raised where it is used otherwise.

    A numeric field may come from a scalar variable of the experiment's model, as in
    `Staffing(wage={"from": "wage"})`. In `expected_payoff` it is then an array like `effect`.

    Attributes:
        kind: The name for `payoff.kind`; by default the class's own.
        action_name: What outputs call the action; None if there is none.
        rollout_cost: Paid once, on rolling out.
        rollout_units: How many units a rollout reaches; by default `experiment.n`.
        sigma: The sd of a unit's noise in the payoff; by default `experiment.sigma`.

    Example:
        class Staffing(patro_sim.Payoff):
            wage: float

            def expected_payoff(self, action, effect, sigma):
                return np.exp(effect) * np.log1p(action) - self.wage * action

            def action_bounds(self):
                return 0.0, np.inf

        patro_sim.solve("newsvendor", payoff=Staffing(wage=0.2))
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    kind: ClassVar[str] = ""
    action_name: ClassVar[str | None] = "action"

    rollout_cost: NonNegative = 0.0
    rollout_units: Positive | None = None
    sigma: NonNegative | None = None

    def __init_subclass__(cls, **config: Any) -> None:
        super().__init_subclass__(**config)
        _keep_own_sigma(cls)

    @field_validator("*", mode="wrap")
    @classmethod
    def _or_learned(cls, value: Any, checked: Callable[[Any], Any], field: ValidationInfo) -> Any:
        if isinstance(value, Learned):
            return value
        try:
            return checked(value)
        except ValidationError:
            if not (isinstance(value, Mapping) and value.keys() & {"from", "status_quo"}):
                raise
        key = str(field.field_name)
        return Learned.read(key, value, cls.model_fields[key].default, checked)

    def expected_payoff(self, action: Array, effect: Array, sigma: Array) -> Array:
        """G(u | τ), elementwise on arrays of one shape, which it must leave unchanged.

        Args:
            action: u, within `action_bounds`.
            effect: τ, in the outcome's units.
            sigma: The sd of one unit's noise, which G averages over.

        Returns:
            One unit's expected payoff, in the same shape.
        """
        raise NotImplementedError("a payoff must define expected_payoff(action, effect, sigma)")

    def action_bounds(self) -> tuple[float, float]:
        """The least and greatest allowed action; either may be infinite."""
        return -np.inf, np.inf


def _annotations(cls: type) -> dict[str, Any]:
    # From Python 3.14 an annotation may name a class that does not exist yet.
    return get_annotations(cls, format=Format.FORWARDREF)


def _keep_own_sigma(cls: type[Payoff]) -> None:
    """Declare on `cls` any `sigma` of the user's, so that pydantic prefers it to the shared key."""
    for owner in cls.__mro__:
        annotations = _annotations(owner)
        if owner is Payoff or not ("sigma" in annotations or "sigma" in vars(owner)):
            continue
        # Unannotated, it is a method, a property or a constant, and not a field's default.
        annotation = annotations.get("sigma", ClassVar)
        if owner is not cls and issubclass(owner, BaseModel) and "sigma" in owner.model_fields:
            field = copy(owner.model_fields["sigma"])
            annotation, cls.sigma = field.annotation, field  # type: ignore[assignment]
        cls.__annotations__ = _annotations(cls) | {"sigma": annotation}
        return


def noise_of(payoff: Payoff) -> float | None:
    """`payoff.sigma`, unless a user's class gives that name a meaning of its own."""
    return payoff.sigma if "sigma" in shared_keys(type(payoff)) else None


def shared_keys(kind: type[Payoff]) -> list[str]:
    """The keys that mean for this kind what they mean for every other."""
    own = kind is not Payoff and "sigma" in _annotations(kind)
    return [key for key in Payoff.model_fields if not (own and key == "sigma")]


class ClosedForms(Payoff):
    """A built-in payoff, with formulas that the tests hold to the general solver.

    The `Nodes` that it is given have the one quantity `NOISE`. In the other methods, any key
    may be an array.
    """

    @property
    def scale(self) -> Scale | None:
        """What G takes the effect for; None if any scale will do."""
        return None

    def best_action(self, effect: Array, sigma: Array) -> Array:
        """u#(τ), the maximiser of G."""
        raise NotImplementedError

    def best_payoff(self, effect: Array, sigma: Array) -> Array:
        """G(u#(τ) | τ): one unit's payoff from the best action for a known effect."""
        return self.expected_payoff(self.best_action(effect, sigma), effect, sigma)

    def loss(self, action: Array, effect: Array, sigma: Array) -> Array:
        """G(u#(τ) | τ) − G(u | τ), in a form that does not subtract two large numbers."""
        raise NotImplementedError

    def expected_loss(self, nodes: Nodes, weights: tuple[Array, Array]) -> LossOfAction:
        """The mean of `loss`. Many actions will be tried, so it may pay to prepare for them."""

        def expected(action: Array) -> Array:
            loss = self.loss(nodes.spread(action), nodes.effect, nodes.quantities[NOISE])
            return np.array([nodes.expect(loss, weight) for weight in weights])

        return expected

    def effect_that_pays(self, payoff: Array | float, sigma: Array) -> Array:
        """The τ at which `best_payoff` equals `payoff`."""
        raise NotImplementedError

    def bayes_action(self, posterior: Nodes) -> Array:
        """The maximiser of E[G(u | τ)] under each distribution in the batch."""
        raise NotImplementedError

    def valid_above(self) -> float:
        """The least effect for which G describes the economics."""
        return -np.inf

    def cautions(self, status_quo_action: float) -> list[str]:
        """Warnings about the economics that these keys describe."""
        return []
