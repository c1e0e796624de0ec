"""A whole PyMC model, passed as `model=`, which states the effect's prior itself."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
from pymc.pytensorf import extract_obs_data
from pytensor.scalar import Cast

from patro_sim._compiling import Sampler
from patro_sim._errors import InputError, choices
from patro_sim._models.base import DATASET, Truth
from patro_sim._models.user.base import Estimator, PyMCModel, estimates
from patro_sim._models.user.observed import as_dataset
from patro_sim._models.user.stated import PriorDraws, StatedModel, robust_sd
from patro_sim._numerics.arrays import Array, Estimate


@dataclass(frozen=True)
class UserModel(PyMCModel):
    """The effect may be any function of the parameters, so a dataset is drawn along with it."""

    estimate: Estimator | None = None

    prior = None

    @classmethod
    def checked(
        cls, model: Any, effect: str, outcome: str | None, estimate: Estimator | None = None
    ) -> "UserModel":
        """The outcomes are the observed variables, and `outcome` if it is not observed."""
        if not isinstance(model, pm.Model):
            raise InputError(f"model must be a pymc.Model, not {type(model).__name__}.")
        hidden = [v.name for v in (*model.free_RVs, *model.deterministics)]
        if effect not in hidden:
            raise InputError(f"effect: the model has no {effect!r}. {choices(effect, hidden)}")
        if model[effect].ndim:
            raise InputError(f"effect: {effect!r} must be a scalar.")
        return cls(StatedModel.of(model, effect, _outcomes(model, outcome)), estimate)

    @property
    def observed(self) -> Array:
        """The data that the model already observes, as a batch of one."""
        variables = [self.model[name] for name in self.outcomes]
        if missing := [v.name for v in variables if v not in self.model.observed_RVs]:
            raise InputError(f"The model does not observe {missing[0]!r}: give it `observed=`.")
        if not variables:
            return np.empty((1, 0))
        outcomes = tuple(_as_given(self.model.rvs_to_values[each]) for each in variables)
        return as_dataset(self.stated, outcomes, self.survey.points if self.generative else None)

    def draw_jointly(self, rng: np.random.Generator, size: int) -> PriorDraws:
        return self.stated.draw(rng, size)

    def draw_truth(self, rng: np.random.Generator, size: int) -> Truth:
        """Its `parameters` hold each dataset."""
        draws = self.draw_jointly(rng, size)
        return Truth(
            draws.effect, parameters=self.variables_at(draws.points) | {"outcome": draws.data}
        )

    def draw_data(self, rng: np.random.Generator, truth: Truth) -> Array:
        return truth.parameters["outcome"]

    @cached_property
    def specimens(self) -> list[Any]:
        """Three draws and their estimates, by which a folder of any format knows the model."""
        _ = self.survey  # refuses a model that cannot be drawn from
        model = self.model.copy()
        rng = np.random.default_rng(0)
        sampler = Sampler([], [model[name] for name in (self.effect_name, *self.outcomes)])
        draws = [[np.array(value)[None] for value in sampler(rng)] for _ in range(3)]
        effect, *outcomes = map(np.concatenate, zip(*draws, strict=True))
        data = self.stated.pack(outcomes)
        found = self.classical(data)
        pairs = np.c_[found.value, found.se].tolist() if self.estimate else [None] * 3
        return [list(zip(effect.astype(float).tolist(), data.tolist(), strict=True)), pairs]

    @cached_property
    def generative(self) -> bool:
        """Whether datasets can be drawn. If not, only the data that it observes can be decided."""
        try:
            return len(self.survey.effect) > 0
        except InputError:
            return False

    @property
    def se(self) -> float:
        """The spread of the effect's prior stands in."""
        effect = self.survey.effect if self.generative else np.zeros(1)
        return float(robust_sd(effect) or effect.std()) or 1.0

    def classical(self, data: Array) -> Estimate:
        datasets = data.copy() if len(self.outcomes) == 1 else map(self.unpack, data)
        return estimates(self.estimate, datasets, len(data))

    def conditioned(self, part: object, data: Array, outcomes: object = None) -> "_Observing":
        return _Observing(self.stated, np.asarray(data[0]))


def _as_given(observed: Any) -> Array:
    """The user's data, before PyMC casts it to the variable's type and so rounds it down."""
    while observed.owner and isinstance(getattr(observed.owner.op, "scalar_op", None), Cast):
        (observed,) = observed.owner.inputs
    return extract_obs_data(observed)


def _outcomes(model: Any, outcome: str | None) -> list[str]:
    observed = [variable.name for variable in model.observed_RVs]
    random = observed + [variable.name for variable in model.free_RVs]
    if outcome in (None, "outcome"):
        # A likelihood that is only a Potential has no outcome, and holds its data itself.
        if (observed or model.potentials) and "outcome" not in random:
            return observed
        outcome = "outcome"
    if outcome not in random:
        raise InputError(f"outcome: the model has no {outcome!r}. {choices(outcome, random)}")
    return observed if outcome in observed else [*observed, outcome]


@dataclass(frozen=True)
class _Observing:
    """The model, observing one dataset."""

    stated: StatedModel
    dataset: Array

    starting_point = None

    @property
    def structure(self) -> str:
        return self.stated.token

    @property
    def values(self) -> dict[str, Array]:
        return {DATASET: self.dataset}

    def model(self) -> Any:
        return self.stated.arranged(self.stated.observing(self.dataset))
