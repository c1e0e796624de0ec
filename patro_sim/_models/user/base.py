"""What the two kinds of a user's model share."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import ancestors, vectorize_graph

from patro_sim._compiling import INTERPRETED, BatchSampler, compile_graph, compiler_settings
from patro_sim._errors import InputError
from patro_sim._models.base import Model, Parameters, Predictive
from patro_sim._models.user.stated import PriorDraws, StatedModel
from patro_sim._models.user.variables import Variables, offered_in
from patro_sim._numerics.arrays import Array, Estimate, Quantities
from patro_sim._priors.component import Tail

type Estimator = Callable[[Any], tuple[float, float]]

_SURVEY_NUMBERS = 2**23  # in all the datasets of a survey, which then take 64 MB
_SURVEY_SIZES = 128, 4096  # the fewest and the most draws
# Rounding can put a rare draw on a bound, where its unbounded coordinate is undefined too.
_MOST_UNDEFINED = 0.02


@dataclass(frozen=True)
class PyMCModel(Model):
    """A model of which nothing is known but its PyMC model."""

    stated: StatedModel
    learned: dict[str, str] = field(default_factory=dict, kw_only=True)

    noise_tail = Tail()
    can_hide_any_effect = False

    @property
    def model(self) -> Any:
        return self.stated.model

    @property
    def effect_name(self) -> str:
        return self.stated.effect_name

    @property
    def outcomes(self) -> tuple[str, ...]:
        return self.stated.outcomes

    @property
    def observations(self) -> int:
        return self.stated.observations

    @property
    def token(self) -> str:
        """Equal for two models that the same compiled graphs serve."""
        return f"{self.stated.token} {self.learned}"

    @property
    def has_estimate(self) -> bool:
        return self.estimate is not None  # type: ignore[attr-defined]

    @property
    def prior_draws(self) -> Array:
        return self.survey.effect

    @property
    def offered(self) -> dict[str, str | None]:
        return offered_in(self.stated)

    @cached_property
    def variables(self) -> Variables:
        """Those that the payoff learns."""
        return Variables(self.stated, tuple(self.quantity_variables))

    def variables_at(self, points: Array) -> Parameters:
        """At whole points, by draw and coordinate."""
        return self.variables(points.T[self.variables.columns])

    @property
    def joint_draws(self) -> tuple[Array, Quantities]:
        """Where there can be none, the point at which PyMC would start a sampler stands in."""
        if self.generative:
            return self.survey.effect, self.quantities_in(self.variables_at(self.survey.points))
        start = self.model.initial_point(random_seed=0)
        point = np.concatenate([np.ravel(start[name]) for name in self.stated.coordinates])
        return np.zeros(1), self.quantities_in(self.variables_at(point[None]))

    def unpack(self, dataset: Any) -> dict[str, Any]:
        """One dataset's outcomes by name."""
        return self.stated.unpack(dataset)

    @property
    def dimension(self) -> int:
        return sum(map(prod, self.stated.coordinates.values()))

    @property
    def widest_array(self) -> int:
        return self.stated.widest_array

    @property
    def parameter_names(self) -> list[str]:
        return list(dict.fromkeys([self.effect_name, *self.stated.parameters]))

    def draw_prior(self, rng: np.random.Generator, size: int) -> Parameters:
        """A Potential is no part of the prior, as in `pm.sample_prior_predictive`."""
        variables = [self.model[name] for name in self.parameter_names]
        proper = [each for each in variables if not any(map(_is_improper, ancestors([each])))]
        if not proper:
            return {}
        given = self.model[self.effect_name] if self.stated.effect_is_given else None
        effect = self.draw_truth(rng, size).effect.astype(float) if given is not None else None
        try:
            draws = BatchSampler(proper, given)(rng, size, effect)
        except NotImplementedError:  # a distribution that has only a density
            return {}
        return {variable.name: values for variable, values in zip(proper, draws, strict=True)}

    def log_priors(self, draws: Parameters) -> Parameters:
        """Of the parameters that depend on no other: the rest are the model's structure."""
        parameters = [self.model[name] for name in self.stated.parameters]
        return {
            parameter.name: _log_prior(parameter, draws[parameter.name])
            for parameter in parameters[self.stated.effect_is_given :]
            if not set(ancestors(parameter.owner.inputs)) & set(parameters)
        }

    def predictive(
        self, data: Array, outcomes: Array | None, draws: Parameters, rng: np.random.Generator
    ) -> Predictive | None:
        if not self.outcomes:  # the likelihood is a Potential
            return None
        observed = self.unpack(data[0])
        constants = {}
        if len(observed) > 1:
            sizes = [values.size for values in observed.values()]
            constants["variable"] = np.repeat(list(observed), sizes).astype(object)
        elif self.prior and data[0].shape[:1] == self.treated.shape:  # a row for each unit
            constants["treated"] = self.treated.repeat(data[0][0].size)
        given = {name: draws[name] for name in self.stated.parameters}
        return Predictive(self.model, observed, given, constants)

    def draw_jointly(self, rng: np.random.Generator, size: int) -> PriorDraws:
        """Effects from their prior, each with the other parameters and a dataset."""
        raise NotImplementedError

    @cached_property
    def survey(self) -> PriorDraws:
        """Draws that show the scales of the prior."""
        size = int(np.clip(_SURVEY_NUMBERS // self.observations, *_SURVEY_SIZES))
        draws = self.draw_jointly(np.random.default_rng(0), size)
        if np.isnan(draws.points).any(axis=1).mean() > _MOST_UNDEFINED:
            raise InputError(
                "Draws from the model would ignore a transform, such as `ordered`, that restricts "
                "a parameter. Build the restriction into its prior."
            )
        return draws


def _is_improper(variable: Any) -> bool:
    return bool(variable.owner) and isinstance(variable.owner.op, pm.Flat | pm.HalfFlat)


def _log_prior(parameter: Any, draws: Array) -> Array:
    one = parameter.type()
    batch = pt.tensor(dtype=parameter.dtype, shape=(None, *parameter.type.shape))
    with compiler_settings():
        terms = vectorize_graph(pm.logp(parameter, one), {one: batch})
    logs = compile_graph([batch], terms, INTERPRETED)(draws.astype(batch.dtype))
    return logs.reshape(len(logs), -1).sum(axis=1)


def estimates(estimate: Estimator | None, datasets: Any, count: int) -> Estimate:
    """A user's classical estimate of each of `count` datasets; NaN if there is no estimator."""
    if estimate is None:
        return Estimate(*np.full((2, count), np.nan))
    try:
        pairs = [tuple(map(float, estimate(dataset))) for dataset in datasets]
        effect, se = np.array(pairs).T
    except Exception as error:
        raise InputError(f"estimate(outcome) must return (effect, se): {error!r}") from error
    sound = np.isfinite(effect) & (se >= 0) & (se < np.inf)
    if not sound.all():
        raise InputError(f"estimate(outcome) gave {pairs[sound.argmin()]}; both must be finite.")
    return Estimate(effect, se)
