"""An experiment of one size under one prior of the effect: the joint model of effect and data."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

import numpy as np

from patro_sim._numerics.arrays import Array, Estimate

if TYPE_CHECKING:
    from patro_sim._experiments.heterogeneous import VariancePrior
    from patro_sim._experiments.normal import Normal
    from patro_sim._experiments.student_t import StudentT
    from patro_sim._experiments.totals import Totals
    from patro_sim._experiments.two_arms import TwoArms
    from patro_sim._experiments.unknown_sigma import UnknownSigma
    from patro_sim._priors.component import Tail
    from patro_sim._priors.prior import Part, Prior

type Datasets = Any
"""A batch in the experiment's own form. Others only take its `len` and index it."""


@dataclass(frozen=True)
class Truth:
    """What each dataset was drawn from."""

    effect: Array
    treated_variance: Array = field(default_factory=lambda: np.array(np.nan))  # or one for all
    nuisance: dict[str, Array] = field(default_factory=dict)

    def __getitem__(self, index: Array | slice) -> Truth:
        variance = self.treated_variance
        nuisance = {name: values[index] for name, values in self.nuisance.items()}
        return Truth(self.effect[index], variance[index] if variance.ndim else variance, nuisance)


class Conditioned(Protocol):
    """A PyMC model that observes one dataset."""

    @property
    def structure(self) -> Hashable:
        """Equal for two models that differ only in `values`, which one compilation serves."""

    @property
    def values(self) -> dict[str, Array]:
        """The model's data, by name. The dataset is `DATASET`, where it is one array."""

    @property
    def starting_point(self) -> Callable[[int], Array] | None:
        """From a seed to a sampler's start, in unbounded coordinates; None leaves it to PyMC."""

    def model(self) -> Any: ...


DATASET = "patro_sim_dataset"
_DIMENSIONS = "chain", "draw", "sample", "unit"  # of a stored fit, and of ArviZ's views of it


type Draws = dict[str, Array]
"""Posterior draws by parameter, with the chains end to end along the first axis."""

CHECKED_UNITS = 100  # the most that are checked one by one, which keeps a stored fit small


def checked_units(count: int, rng: np.random.Generator) -> Array:
    return np.sort(rng.permutation(count)[:CHECKED_UNITS])


@dataclass(frozen=True)
class Predictive:
    """A PyMC model of some outcomes, for checking a fit against them."""

    model: Any
    observed: dict[str, Array]  # by the outcomes' names
    draws: Draws  # of all its other random variables
    constants: dict[str, Array] = field(default_factory=dict)  # one for each observed number
    units: Array | None = None  # which units these are, if the dataset has more
    pointwise: bool = True  # whether it makes sense to leave one of them out


class Plane(Protocol):
    """Datasets that are pairs of statistics (x, y), with x the one that follows the effect."""

    discrete: ClassVar[bool]

    def y_range(self) -> tuple[float, float, float, float]:
        """The least and greatest y that matter, a typical one, and its spread."""

    def x_given(self, y: Any, effect: Array) -> tuple[Array, Array, Array]:
        """For each effect, roughly: x's lower limit, its upper limit, and its spread."""

    def datasets_at(self, x: Array, y: Array) -> tuple[Array, Array]:
        """The datasets, and the log of their volume for a unit of x and y; −inf if impossible."""

    def locate(self, data: Array) -> tuple[Array, Array]:
        """Each dataset's x and y."""


class JointModel:
    """p(effect) · p(data | effect). It knows nothing of payoffs, rules or engines.

    Subclasses are frozen dataclasses, so `dataclasses.replace(joint, prior=other)` gives the same
    experiment under another prior. The methods are what every one must state. The rest are
    shortcuts, which callers ask for and are None unless offered.
    """

    if TYPE_CHECKING:  # each is a field, a property or a constant, as suits the subclass

        @property
        def prior(self) -> Prior | None:
            """Of the effect; None where a user's model states it."""

        @property
        def effect_name(self) -> str:
            """The effect's name in the PyMC model."""

        @property
        def se(self) -> float:
            """The scale on which a typical dataset locates the effect."""

        @property
        def observations(self) -> int:
            """The numbers in a dataset, to which the cost of a posterior is proportional."""

        @property
        def treated(self) -> Array:
            """0 for each control and then 1 for each treated unit."""

        @property
        def noise_tail(self) -> Tail:
            """Of the classical estimate's error."""

        @property
        def can_hide_any_effect(self) -> bool:
            """Whether some data leave the posterior with tails nearly as heavy as the prior's."""

    # What makes the estimate's tail light, for messages.
    lighter_noise: ClassVar[str] = "a bounded sigma and a lighter noise"

    # The prior of the treated variance, where that is unknown and the payoff may depend on it.
    variance: VariancePrior | None = None

    def draw_truth(self, rng: np.random.Generator, size: int) -> Truth:
        raise NotImplementedError

    def draw_data(self, rng: np.random.Generator, truth: Truth) -> Datasets:
        raise NotImplementedError

    def draw_units(self, rng: np.random.Generator, truth: Truth) -> Array | dict[str, Array]:
        """Outcomes by dataset and unit; by name, if a unit has several."""
        raise NotImplementedError

    def classical(self, data: Datasets) -> Estimate:
        """NaN where the experiment has no classical estimate."""
        raise NotImplementedError

    def conditioned(
        self, part: Part | None, data: Datasets, rng: np.random.Generator
    ) -> Conditioned:
        """The model of a batch of one dataset, under one part of `prior`; None is flat."""
        raise NotImplementedError

    # What the checks of one dataset's full NUTS fit need.

    @property
    def units(self) -> float:
        """How many outcomes a dataset has, or stands for."""
        return self.observations

    def draw_with_units(
        self, rng: np.random.Generator, truth: Truth
    ) -> tuple[Datasets, Array | None]:
        """Datasets, and their units' outcomes where a dataset only summarises those."""
        return self.draw_data(rng, truth), None

    def model_of(self, part: Part | None, data: Datasets, outcomes: Array | None) -> Conditioned:
        """As `conditioned`, with these `outcomes` of the units if they are at hand."""
        return self.conditioned(part, data, np.random.default_rng(0))

    @property
    def parameter_names(self) -> list[str]:
        """The variables worth showing, where the model has them."""
        return ["effect", "treated_variance", "sigma", "baseline"]

    def log_priors(self, draws: Draws) -> Draws:
        """The log density of each draw under each prior that is stated outright, but `prior`."""
        return {}

    def predictive(
        self, data: Datasets, outcomes: Array | None, draws: Draws, rng: np.random.Generator
    ) -> Predictive | None:
        return None

    def dataset_log_likelihood(self, data: Datasets, draws: Draws) -> Array | None:
        """Of each draw; None if the outcomes of `predictive` are the whole dataset."""
        return None

    # What it offers.

    @property
    def has_estimate(self) -> bool:
        return True

    @property
    def generative(self) -> bool:
        """Whether datasets can be drawn. If not, only data that were observed can be decided."""
        return True

    @property
    def prior_draws(self) -> Array:
        """Effects that show the prior's shape and tails, where no `prior` states it."""
        return self.draw_truth(np.random.default_rng(0), 4096).effect

    @property
    def closed_form(self) -> Normal | None:
        """The likelihood of the effect as a formula in the estimate, and in `variance` if any."""
        return None

    @property
    def plane(self) -> Plane | None:
        """Two sufficient statistics, so that all datasets can be laid on a grid."""
        return None

    @property
    def guesses(self) -> TwoArms | None:
        """Where a dataset puts the effect and the other one or two parameters, roughly."""
        return None

    @property
    def independent_arms(self) -> StudentT | None:
        """Arms that are independent given σ, with the effect a shift between them."""
        return None

    @property
    def sum_of_squares(self) -> UnknownSigma | None:
        """One sum of squares about the effect, which is all that σ meets of a dataset."""
        return None

    @property
    def totals(self) -> Totals | None:
        """Each arm's total of events, as the whole dataset."""
        return None

    @property
    def large_sample_twin(self) -> JointModel | None:
        """A much cheaper model whose posteriors are nearly the same, to tune rules on."""
        return None


def stored_name(name: str) -> str:
    """A parameter's name in a stored fit, where it cannot be that of a dimension."""
    return f"{name} (the model's own)" if name in _DIMENSIONS else name
