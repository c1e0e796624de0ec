"""A user's own PyMC model, as one more experiment."""

import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc.pytensorf import extract_obs_data

from patro_sim._compiling import BatchSampler
from patro_sim._errors import InputError, choices
from patro_sim._experiments.base import DATASET, Truth
from patro_sim._numerics.arrays import Array, Estimate
from patro_sim._priors.component import Tail


@dataclass(frozen=True)
class UserModel:
    """A model, the names of its effect and outcome, and optionally a classical estimator."""

    model: Any
    effect_name: str
    outcome: str
    estimate: Callable[[Array], tuple[float, float]] | None = None
    # The name under which each process keeps the compiled forms.
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    prior = None
    noise_tail = Tail()
    can_hide_any_effect = False

    @classmethod
    def checked(
        cls,
        model: Any,
        effect: str,
        outcome: str | None,
        estimate: Callable[[Array], tuple[float, float]] | None = None,
    ) -> "UserModel":
        """Without `outcome`, or if it is "outcome" and names nothing, the observed variable."""
        if not isinstance(model, pm.Model):
            raise InputError(f"model must be a pymc.Model, not {type(model).__name__}.")
        hidden = [v.name for v in (*model.free_RVs, *model.deterministics)]
        random = [v.name for v in (*model.observed_RVs, *model.free_RVs)]
        if outcome in (None, "outcome") and "outcome" not in random and model.observed_RVs:
            outcome = random[0]
        outcome = outcome or "outcome"
        for role, name, allowed in ("effect", effect, hidden), ("outcome", outcome, random):
            if name not in allowed:
                raise InputError(f"{role}: the model has no {name!r}. {choices(name, allowed)}")
        if model[effect].ndim:
            raise InputError(f"effect: {effect!r} must be a scalar.")
        others = [*model.observed_RVs, *model.potentials]
        if extra := [variable.name for variable in others if variable.name != outcome]:
            raise InputError(
                f"Draws from the model would ignore {', '.join(extra)}, which the posterior uses. "
                "Put all the data in one outcome variable, and use no Potential."
            )
        if discrete := [v.name for v in model.free_RVs if "int" in v.dtype and v.name != outcome]:
            raise InputError(
                f"The parameter {discrete[0]!r} is discrete, and the engines need continuous ones. "
                "Marginalise it, or write it as a threshold on a Uniform variable."
            )
        # PyMC copies no model with initial values, which play no part in what it states.
        initial = dict(model.rvs_to_initial_values)
        try:
            model.rvs_to_initial_values.update(dict.fromkeys(initial))
            return cls(model.copy(), effect, outcome, estimate)
        finally:
            model.rvs_to_initial_values.update(initial)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_sampler"}

    @property
    def parameters(self) -> list[Any]:
        return [variable for variable in self.model.free_RVs if variable.name != self.outcome]

    @property
    def observed(self) -> Array:
        """The data that the model already observes, as a batch of one."""
        variable = self.model[self.outcome]
        if variable not in self.model.observed_RVs:
            raise InputError(f"The model does not observe {self.outcome!r}: give it `observed=`.")
        return extract_obs_data(self.model.rvs_to_values[variable])[None].astype(variable.dtype)

    @cached_property
    def _sampler(self) -> BatchSampler:
        transforms = self.model.rvs_to_transforms
        unbounded = [
            transforms[v].forward(v, *v.owner.inputs) if transforms[v] else v
            for v in self.parameters
        ]
        return BatchSampler([self.model[self.effect_name], self.model[self.outcome], *unbounded])

    def draw_truth(self, rng: np.random.Generator, size: int) -> Truth:
        """Its `nuisance` holds each dataset, and all parameters in unbounded coordinates."""
        try:
            effect, outcome, *unbounded = self._sampler(rng, size)
        except Exception as error:
            cause = str(error).splitlines()[0]
            raise InputError(
                f"Cannot draw from the model; are its priors proper? {cause}"
            ) from error
        point = np.hstack([values.reshape(size, -1) for values in unbounded], dtype=float)
        return Truth(effect.astype(float), nuisance={"outcome": outcome, "point": point})

    def draw_data(self, rng: np.random.Generator, truth: Truth) -> Array:
        return truth.nuisance["outcome"]

    @cached_property
    def survey(self) -> Truth:
        """Draws that show the scales of the prior."""
        return self.draw_truth(np.random.default_rng(0), 4096)

    @property
    def se(self) -> float:
        effect = self.survey.effect
        return float(np.subtract(*np.quantile(effect, [0.84, 0.16])) / 2 or effect.std()) or 1.0

    @property
    def observations(self) -> int:
        return self.survey.nuisance["outcome"][0].size

    def classical(self, data: Array) -> Estimate:
        if self.estimate is None:
            return Estimate(*np.full((2, len(data)), np.nan))
        try:
            pairs = [tuple(map(float, self.estimate(outcome.copy()))) for outcome in data]
            effect, se = np.array(pairs).T
        except Exception as error:
            raise InputError(f"estimate(outcome) must return (effect, se): {error!r}") from error
        if not (sound := np.isfinite(effect) & (se >= 0) & (se < np.inf)).all():
            raise InputError(
                f"estimate(outcome) gave {pairs[sound.argmin()]}; both must be finite."
            )
        return Estimate(effect, se)

    def conditioned(self, part: object, data: Array, rng: object = None) -> "_Observing":
        return _Observing(self, data[0])


@dataclass(frozen=True)
class _Observing:
    user: UserModel
    outcome: Array

    @property
    def structure(self) -> str:
        return self.user.token

    @property
    def values(self) -> dict[str, Array]:
        return {DATASET: self.outcome}

    starting_point = None

    def model(self) -> Any:
        data = pytensor.shared(self.outcome, name=DATASET, shape=self.outcome.shape)
        return pm.observe(self.user.model, {self.user.outcome: data})
