"""An experiment of one size, under one prior of the effect."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

import numpy as np

from patro_sim._models.joint_prior import joint_mean, without_data
from patro_sim._models.plane import Plane
from patro_sim._numerics.arrays import Array, Estimate, Quantities, select
from patro_sim._payoffs.growth import Growth
from patro_sim._posteriors.base import Cut, Engine, Needs
from patro_sim._posteriors.conditional import WeightedPoints
from patro_sim._posteriors.curves import Integrator, SinhGrid
from patro_sim._posteriors.effects import ONE, Effects
from patro_sim._posteriors.likelihood import Likelihood
from patro_sim._priors.component import Tail
from patro_sim._priors.prior import Part, Prior

type Parameters = dict[str, Array]
"""Values of a PyMC model's variables by name, with datasets or draws along the first axis."""

type Level = tuple[SinhGrid, Integrator[Any]]
"""The effects at which a likelihood curve is found, and how."""

DATASET = "patro_sim_dataset"  # its name among a PyMC model's data
MANY_PARAMETERS = 10  # with which every posterior is dear, so that set-up is cut shorter
_LEAST_TERMS = 50
_PRIOR_DRAWS = 4096
CHECKED_UNITS = 100  # the most that are checked one by one, which keeps a stored fit small
_DIMENSIONS = "chain", "draw", "sample", "unit"  # of a stored fit, and of ArviZ's views of it


@dataclass(frozen=True)
class Truth:
    """What each dataset was drawn from."""

    effect: Array
    parameters: Parameters = field(default_factory=dict)

    def __getitem__(self, index: Array | slice) -> "Truth":
        return Truth(self.effect[index], select(self.parameters, index))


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


@dataclass(frozen=True)
class Predictive:
    """A PyMC model of some outcomes, for checking a fit against them."""

    model: Any
    observed: dict[str, Array]  # by the outcomes' names
    draws: Parameters  # of all its other random variables
    constants: dict[str, Array] = field(default_factory=dict)  # one for each observed number
    units: Array | None = None  # which units these are, if the dataset has more
    pointwise: bool = True  # whether it makes sense to leave one of them out


class Model:
    """p(effect) · p(data | effect), stated in PyMC. It knows nothing of payoffs or rules.

    A batch of datasets is an array with one dataset along its first axis. Every model can draw
    them, and can give the PyMC model that observes one. That is enough for every command.

    A built-in model also has shortcuts. Each does a job, such as giving the likelihood of some
    datasets, and has a default that leaves the job to the general code.

    Subclasses are frozen dataclasses, so `replace(model, prior=other)` is the same experiment
    under another prior.
    """

    if TYPE_CHECKING:  # each is a field, a property or a constant, as suits the subclass

        @property
        def prior(self) -> Prior | None:
            """Of the effect; None where a user's model states it."""

        @property
        def learned(self) -> dict[str, str]:
            """For each quantity that a payoff's keys take from this model, the variable's name."""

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
            """How fast the tails of the classical estimate's error fall."""

        @property
        def can_hide_any_effect(self) -> bool:
            """Whether some data leave the posterior with tails nearly as heavy as the prior's."""

    # What makes the estimate's tail light, for messages.
    lighter_noise: ClassVar[str] = "a bounded sigma and a lighter noise"
    built_in: ClassVar[bool] = False
    exact: ClassVar[bool] = False  # whether its posteriors are formulas, or as good
    normal_likelihood: ClassVar[bool] = False  # whether the estimate is N(effect, se²)
    batch_size: ClassVar[int] = 512  # datasets: enough to hide Python's overhead, and fit the cache

    @property
    def effects(self) -> Effects:
        return ONE

    def effect_tail(self, side: int) -> tuple[Tail, str | None]:
        """Of one effect's prior; and the key that makes it so heavy, unless `prior` does."""
        assert self.prior is not None
        return self.prior.tail(side), None

    @property
    def effect_moments(self) -> tuple[float, float] | None:
        return self.prior.moments if self.prior else None

    # Drawing and conditioning.

    def draw_truth(self, rng: np.random.Generator, size: int) -> Truth:
        raise NotImplementedError

    def draw_data(self, rng: np.random.Generator, truth: Truth) -> Array:
        raise NotImplementedError

    def draw_with_truth(self, rng: np.random.Generator, truth: Truth) -> tuple[Array, Truth]:
        """Datasets, and their truth with any quantities that are drawn only along with them."""
        return self.draw_data(rng, truth), truth

    def draw_units(self, rng: np.random.Generator, truth: Truth) -> Array | dict[str, Array]:
        """Outcomes by dataset and unit; by name, if a unit has several."""
        raise NotImplementedError

    def draw_with_units(self, rng: np.random.Generator, truth: Truth) -> tuple[Array, Array | None]:
        """Datasets, and their units' outcomes where a dataset only summarises those."""
        return self.draw_data(rng, truth), None

    def units_given(self, rng: np.random.Generator, data: Array) -> Array | None:
        """Outcomes of the units that have this one dataset as their summary, if any can be made."""
        return None

    def classical(self, data: Array) -> Estimate:
        """The estimate that ignores the prior, and its se; NaN where there is none."""
        raise NotImplementedError

    def conditioned(
        self, part: Part | None, data: Array, outcomes: Array | None = None
    ) -> Conditioned:
        """The model of a batch of one dataset, under one part of `prior`; None is flat.

        `outcomes` are the units that the dataset summarises, if they are at hand.
        """
        raise NotImplementedError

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
        return self.draw_truth(np.random.default_rng(0), _PRIOR_DRAWS).effect

    # Quantities beside the effect on which the payoff depends. By default there are none.

    @property
    def offered(self) -> dict[str, str | None]:
        """The variables that a payoff's key might name, each with why it cannot, or None."""
        return {}

    @property
    def quantity_variables(self) -> list[str]:
        """The PyMC variables from which `quantities_in` finds them."""
        return list(dict.fromkeys(self.learned.values()))

    def quantities_in(self, values: Parameters) -> Quantities:
        return {name: values[variable] for name, variable in self.learned.items()}

    @property
    def typical_quantities(self) -> dict[str, float]:
        drawn = self.joint_draws[1] if self.learned else {}
        return {name: float(np.nanmedian(values)) for name, values in drawn.items()}

    @property
    def joint_draws(self) -> tuple[Array, Quantities]:
        """Effects from their prior, with the quantities that go with them."""
        truth = self.draw_truth(np.random.default_rng(0), _PRIOR_DRAWS)
        return truth.effect, self.quantities_in(truth.parameters)

    def prior_points(self, effects: Array) -> WeightedPoints:
        """The prior of what is `learned`, as one dataset: at each effect, or once for all."""
        raise NotImplementedError

    def check_growth(self, growth: dict[str, Growth], what: str, whole_gain: bool = False) -> None:
        """Refuse a payoff that grows so fast in a quantity that `what` is infinite."""

    def crosses_spike(self, cut: Cut) -> bool:
        """Whether the quantities move the break-even effect across a point mass of the prior."""
        if not (self.learned and self.prior and self.prior.atoms):
            return False
        cuts = cut(self.joint_draws[1])
        return any(cuts.min() < place < cuts.max() for _, place in self.prior.atoms)

    def prior_mean(
        self, function: Callable[[Array, Quantities], Array], needs: Needs, *cuts: float
    ) -> float:
        """The prior mean of function(effect, quantities). It may jump at break-even and `cuts`."""
        if not self.learned:
            return self._mean_given({}, function, needs, cuts)
        assert self.prior is not None
        return joint_mean(self.prior, self._without_data, function, needs, cuts)

    def best_mean(
        self, function: Callable[[Array, Quantities], Array], needs: Needs, *cuts: float
    ) -> float:
        """As `prior_mean`, at the largest effect of any variants."""
        return self.prior_mean(function, needs, *cuts)

    @cached_property
    def _without_data(self) -> Likelihood:
        assert self.prior is not None
        return without_data(self.prior, self.prior_points)

    def _mean_given(
        self,
        given: Quantities,
        function: Callable[[Array, Quantities], Array],
        needs: Needs,
        cuts: Sequence[float],
    ) -> float:
        assert self.prior is not None
        edges = [needs.cut(given).item(), *cuts]
        return self.prior.expect(lambda effect: function(effect, given), needs.tilts, edges)

    # Shortcuts.

    @property
    def plane(self) -> Plane | None:
        """All datasets as the points of a line or a plane, if they can be listed."""
        return None

    def exact_engine(self, needs: Needs, formulas: bool = True) -> Engine | None:
        """The engine of an `exact` model. Without `formulas` it is quadrature, and a `Method`."""
        return None

    def likelihood(self, data: Array, needs: Needs, nodes: int) -> Likelihood | None:
        """p(dataset | effect) as a formula, with this many `nodes` over any other quantities."""
        return None

    def integrators(self) -> list[Level]:
        """Ways to the likelihood curve that use what is known of this model, from the cheapest."""
        return []

    @property
    def large_sample_twin(self) -> "Model | None":
        """A much cheaper model whose posteriors are nearly the same, to tune rules on."""
        return None

    # What the checks and the report need.

    @property
    def units(self) -> float:
        """How many outcomes a dataset has, or stands for."""
        return self.observations

    def terms_in(self, evaluations: float) -> float:
        """Their cost, in terms of a log density. That of a small model counts as a few dozen."""
        return evaluations * (self.observations + _LEAST_TERMS)

    @property
    def dimension(self) -> int:
        """How many numbers NUTS samples, where that is more than a few."""
        return 1

    @property
    def widest_array(self) -> int:
        """The most numbers in any step of the log density, such as a covariance matrix."""
        return self.observations

    @property
    def parameter_names(self) -> list[str]:
        """The variables worth showing, where the model has them."""
        raise NotImplementedError

    def shown(self, truth: Truth, data: Array) -> dict[str, Array]:
        """What to show of single datasets, apart from the effect and its estimate."""
        return {}

    def noise_scale(self, data: Array) -> tuple[float, float] | None:
        """Where one dataset alone puts an uncertain σ, and on how many degrees of freedom."""
        return None

    def draw_prior(self, rng: np.random.Generator, size: int) -> Parameters:
        """Joint draws of those of `parameter_names` that have a proper prior."""
        truth = self.draw_truth(rng, size)
        return {self.effect_name: truth.effect} | truth.parameters

    def log_priors(self, draws: Parameters) -> Parameters:
        """The log density of each draw under each prior that is stated outright, but `prior`."""
        return {}

    def predictive(
        self, data: Array, outcomes: Array | None, draws: Parameters, rng: np.random.Generator
    ) -> Predictive | None:
        return None

    def dataset_log_likelihood(self, data: Array, draws: Parameters) -> Array | None:
        """log p(dataset | draw); None if the outcomes of `predictive` are the whole dataset."""
        return None


def checked_units(count: int, rng: np.random.Generator) -> Array:
    return np.sort(rng.permutation(count)[:CHECKED_UNITS])


def stored_name(name: str) -> str:
    """A parameter's name in a stored fit, where it cannot be that of a dimension."""
    return f"{name} (the model's own)" if name in _DIMENSIONS else name
