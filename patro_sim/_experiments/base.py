"""What an experiment states: its keys, its PyMC model and its classical estimate."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from patro_sim import _limits as limits
from patro_sim._errors import InputError
from patro_sim._numerics.arrays import Array
from patro_sim._payoffs.base import Positive, Scale
from patro_sim._plugins import kind_of
from patro_sim._priors.spec import KeyProblem

if TYPE_CHECKING:
    from patro_sim._models.base import Model
    from patro_sim._priors.prior import Prior

# A field called `treated` is meant to take the place of the property.
warnings.filterwarnings("ignore", 'Field name "treated" in .* shadows an attribute', UserWarning)

STATED_MODELS: dict[object, Any] = {}
"""Users' models, for the length of one command: no key could hold all that a class may read."""

type Arms = tuple[float, float]
"""The numbers of control and treated units."""


def _whole(value: object) -> object:
    return int(value) if isinstance(value, float) and value.is_integer() else value


WholeNumber = Annotated[int, BeforeValidator(_whole)]


@dataclass(frozen=True)
class Link:
    """The scale of the baseline and the effect, where an outcome counts events."""

    baseline: str  # such as "log odds"
    effect: str  # such as "log odds ratio"
    at_most_one: bool  # whether a unit has at most one event


@dataclass(frozen=True)
class Traits:
    """What is known of an experiment before any prior or data. The defaults promise nothing."""

    stated: str  # how a scenario selects it, for messages
    known_sigma: float | None = None  # one unit's noise, which the payoff takes by default
    in_percent: bool = False  # the effect is a lift, in percent of the control mean
    link: Link | None = None
    # The difference in means is normal, and the controls' variance counts as known.
    normal_estimate: bool = False
    heterogeneous: bool = False  # the treated variance is unknown
    noise_affects_payoff: bool = False  # and rolled-out units have that variance
    summarised: bool = False  # one or two statistics are sufficient, so datasets can be listed
    robust: bool = False  # outliers get little weight
    least_treated: int = 2
    # Keys that were left out, which only data can supply, each with its meaning.
    missing: dict[str, str] = field(default_factory=dict)

    @property
    def scale(self) -> Scale | None:
        """Of the effect; None where that is up to the outcome, which may itself be a log."""
        if self.link:
            return "log odds" if self.link.at_most_one else "log"
        return "percent" if self.in_percent else None

    @property
    def has_shortcut(self) -> bool:
        """Whether a dataset is two arms' outcomes in any order, as it is not in a user's model."""
        return self.summarised or self.robust


class Experiment(BaseModel):
    """How data arise from an effect. Subclass it to state your own.

    Declare parameters as annotated fields and write `model`. The fields become keys of the
    scenario's `[experiment]` table, and `kind` is the name that selects the class there. Write
    `estimate` too, and the rules `naive` and `significance` join the comparison. A model that
    cannot be simulated or fitted is refused with an `InputError` that names the cause.

    Attributes:
        kind: The name for `experiment.kind`; by default the class's own.
        n: The units in both arms together.
        gamma: Treated units for each control.

    Example:
        class Stores(patro_sim.Experiment):
            kind = "stores"
            weeks: int = 4

            def model(self, effect):
                level = pm.Normal("store", 0, 0.6, shape=self.n) + effect * self.treated
                return pm.Normal("sales", level[:, None], 1.0, shape=(self.n, self.weeks))

        patro_sim.run("plain", experiment=Stores(n=20))
    """

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, arbitrary_types_allowed=True
    )

    kind: ClassVar[str] = ""

    n: Annotated[WholeNumber, Field(ge=2, le=limits.UNITS)] | None = None
    gamma: Positive = 1.0

    @property
    def treated(self) -> Array:
        """1 for each treated unit and 0 for each control. By default the controls come first.

        For another assignment, override this property or declare a field called `treated`.
        """
        if (given := self._treated_key) is not None:
            return np.asarray(given, dtype=float)
        if self.n is None:
            raise InputError("experiment.n: missing; it is the number of units in both arms.")
        return np.repeat([0.0, 1.0], arm_sizes(self.n, self.gamma))

    def model(self, effect: Any) -> Any:
        """State the data given the effect. It is called inside an open PyMC model.

        Args:
            effect: A scalar, whose prior is the scenario's `[prior]` or `[belief]`.

        Returns:
            The outcome variable, or a tuple of them, with nothing observed. Every other random
            variable is a parameter, and needs a proper, continuous prior.
        """
        raise NotImplementedError("an experiment must define model(effect)")

    def estimate(self, outcome: Any) -> tuple[float, float]:
        """The classical estimate of the effect from one dataset, and its standard error.

        Args:
            outcome: The array of the variable that `model` returns, or a tuple of them.
        """
        raise NotImplementedError("this experiment has no classical estimate")

    @model_validator(mode="before")
    @classmethod
    def _count_units(cls, keys: Any) -> Any:
        """An assignment that is given says how many units there are."""
        if isinstance(keys, dict) and np.ndim(keys.get("treated", 0)):
            return {"n": len(keys["treated"])} | keys
        return keys

    @model_validator(mode="after")
    def _check_arms(self) -> Self:
        if self.n is not None and 0 in (sizes := arm_sizes(self.n, self.gamma)):
            arm = ("control", "treated")[sizes.index(0)]
            raise KeyProblem(
                "gamma",
                f"{self.gamma:g} with experiment.n = {self.n} leaves the {arm} arm empty. "
                "Each arm needs at least one unit: raise n or bring gamma nearer 1.",
            )
        return self

    # The rest is private, so that a user's keys can take any name. Built-in experiments
    # override it to offer shortcuts.

    @property
    def _treated_key(self) -> Any:
        """The value of a field called `treated`, which the property would otherwise hide."""
        given = self.__dict__.get("treated")
        return None if isinstance(given, property) else given  # pydantic's default for the field

    def _traits(self) -> Traits:
        sigma = getattr(self, "sigma", None) if "sigma" in type(self).model_fields else None
        known = float(sigma) if isinstance(sigma, int | float) and sigma > 0 else None
        return Traits(f'kind = "{kind_of(type(self))}"', known_sigma=known)

    def _model(self, prior: Prior, arms: Arms) -> Model:
        """With no shortcut, everything is worked out from `model`."""
        from patro_sim._models.user.building import stated_model_of
        from patro_sim._models.user.experiment import ExperimentModel  # late: it imports PyMC

        if sum(arms) > limits.NUTS_UNITS:
            raise InputError(
                f"experiment.n: the limit is {limits.NUTS_UNITS:,} for an experiment whose every "
                "outcome counts."
            )
        sized = resized(self, arms)
        if self._treated_key is not None and sized.treated.shape[:1] != (sized.n,):
            raise InputError(
                f"experiment.treated has the shape {sized.treated.shape}, but it needs an entry "
                f"for each of the n = {sized.n} units. To follow n, make it a property."
            )
        estimate = sized.estimate if type(self).estimate is not Experiment.estimate else None
        return ExperimentModel(stated_model_of(sized, STATED_MODELS), sized, prior, estimate)

    def _tables(self) -> dict[str, Any]:
        """The tables of a scenario that state this experiment."""
        return {"experiment": {"kind": kind_of(type(self)), **self.model_dump(exclude_none=True)}}


def arm_sizes(n: int, gamma: float) -> tuple[int, int]:
    """Controls and treated among n units, with gamma treated units for each control."""
    treated = round(n * gamma / (1 + gamma))
    return n - treated, treated


def whole_arms(arms: Arms) -> tuple[int, int]:
    return max(round(arms[0]), 1), max(round(arms[1]), 1)


def resized[E: Experiment](experiment: E, arms: Arms) -> E:
    """The same experiment with these arms. Its `gamma` changes only if it must."""
    control, treated = whole_arms(arms)
    n = control + treated
    fits = arm_sizes(n, experiment.gamma) == (control, treated)
    keys = {"n": n} if fits else {"n": n, "gamma": treated / control}
    # Built anew and not copied, so that nothing that it worked out from the old n survives.
    return type(experiment)(**(keys_given(experiment) | keys))


def keys_given(table: BaseModel) -> dict[str, Any]:
    return {key: getattr(table, key) for key in sorted(table.model_fields_set)}


def has_own_assignment(experiment: Experiment) -> bool:
    """Whether `treated`, and not `gamma`, says which units are treated."""
    overridden = getattr(type(experiment), "treated", None) is not vars(Experiment)["treated"]
    return overridden or experiment._treated_key is not None
