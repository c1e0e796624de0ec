"""Each unit has its own normal effect around τ, so the treated variance σ1² is unknown."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from patro_sim._errors import InputError
from patro_sim._experiments import forms, normal
from patro_sim._experiments.base import Arms, Traits
from patro_sim._experiments.built_in import random_variable
from patro_sim._experiments.conditioned import BuiltInModel, Variables
from patro_sim._experiments.deferred import component, pm, priors
from patro_sim._experiments.joint import Draws
from patro_sim._experiments.normal import Normal, NormalExperiment, Summaries
from patro_sim._numerics.arrays import Array, Estimate
from patro_sim._payoffs.base import Positive
from patro_sim._priors.spec import PriorSpec

if TYPE_CHECKING:
    from patro_sim._priors.component import Component, Tail
    from patro_sim._priors.prior import Part, Prior

_WIDEST_VARIANCE_RATIO = 1e10  # of σ1² to σ², past which the controls' share of se² rounds away


class Heterogeneity(BaseModel):
    """The `[heterogeneity]` table: an inverse-gamma prior on σ1², or on σ1² − σ²."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    on: Literal["treated_variance", "effect_variance"]
    alpha: Annotated[float, Field(ge=0.1, le=1e8)]
    beta: Positive
    affects_payoff: bool = True
    upper: Positive | None = None


class HeterogeneousExperiment(NormalExperiment):
    """Controls are N(b, σ²), and treated units N(b + τ, σ1²)."""

    kind: ClassVar[str] = "heterogeneous"
    own_tables: ClassVar[tuple[str, ...]] = ("heterogeneity",)

    heterogeneity: Heterogeneity = Field(description="the prior of the treated variance")

    def model(self, effect: Any) -> Any:
        prior = self._variance_prior()
        variance = prior.offset + random_variable("inverse_gamma", prior.component)
        return forms.unit_outcomes(pm.Flat("baseline"), effect, variance, self.sigma, self.treated)

    def _traits(self) -> Traits:
        return replace(
            super()._traits(),
            stated="[heterogeneity]",
            heterogeneous=True,
            noise_affects_payoff=self.heterogeneity.affects_payoff,
            least_treated=2,
        )

    def _joint_model(self, prior: Prior, arms: Arms) -> Heterogeneous:
        assert self.sigma is not None
        if arms[1] < 2:
            raise InputError(
                "heterogeneity needs at least 2 treated units to show their variance, but there "
                f"is {arms[1]:g}. Raise experiment.n or experiment.gamma."
            )
        variance = self._variance_prior()
        return Heterogeneous(*arms, self.sigma, prior, self.baseline, variance=variance)

    def _variance_prior(self) -> VariancePrior:
        assert self.sigma is not None
        keys, control_variance = self.heterogeneity, self.sigma**2
        offset = control_variance if keys.on == "effect_variance" else 0.0
        lower = control_variance - offset
        upper = keys.upper or np.inf
        if upper <= lower * (1 + 1e-6):
            raise InputError(
                f"heterogeneity.upper: must be above sigma² = {lower:g}, "
                f"the least treated variance, not {upper:g}."
            )
        table: dict[str, Any] = {"dist": "InverseGamma", "alpha": keys.alpha, "beta": keys.beta}
        table |= {"upper": upper} | ({"lower": lower} if lower else {})
        prior = priors.build_prior(PriorSpec.model_construct(**table), "heterogeneity")
        _, inverse_gamma = prior.components[0]
        if inverse_gamma.centre > _WIDEST_VARIANCE_RATIO * control_variance:
            raise InputError(
                "heterogeneity.beta: it makes the treated variance over 1e10 times sigma²."
            )
        return VariancePrior(inverse_gamma, offset, keys.alpha)


@dataclass(frozen=True)
class VariancePrior:
    """σ1² = offset + an inverse-gamma variable, whose shape is alpha."""

    component: Component
    offset: float
    alpha: float

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite(self.component.upper))


@dataclass(frozen=True)
class Heterogeneous(Normal):
    """The shortcut: a dataset is d and the treated sample variance s²."""

    variance: VariancePrior = field(kw_only=True)

    lighter_noise: ClassVar[str] = "heterogeneity.upper"

    @property
    def can_hide_any_effect(self) -> bool:
        return not self.variance.bounded

    @property
    def noise_tail(self) -> Tail:
        """A normal with an inverse-gamma variance is Student's t, on 2·alpha degrees of freedom."""
        unbounded = component.Tail(rate=0.0, index=2 * self.variance.alpha)
        return component.Tail() if self.variance.bounded else unbounded

    def _plug_in_variance(self, data: Summaries) -> Array:
        """σ1² as one without a prior would estimate it: the sample's, raised to σ²."""
        assert data.sample_variance is not None
        return np.maximum(data.sample_variance, self.sigma**2)

    def classical(self, data: Summaries) -> Estimate:
        variance = self._plug_in_variance(data)
        return Estimate(data.difference, self.se_at(variance), sigma=np.sqrt(variance))

    def _draw_treated_variance(self, rng: np.random.Generator, size: int) -> Array:
        return self.variance.offset + self.variance.component.draw(rng, size)

    def log_priors(self, draws: Draws) -> Draws:
        inverse_gamma = draws["treated_variance"] - self.variance.offset
        return {"treated_variance": self.variance.component.log_density(inverse_gamma)}

    def model_of(self, part: Part | None, data: Summaries, outcomes: Array | None) -> BuiltInModel:
        assert data.sample_variance is not None
        known = super().model_of(part, data, outcomes)
        variance = float(self._plug_in_variance(data)[0])
        guess = variance - self.variance.offset, variance * np.sqrt(2 / self.n_treated)
        return BuiltInModel(
            _observe,
            known.parameters | {"inverse_gamma": self.variance.component},
            known.data | {"offset": self.variance.offset, "s2": data.sample_variance[0]},
            known.guesses | {"inverse_gamma": guess},
        )


def _observe(given: Variables) -> None:
    variance = pm.Deterministic("treated_variance", given["offset"] + given["inverse_gamma"])
    normal.observe(given, variance)
    if "y" not in given:
        forms.sample_variance(variance, given["n_treated"], observed=given["s2"])
