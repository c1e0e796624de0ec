"""A user's own PyMC model, as one more experiment."""

import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc.model.transform.optimization import freeze_dims_and_data
from pymc.pytensorf import extract_obs_data

from patro_sim._compiling import BatchSampler, Sampler
from patro_sim._errors import InputError, choices
from patro_sim._experiments.joint import DATASET, Truth
from patro_sim._numerics.arrays import Array, Estimate
from patro_sim._priors.component import Tail

type Estimator = Callable[[Any], tuple[float, float]]


@dataclass(frozen=True)
class UserModel:
    """A model, the names of its effect and outcomes, and optionally a classical estimator.

    A dataset is the outcome's array. Several outcomes are flattened, and laid end to end.
    """

    model: Any
    effect_name: str
    outcomes: tuple[str, ...]
    estimate: Estimator | None = None
    initial_values: dict[str, Any] = field(default_factory=dict)
    # The name under which each process keeps the compiled forms.
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    prior = None
    noise_tail = Tail()
    can_hide_any_effect = False

    @classmethod
    def checked(
        cls, model: Any, effect: str, outcome: str | None, estimate: Estimator | None = None
    ) -> "UserModel":
        """The outcomes are the observed variables, and `outcome` if it is not observed."""
        if not isinstance(model, pm.Model):
            raise InputError(f"model must be a pymc.Model, not {type(model).__name__}.")
        hidden = [v.name for v in (*model.free_RVs, *model.deterministics)]
        random = [v.name for v in (*model.observed_RVs, *model.free_RVs)]
        outcomes = [v.name for v in model.observed_RVs]
        if outcome in (None, "outcome"):
            outcome = "outcome" if "outcome" in random or not outcomes else outcomes[0]
        for role, name, allowed in ("effect", effect, hidden), ("outcome", outcome, random):
            if name not in allowed:
                raise InputError(f"{role}: the model has no {name!r}. {choices(name, allowed)}")
        if model[effect].ndim:
            raise InputError(f"effect: {effect!r} must be a scalar.")
        outcomes += [outcome] * (outcome not in outcomes)
        if discrete := [v for v in model.free_RVs if "int" in v.dtype and v.name not in outcomes]:
            raise InputError(
                f"The parameter {discrete[0].name!r} is discrete, and the engines need continuous "
                "ones. Marginalise it, or write it as a threshold on a Uniform variable."
            )
        # PyMC copies no model with initial values. Fixed shapes let the density be batched.
        initial = dict(model.rvs_to_initial_values)
        try:
            model.rvs_to_initial_values.update(dict.fromkeys(initial))
            frozen = freeze_dims_and_data(model)
        finally:
            model.rvs_to_initial_values.update(initial)
        given = {v.name: x for v, x in initial.items() if x is not None and not hasattr(x, "owner")}
        return cls(frozen, effect, tuple(outcomes), estimate, given)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_sampler"}

    @cached_property
    def _shapes(self) -> list[tuple[int, ...]]:
        variables = [self.model[name] for name in self.outcomes]
        return [
            v.type.shape if None not in v.type.shape else tuple(v.shape.eval()) for v in variables
        ]

    def _packed(self, outcomes: list[Array]) -> Array:
        if len(outcomes) == 1:
            return outcomes[0]
        return np.hstack([values.reshape(len(values), -1) for values in outcomes], dtype=float)

    def unpack(self, dataset: Any) -> dict[str, Any]:
        """One dataset's outcomes by name. It may be an array or a PyTensor variable."""
        if len(self.outcomes) == 1:
            return {self.outcomes[0]: dataset}
        ends = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in self._shapes)]).tolist()
        return {
            name: dataset[start:stop].reshape(shape).astype(self.model[name].dtype)
            for name, shape, start, stop in zip(
                self.outcomes, self._shapes, ends, ends[1:], strict=False
            )
        }

    @property
    def observed(self) -> Array:
        """The data that the model already observes, as a batch of one."""
        variables = [self.model[name] for name in self.outcomes]
        if missing := [v.name for v in variables if v not in self.model.observed_RVs]:
            raise InputError(f"The model does not observe {missing[0]!r}: give it `observed=`.")
        values = self.model.rvs_to_values
        return self._packed([extract_obs_data(values[v])[None].astype(v.dtype) for v in variables])

    @cached_property
    def _sampler(self) -> BatchSampler:
        transforms = self.model.rvs_to_transforms
        unbounded = [
            transforms[v].forward(v, *v.owner.inputs) if transforms[v] else v
            for v in self.model.free_RVs
            if v.name not in self.outcomes
        ]
        named = [self.model[name] for name in (self.effect_name, *self.outcomes)]
        return BatchSampler([*named, *unbounded])

    def draw_truth(self, rng: np.random.Generator, size: int) -> Truth:
        """Its `nuisance` holds each dataset, and all parameters in unbounded coordinates."""
        if self.model.potentials:
            raise InputError(
                f"Draws from the model would ignore {self.model.potentials[0].name}, a Potential "
                "that the posterior uses. State it as a prior or as an observed variable."
            )
        try:
            effect, *draws = self._sampler(rng, size)
        except Exception as error:
            cause = str(error).splitlines()[0]
            raise InputError(
                f"Cannot draw from the model; are its priors proper? {cause}"
            ) from error
        outcomes, unbounded = draws[: len(self.outcomes)], draws[len(self.outcomes) :]
        point = np.hstack([values.reshape(size, -1) for values in unbounded], dtype=float)
        nuisance = {"outcome": self._packed(outcomes), "point": point}
        return Truth(effect.astype(float), nuisance=nuisance)

    def draw_data(self, rng: np.random.Generator, truth: Truth) -> Array:
        return truth.nuisance["outcome"]

    @cached_property
    def survey(self) -> Truth:
        """Draws that show the scales of the prior."""
        size = int(np.clip(2**24 // self.observations, 128, 4096))
        truth = self.draw_truth(np.random.default_rng(0), size)
        if np.isnan(truth.nuisance["point"]).any(axis=1).mean() > 0.02:
            raise InputError(
                "Draws from the model would ignore a transform, such as `ordered`, that restricts "
                "a parameter. Build the restriction into its prior."
            )
        return truth

    @cached_property
    def specimens(self) -> list[Any]:
        """Three draws and their estimates, by which a folder of any format knows the model."""
        _ = self.survey  # refuses a model that cannot be drawn from
        model, rng = self.model.copy(), np.random.default_rng(0)
        sampler = Sampler([], [model[name] for name in (self.effect_name, *self.outcomes)])
        draws = [[np.array(value)[None] for value in sampler(rng)] for _ in range(3)]
        effect, *outcomes = map(np.concatenate, zip(*draws, strict=True))
        data = self._packed(outcomes)
        found = self.classical(data)
        estimates = np.c_[found.value, found.se].tolist() if self.estimate else [None] * 3
        return [list(zip(effect.astype(float).tolist(), data.tolist(), strict=True)), estimates]

    def prior_points(self, rng: np.random.Generator, size: int) -> Array:
        """Parameters in unbounded coordinates. They are fresh draws unless those are dear."""
        if self._sampler.vectorised:
            return self.draw_truth(rng, size).nuisance["point"]
        return rng.choice(self.survey.nuisance["point"], size)

    @cached_property
    def generative(self) -> bool:
        """Whether datasets can be drawn. If not, only the data that it observes can be decided."""
        try:
            return len(self.survey.effect) > 0
        except InputError:
            return False

    @property
    def se(self) -> float:
        effect = self.survey.effect if self.generative else np.zeros(1)
        return float(np.subtract(*np.quantile(effect, [0.84, 0.16])) / 2 or effect.std()) or 1.0

    @property
    def observations(self) -> int:
        return max(sum(int(np.prod(shape)) for shape in self._shapes), 1)

    def classical(self, data: Array) -> Estimate:
        if self.estimate is None:
            return Estimate(*np.full((2, len(data)), np.nan))
        datasets = data.copy() if len(self.outcomes) == 1 else map(self.unpack, data)
        try:
            pairs = [tuple(map(float, self.estimate(dataset))) for dataset in datasets]
            effect, se = np.array(pairs).T
        except Exception as error:
            raise InputError(f"estimate(outcome) must return (effect, se): {error!r}") from error
        if not (sound := np.isfinite(effect) & (se >= 0) & (se < np.inf)).all():
            raise InputError(
                f"estimate(outcome) gave {pairs[sound.argmin()]}; both must be finite."
            )
        return Estimate(effect, se)

    def conditioned(self, part: object, data: Array, rng: object = None) -> "_Observing":
        return _Observing(self, np.asarray(data[0]))


@dataclass(frozen=True)
class _Observing:
    user: UserModel
    dataset: Array

    @property
    def structure(self) -> str:
        return self.user.token

    @property
    def values(self) -> dict[str, Array]:
        return {DATASET: self.dataset}

    starting_point = None

    def model(self) -> Any:
        data = pytensor.shared(self.dataset, name=DATASET, shape=self.dataset.shape)
        model = pm.observe(self.user.model, self.user.unpack(data))
        for name, value in self.user.initial_values.items():
            model.set_initval(model[name], value)
        return model
