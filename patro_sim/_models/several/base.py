"""What variants and segments share: the prior of several effects."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from scipy.special import log_ndtr, ndtr

from patro_sim._models.base import Model, Parameters
from patro_sim._models.conditioned import Stated, variable_with
from patro_sim._numerics.arrays import Array, Quantities
from patro_sim._payoffs.growth import Growth
from patro_sim._posteriors.base import Needs
from patro_sim._priors.component import Component, Tail
from patro_sim._priors.family import normal_log_density
from patro_sim._priors.prior import Part, Prior, normal_prior

type OfEffect = Callable[[Array, Quantities], Array]

_ROWS_A_BATCH = 2048
_SCORES = np.linspace(-6.5, 6.5, 261)  # normal scores, at whose quantiles a variance is summed
_DEVIATIONS = 601  # points over an effect's distance from the mean of all
_FARTHEST = 9.0  # sd
_WIDE = 0.01  # the tail of each prior, beyond a normal that roughly covers the effects


@dataclass(frozen=True)
class Several(Model):
    """With a `variance` v, effects are N(τ, v) about one τ from `prior`; else independent draws.

    The effect of a `Truth` is by dataset and effect, and all else has a row for each effect, as
    `effects` lays them out.
    """

    prior: Prior
    variance: Part | None

    effect_name: ClassVar[str] = "effect"
    table: ClassVar[str]  # of a scenario
    normal_levels: ClassVar[bool] = True  # whether each one's likelihood is, given any shared σ
    shares_noise: ClassVar[bool] = False

    @property
    def one(self) -> Model:
        """A test of one of the effects alone."""
        raise NotImplementedError

    @property
    def built_in(self) -> bool:  # type: ignore[override]
        return self.one.built_in

    @property
    def batch_size(self) -> int:  # type: ignore[override]
        return max(min(_ROWS_A_BATCH, 4 * self.one.batch_size) // self.effects.count, 1)

    @property
    def noise_tail(self) -> Tail:
        return self.one.noise_tail

    @property
    def can_hide_any_effect(self) -> bool:
        return self.one.can_hide_any_effect

    @property
    def has_estimate(self) -> bool:
        return self.one.has_estimate

    def draw_effects(self, rng: np.random.Generator, size: int, count: int) -> Array:
        if self.variance is None:
            return rng.permutation(self.prior.draw(rng, size * count)).reshape(size, count)
        variance = self.variance
        drawn = variance.draw(rng, size)[:, None] if isinstance(variance, Component) else variance
        mean = rng.permutation(self.prior.draw(rng, size))[:, None]
        return mean + np.sqrt(drawn) * rng.standard_normal((size, count))

    # Whatever the payoff learns is as in a test of one effect.

    @property
    def quantity_variables(self) -> list[str]:
        return self.one.quantity_variables

    def quantities_in(self, values: Parameters) -> Quantities:
        return self.one.quantities_in(values)

    @property
    def typical_quantities(self) -> dict[str, float]:
        return self.one.typical_quantities

    @property
    def joint_draws(self) -> tuple[Array, Quantities]:
        return self.one.joint_draws

    def check_growth(self, growth: dict[str, Growth], what: str, whole_gain: bool = False) -> None:
        self.one.check_growth(growth, what, whole_gain)

    # The prior of one effect.

    def effect_tail(self, side: int) -> tuple[Tail, str | None]:
        own = self.prior.tail(side)
        if not isinstance(self.variance, Component):
            return own, None
        tail = self.variance.tails[1]
        mixed = Tail(np.sqrt(2 * tail.rate), 2 * tail.index)
        return (mixed, f"{self.table}.variance") if mixed < own else (own, None)

    @cached_property
    def effect_moments(self) -> tuple[float, float] | None:
        moments = self.prior.moments
        if self.variance is None or moments is None:
            return moments
        if not self.effect_tail(1)[0].has_variance:
            return None
        variance = self.variance
        more = variance.expect(lambda v: v) if isinstance(variance, Component) else variance
        return moments[0], moments[1] + more

    def variance_at(self, levels: Array | list[float]) -> Array:
        if isinstance(self.variance, Component):
            return self.variance.quantile(levels)
        return np.full(len(levels), self.variance or 0.0)

    @cached_property
    def cover(self) -> Prior:
        """A normal prior that is roughly as wide as one effect's, by which to place grids."""
        low, high = self.prior.span(_WIDE)
        variance = ((high - low) / 4) ** 2 + self.variance_at([1 - _WIDE])[0]
        return normal_prior((low + high) / 2, variance or 1.0)

    def prior_mean(self, function: OfEffect, needs: Needs, *cuts: float) -> float:
        return self.best_mean(function, needs, *cuts, among=1)

    def best_mean(self, function: OfEffect, needs: Needs, *cuts: float, among: int = 0) -> float:
        among = among or self.effects.variants
        if self.variance is not None:
            deviation, weight = self._deviations(among)

            def given_mean(mean: Array, given: Quantities) -> Array:
                spread = {name: np.asarray(values)[..., None] for name, values in given.items()}
                return function(mean[..., None] + deviation, spread) @ weight

            return self._mean_under_prior(given_mean, needs, *cuts)
        if among == 1:
            return self._mean_under_prior(function, needs, *cuts)

        def where_largest(effect: Array, given: Quantities) -> Array:
            # With F₋ below an effect and F up to it: (Fᴷ − F₋ᴷ)/(F − F₋), which allows for ties.
            below, up_to = self.prior.cdf(effect, strict=True), self.prior.cdf(effect)
            chances = sum(below**k * up_to ** (among - 1 - k) for k in range(among))
            return function(effect, given) * chances

        tops = [self.prior.span(tail)[1] for tail in np.geomspace(0.5, 0.01 / among, 12)]
        atoms = [place for _, place in self.prior.atoms]
        return self._mean_under_prior(where_largest, needs, *cuts, *tops, *atoms)

    def _mean_under_prior(self, function: OfEffect, needs: Needs, *cuts: float) -> float:
        return Model.prior_mean(self, function, needs, *cuts)

    def _deviations(self, among: int) -> tuple[Array, Array]:
        """Points and weights for √v times the largest of so many standard normals."""
        sd = np.sqrt(self.variance_at(ndtr(_SCORES)))
        unit = np.sqrt(self.variance_at([_WIDE])[0])
        steps = np.linspace(-1, 1, _DEVIATIONS) * np.arcsinh(_FARTHEST * sd[-1] / unit)
        deviation = unit * np.sinh(steps)[:, None]
        logs = normal_log_density(deviation, 0, sd) + (among - 1) * log_ndtr(deviation / sd)
        by_sd = np.exp(logs) * np.cosh(steps)[:, None]
        weight = by_sd @ (np.exp(-0.5 * _SCORES**2) / (by_sd.sum(axis=0) + 1e-300))
        return deviation[:, 0], weight / weight.sum()

    # For NUTS.

    def state_effects(self, part: Component | float, shape: tuple[int, ...]) -> Any:
        """`effect` in the open PyMC model, under one part of the prior. Its last axis shares v."""
        if self.variance is None:
            return variable_with("effect", part, shape)
        mean = variable_with("mean_effect", part, shape[:-1])
        sd = pm.math.sqrt(variable_with("effect_variance", self.variance, shape[:-1]))
        mean, sd = (pm.math.ones(shape[:-1])[..., None] * x[..., None] for x in (mean, sd))
        if self.variance_at([0.5])[0] > 4 * self.se**2:  # the data then say more than the prior
            return pm.Normal("effect", mean, sd, shape=shape)
        return pm.Deterministic("effect", mean + sd * pm.Normal("effect_score", shape=shape))

    def stated(self, part: Component | float, data: Array, curves: Any) -> Stated | None:
        """The PyMC model of one dataset. `curves` gives the likelihoods of segments' effects."""
        raise NotImplementedError
