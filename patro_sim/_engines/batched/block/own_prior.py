"""A block's likelihood curve, met by the prior that a user's `model=` states for the effect."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from pytensor.graph import vectorize_graph

from patro_sim._compiling import INTERPRETED, compile_graph, compiler_settings
from patro_sim._engines.batched.block.finding import effect_makers
from patro_sim._engines.batched.block.linear import end_to_end
from patro_sim._engines.batched.importance import Importance
from patro_sim._models.integration.density import batchable
from patro_sim._models.user.base import PyMCModel
from patro_sim._models.user.stated import robust_sd
from patro_sim._numerics.arrays import Array, Quantities, cut
from patro_sim._numerics.laplace import Gaussians
from patro_sim._posteriors.curves import (
    IMPOSSIBLE,
    ByCurve,
    Curves,
    Integrals,
    Integrator,
    VaguePrior,
)
from patro_sim._posteriors.draws import Draws
from patro_sim._posteriors.likelihood import Likelihood

_SEARCHES, _ROUNDS, _COMPONENTS = 8, 2, 4  # since a threshold for a point mass makes two modes
_TERMS_A_DRAW = 25  # of the model's density, that take as long as one draw of the effect

_compiled: dict[str, Any] = {}


@dataclass(frozen=True)
class EffectPrior:
    """The parameters that make up the effect, in unbounded coordinates."""

    model: PyMCModel

    @property
    def is_a_parameter(self) -> bool:
        """Whether the effect is its own only coordinate."""
        return [value.name for value in self._shapes] == [self.model.effect_name]

    @property
    def _shapes(self) -> dict[Any, tuple[int, ...]]:
        stated = self.model.stated
        values = [stated.model.rvs_to_values[stated.model[n]] for n in effect_makers(self.model)]
        return {value: stated.coordinates[value.name] for value in values}

    def points_in(self, whole: Array) -> Array:
        """From points of the whole model, by draw and coordinate."""
        return end_to_end(self.model.stated.by_name(whole), self._shapes)

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """The log prior and the effect, from points by coordinate, dataset and draw."""
        if self.model.token not in _compiled:
            with compiler_settings():
                _compiled[self.model.token] = self._compile()
        with np.errstate(all="ignore"):
            given = cut(np.moveaxis(points, 0, -1), self._shapes.values())
            log_prior, effect = _compiled[self.model.token](*given)
        return np.fmax(log_prior, -np.inf), effect

    def _compile(self) -> Any:
        model = self.model.model
        log_prior = model.logp([model[name] for name in effect_makers(self.model)])
        (effect,) = model.replace_rvs_by_values([model[self.model.effect_name]])
        graphs = batchable([log_prior, effect.astype("float64")], checked=True)
        batched = {
            v: v.type.clone(shape=(None, None, *shape))() for v, shape in self._shapes.items()
        }
        return compile_graph([*batched.values()], vectorize_graph(graphs, batched), INTERPRETED)


@dataclass(frozen=True)
class TimesPrior:
    """An `Integrator` whose curve, under the prior `vague`, gives the model's own posterior."""

    inner: Integrator[Any]
    prior: EffectPrior  # of an effect that is a parameter
    vague: VaguePrior

    @property
    def name(self) -> str:
        return self.inner.name

    @property
    def limit(self) -> float:
        return self.inner.limit

    def cost(self, effects: int) -> float:
        return self.inner.cost(effects)

    def for_tails(self) -> Self:
        return replace(self, inner=self.inner.for_tails())

    def locate(self, data: Array, vague: VaguePrior, rng: np.random.Generator) -> Gaussians:
        effects = self.prior.model.survey.effect
        return self.inner.locate(
            data, VaguePrior(float(np.median(effects)), float(robust_sd(effects))), rng
        )

    def integrate(
        self, data: Array, effects: Array, fit: Gaussians, rng: np.random.Generator
    ) -> Integrals:
        found = self.inner.integrate(data, effects, fit, rng)
        log = found.log + self.prior(effects[None])[0] - self.vague.log_pdf(effects)
        return replace(found, log=np.fmax(log, IMPOSSIBLE))


@dataclass(frozen=True)
class _OnCurves:
    """What is left to sample once the curves are known. A dataset is the number of its curve."""

    prior: EffectPrior
    likelihood: Likelihood

    cost = 1
    label = ""

    def __call__(self, points: Array, data: Array) -> Array:
        log_prior, effect = self.prior(points)
        log = self.likelihood.curves.log(data[:, 0], np.ascontiguousarray(np.nan_to_num(effect)))
        return np.array([log + log_prior, log_prior, effect])

    def latent_error(self, points: Array, data: Array) -> Array:
        return np.zeros(points.shape[1:])

    def quantities(self, points: Array) -> Quantities:
        return {}

    def draw_points(self, rng: np.random.Generator, size: int) -> Array:
        return rng.choice(self.typical_points, size)

    @cached_property
    def typical_points(self) -> Array:
        points = self.prior.points_in(self.prior.model.survey.points)
        return points[np.isfinite(points).all(axis=1)]


@dataclass(frozen=True)
class SampledOnCurve:
    """The method for an effect that is any function of its own parameters, or is bounded."""

    curve: ByCurve  # whose prior is only a stand-in
    prior: EffectPrior
    draws: int

    diagnostic = Importance.diagnostic
    limit = Importance.limit

    @property
    def name(self) -> str:
        return f"{self.curve.name}, then importance sampling on {self.draws:,} draws"

    @property
    def evaluations(self) -> float:
        draws = (_COMPONENTS + 1) * self.draws * (2 + _ROUNDS / 2)
        return self.curve.evaluations + draws * _TERMS_A_DRAW / self.prior.model.terms_in(1)

    def attempt(self, data: Array, rng: np.random.Generator) -> tuple[Draws, Array, Array]:
        curve = self.curve
        likelihood = Curves.of(curve.integrator, data, curve.vague, curve.grid, rng).likelihood
        target = _OnCurves(self.prior, likelihood)
        sampler = Importance(target, "", _SEARCHES, _ROUNDS, self.draws, _COMPONENTS)
        posterior, shape, passed = sampler.attempt(np.arange(len(data))[:, None], rng)
        assert likelihood.error is not None
        effect, weight = (
            each.reshape(len(data), -1) for each in (posterior.effect, posterior.weight)
        )
        errors = likelihood.error(np.arange(len(data)), effect)
        error = np.vecdot(weight, errors) / weight.sum(axis=1)
        return (
            replace(posterior, error=posterior.error + error),
            shape,
            passed & (error <= curve.limit),
        )
