"""What every experiment states."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from patro_sim._numerics.arrays import Array, Estimate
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

    def __getitem__(self, index: Array | slice) -> "Truth":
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


class JointModel(Protocol):
    """How effects and data arise. Its PyMC model is the only statement of its likelihood.

    It knows nothing of payoffs or rules.
    """

    @property
    def prior(self) -> Prior | None:
        """Of the effect; None where the model itself states it."""

    @property
    def effect_name(self) -> str:
        """The effect's name in the model."""

    @property
    def se(self) -> float:
        """The scale on which a typical dataset locates the effect."""

    @property
    def observations(self) -> int:
        """The numbers in a dataset, to which the cost of a posterior is proportional."""

    @property
    def noise_tail(self) -> Tail:
        """Of the classical estimate's error."""

    @property
    def can_hide_any_effect(self) -> bool:
        """Whether some data leave the posterior with tails nearly as heavy as the prior's."""

    def draw_truth(self, rng: np.random.Generator, size: int) -> Truth: ...

    def draw_data(self, rng: np.random.Generator, truth: Truth) -> Datasets: ...

    def classical(self, data: Datasets) -> Estimate:
        """NaN where the experiment has no classical estimate."""

    def conditioned(
        self, part: Part | None, data: Datasets, rng: np.random.Generator
    ) -> Conditioned:
        """The model of a batch of one dataset, under one part of `prior`; None is flat."""
