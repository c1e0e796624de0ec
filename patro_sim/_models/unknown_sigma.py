"""Normal outcomes whose sd, the same in both arms, has a prior."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from patro_sim._models.base import Level
from patro_sim._models.built_in import Guess
from patro_sim._models.conditioned import Variables
from patro_sim._models.integration.nested import nested_levels
from patro_sim._models.normal import NormalOutcomes, common_se, difference, sample_variance
from patro_sim._models.plane import EstimateAndVariance, Plane, log_sampling_ratio
from patro_sim._numerics.arrays import Array, Estimate, Quantities
from patro_sim._posteriors.curves import SinhGrid
from patro_sim._priors.component import Component, Tail

_LEVELS = np.array([1e-8, 0.16, 0.5, 0.84, 1 - 1e-8])  # the extremes, the median, 1 sd each side
_REACH = 7.0  # standard errors, past which a normal has a mass of 1e-12
_T_WIDENING = 30.0  # Student's t reaches about 1 + this/df times as far
_FAR = 1e4  # widths of a prior's bulk, past which a bound is as good as none


@dataclass(frozen=True)
class UnknownSigma(NormalOutcomes):
    """With b flat, a dataset is d and the pooled variance s²."""

    offers: ClassVar[dict[str, str]] = {"sigma": "sigma"}

    @staticmethod
    def statistics(given: Variables) -> list[Any]:
        variance = given["sigma"] ** 2
        freedom = given["size"].sum() - 2
        return [difference(given, common_se(given)), sample_variance(given, variance, freedom)]

    @property
    def plane(self) -> Plane:
        return _PooledPlane(self)

    def integrators(self) -> list[Level]:
        return nested_levels(self, finest=SinhGrid(half_count=36, step=0.3))

    def noise_scale(self, data: Array) -> tuple[float, float]:
        return float(np.sqrt(data[0, 1])), self._degrees_of_freedom

    def summarise(self, control: Array, treated: Array) -> Array:
        return np.stack(pooled(control, treated), axis=-1)

    @property
    def _sigma(self) -> Component:
        part = self.parameters["sigma"]
        assert isinstance(part, Component)
        return part

    @property
    def _degrees_of_freedom(self) -> int:
        return self.n_control + self.n_treated - 2

    @property
    def _se_over_sigma(self) -> float:
        return float(np.sqrt((1 / self.sizes).sum()))

    @property
    def se(self) -> float:
        return self._sigma.centre * self._se_over_sigma

    @property
    def noise_tail(self) -> Tail:
        return scale_mixture_tail(self._sigma)

    @property
    def can_hide_any_effect(self) -> bool:  # type: ignore[override]
        return self.noise_tail.rate < np.inf

    def classical(self, data: Array) -> Estimate:
        return Estimate(
            data[:, 0], np.sqrt(data[:, 1]) * self._se_over_sigma, self._degrees_of_freedom
        )

    def _sigma_given(self, variance: Array) -> Array:
        return sigma_guess(np.sqrt(variance), self._degrees_of_freedom, self._sigma)

    def guess(self, data: Array, effect: Array | None = None) -> dict[str, Guess]:
        difference, variance = data.T
        if effect is None:
            return {"effect": (difference, self._sigma_given(variance) * self._se_over_sigma)}
        # Given the effect, d's distance from it adds a degree of freedom.
        df = self._degrees_of_freedom
        squares = (
            df * variance[:, None] + ((difference[:, None] - effect) / self._se_over_sigma) ** 2
        )
        sigma = self._sigma_given(squares / (df + 1))
        return {"sigma": (sigma, np.minimum(sigma / np.sqrt(2 * df), self._sigma.spread))}


@dataclass(frozen=True)
class _PooledPlane(EstimateAndVariance):
    """y = log s² = log σ² + log(χ²/df)."""

    model: UnknownSigma

    @property
    def reach(self) -> float:
        return _REACH * (1 + _T_WIDENING / self.model._degrees_of_freedom)

    def y_edges(self) -> Array:
        log_variance = 2 * np.log(self.model._sigma.quantile(_LEVELS))
        noise = log_sampling_ratio(self.model._degrees_of_freedom, _LEVELS)
        y = log_variance + noise
        sd = np.hypot(log_variance[3] - log_variance[2], noise[3] - noise[2])
        return self._bands(y[0], y[-1], y[2], sd)

    def quantities_given(self, y: Any) -> Quantities:
        return self.model.quantities_in({"sigma": self.model._sigma_given(np.exp(y))})

    def x_given(self, y: Any, effect: Any) -> tuple[Any, Any]:
        return effect, self.model._sigma_given(np.exp(y)) * self.model._se_over_sigma


def pooled(control: Array, treated: Array) -> tuple[Array, Array]:
    """The difference in means and the pooled variance, along the last axis."""
    squares = sum(arm.var(axis=-1) * arm.shape[-1] for arm in (control, treated))
    freedom = control.shape[-1] + treated.shape[-1] - 2
    return treated.mean(axis=-1) - control.mean(axis=-1), squares / freedom


def sigma_guess(spread: Array, degrees_of_freedom: float, prior: Component) -> Array:
    """σ's posterior median, roughly: with log σ's prior normal, and log s ~ N(log σ, 1/(2·df))."""
    low, centre, high = np.log(prior.bulk[1:4])
    prior_variance = ((high - low) / 2) ** 2
    data_weight = prior_variance / (prior_variance + 1 / (2 * degrees_of_freedom))
    log_sigma = centre + data_weight * (np.log(spread + 1e-300) - centre)
    return np.clip(np.exp(log_sigma), prior.lower, prior.upper)


def scale_mixture_tail(sigma: Component) -> Tail:
    """The tail of σ·Z for a normal Z: an unbounded σ leaves it exponential at best."""
    tail = sigma.tails[1]
    if tail.rate < np.inf:
        return Tail(0.0, tail.index)
    bounded = sigma.upper < sigma.centre + _FAR * np.ptp(sigma.bulk)
    return Tail() if bounded else Tail(rate=3 / np.ptp(sigma.bulk[2:]))
