"""Normal outcomes whose sd, the same in both arms, has a prior."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from patro_sim._errors import InputError
from patro_sim._experiments import forms
from patro_sim._experiments.base import Arms, Traits, whole_arms
from patro_sim._experiments.built_in import FlatBaseline, noise_scale, parameter, random_variable
from patro_sim._experiments.conditioned import Variables
from patro_sim._experiments.deferred import component, pm, special
from patro_sim._experiments.joint import DATASET, Draws, Predictive
from patro_sim._experiments.two_arms import Guess, TwoArms
from patro_sim._numerics.arrays import Array, Estimate
from patro_sim._priors.spec import PriorSpec

if TYPE_CHECKING:
    from patro_sim._priors.component import Component, Tail
    from patro_sim._priors.prior import Prior


_LEVELS = np.array([1e-8, 0.16, 0.5, 0.84, 1 - 1e-8])  # the extremes, the median, 1 sd each side
_REACH = 7.0  # standard errors, past which a normal has a mass of 1e-12
_T_WIDENING = 30.0  # Student's t reaches about 1 + this/df times as far
_FAR = 1e4  # widths of a prior's bulk, past which a bound is as good as none


class UnknownSigmaExperiment(FlatBaseline):
    """y ~ N(b + τ·w, σ²), with a prior on σ."""

    kind: ClassVar[str] = "unknown_sigma"

    outcome: Literal["normal"] | None = None
    sigma: PriorSpec = Field(description="the prior of one unit's sd")

    def model(self, effect: Any) -> Any:
        sigma = random_variable("sigma", parameter("sigma", self.sigma))
        return pm.Normal("outcome", pm.Flat("baseline") + effect * self.treated, sigma)

    def _traits(self) -> Traits:
        return Traits("a prior on experiment.sigma", summarised=True)

    def _joint_model(self, prior: Prior, arms: Arms) -> UnknownSigma:
        sizes = whole_arms(arms)
        sigma = noise_scale(self.sigma, sizes)
        if not isinstance(sigma, component.Component):
            raise InputError("experiment.sigma: write a known value as a plain number.")
        return UnknownSigma(*sizes, prior, {"baseline": self.baseline, "sigma": sigma})


@dataclass(frozen=True)
class UnknownSigma(TwoArms):
    """The shortcut: with b flat, a dataset is d and the pooled variance s²."""

    discrete: ClassVar[bool] = False

    @property
    def plane(self) -> UnknownSigma:
        return self

    @staticmethod
    def observe(given: Variables) -> list[Any]:
        sigma, size = given["sigma"], given["size"]
        d, s2 = (given[DATASET][k] if DATASET in given else None for k in (0, 1))
        return [
            forms.difference(given["effect"], sigma**2, sigma, size[0], size[1], observed=d),
            forms.sample_variance(sigma**2, size.sum() - 1, observed=s2),
        ]

    @staticmethod
    def observe_units(given: Variables) -> list[Any]:
        baseline, effect, sigma = (given[name] for name in ("baseline", "effect", "sigma"))
        return [forms.unit_outcomes(baseline, effect, sigma**2, sigma, given["treated"])]

    def predictive(
        self, data: Array, outcomes: Array | None, draws: Draws, rng: np.random.Generator
    ) -> Predictive | None:
        """The fit has no baseline. Given τ and σ it is N(ȳ − τ·w̄, σ²/n)."""
        if outcomes is None:
            return None
        centre = outcomes.mean() - draws["effect"] * self.treated.mean()
        baseline = rng.normal(centre, draws["sigma"] / np.sqrt(len(outcomes)))
        return super().predictive(data, outcomes, draws | {"baseline": baseline}, rng)

    def summarise(self, control: Array, treated: Array) -> Array:
        return np.stack(pooled(control, treated), axis=-1)

    @property
    def _sigma(self) -> Component:
        part = self.parameters["sigma"]
        assert isinstance(part, component.Component)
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

    @property
    def sum_of_squares(self) -> UnknownSigma:
        return self

    def with_squares_pooled(self, data: Array, effect: Array) -> tuple[Array, Array]:
        """log v and log c, such that p(d, s² | τ) = c·p(0, v | 0), for a row of effects each.

        σ meets a dataset only through df·v = df·s² + (d − τ)²/(1/n0 + 1/n1). The density of s²
        then gives c = (s²/v)^(df/2 − 1).
        """
        difference, variance = data[:, :1], data[:, 1:] + 1e-300
        df = self._degrees_of_freedom
        log_ratio = np.log1p(((difference - effect) / self._se_over_sigma) ** 2 / (df * variance))
        return np.log(variance) + log_ratio, (1 - df / 2) * log_ratio

    # As a plane: x is d, and y is log s² = log σ² + log(χ²/df).

    def y_range(self) -> tuple[float, float, float, float]:
        shape = self._degrees_of_freedom / 2
        log_variance = 2 * np.log(self._sigma.quantile(_LEVELS))
        noise = np.log(special.gammaincinv(shape, _LEVELS) / shape)
        y = log_variance + noise
        spread = np.hypot(log_variance[3] - log_variance[2], noise[3] - noise[2])
        return y[0], y[-1], y[2], float(spread)

    def x_given(self, y: Any, effect: Array) -> tuple[Array, Array, Array]:
        se = self._sigma_given(np.exp(y)) * self._se_over_sigma
        reach = _REACH * se * (1 + _T_WIDENING / self._degrees_of_freedom)
        return effect - reach, effect + reach, np.full(len(effect), se)

    def datasets_at(self, x: Array, y: Array) -> tuple[Array, Array]:
        return np.column_stack([x, np.exp(y)]), y

    def locate(self, data: Array) -> tuple[Array, Array]:
        return data[:, 0], np.log(data[:, 1] + 1e-300)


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
        return component.Tail(0.0, tail.index)
    bounded = sigma.upper < sigma.centre + _FAR * np.ptp(sigma.bulk)
    return component.Tail() if bounded else component.Tail(rate=3 / np.ptp(sigma.bulk[2:]))
