"""The keys of the built-in experiments. Each imports its model, and so PyMC, only when asked."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Discriminator, Field, Tag, model_validator

from patro_sim import _limits as limits
from patro_sim._errors import InputError
from patro_sim._experiments.base import Arms, Experiment, Link, Traits, whole_arms
from patro_sim._payoffs.base import LARGEST, Positive, Real
from patro_sim._priors.spec import KeyProblem, PriorSpec

if TYPE_CHECKING:
    from patro_sim._models.base import Model
    from patro_sim._priors.prior import Part, Prior

# A density that is infinite at a bound has a sliver there as a point mass, lighter than this.
_SLIVER = 1e-3
_WIDEST_VARIANCE_RATIO = 1e10  # of σ1² to σ², past which the controls' share of se² rounds away

_MISSING_SIGMA = {"experiment.sigma": "the sd of one unit's noise"}


def _number_or_prior(value: object) -> str:
    return "[prior]" if isinstance(value, dict | PriorSpec) else "[number]"


_PRIOR = Annotated[PriorSpec, Tag("[prior]")]
_EITHER = Discriminator(_number_or_prior)
RealOrPrior = Annotated[Annotated[Real, Tag("[number]")] | _PRIOR, _EITHER]
PositiveOrPrior = Annotated[Annotated[Positive, Tag("[number]")] | _PRIOR, _EITHER]


class BuiltIn(Experiment):
    """An experiment with two arms of independent units, which `outcome` can select too."""

    # Keys that a scenario writes as tables of their own, beside `[experiment]`.
    own_tables: ClassVar[tuple[str, ...]] = ()

    outcome: str | None = None
    scale: Literal["difference", "percent_lift"] | None = None

    @model_validator(mode="after")
    def _check_scale(self) -> Self:
        if self.scale == "percent_lift" and not self._traits().normal_estimate:
            raise KeyProblem(
                "scale",
                "percent_lift needs a normal outcome, with no prior on sigma. "
                "For a lift in a rate, leave out experiment.outcome too.",
            )
        return self

    def _tables(self) -> dict[str, Any]:
        keys = self.model_dump(exclude_none=True)
        own = {name: keys.pop(name) for name in self.own_tables}
        return {"experiment": keys, **own}


class FlatBaseline(BuiltIn):
    """The analysis gives the control mean a flat prior. `baseline` serves only to simulate."""

    baseline: Real = 0.0

    @model_validator(mode="before")
    @classmethod
    def _refuse_a_prior(cls, keys: Any) -> Any:
        if isinstance(keys, dict) and isinstance(keys.get("baseline"), dict):
            raise KeyProblem(
                "baseline", "must be a number, since this outcome's prior on it is flat."
            )
        return keys


class NormalExperiment(FlatBaseline):
    """y ~ N(b + τ·w, σ²), with σ known."""

    kind: ClassVar[str] = "normal"

    outcome: Literal["normal"] | None = None
    sigma: Annotated[Positive, Field(ge=1 / LARGEST)] | None = None  # `decide` can do without

    def _traits(self) -> Traits:
        return Traits(
            'outcome = "normal"',
            known_sigma=self.sigma,
            in_percent=self.scale == "percent_lift",
            normal_estimate=True,
            summarised=True,
            least_treated=1,
            missing={} if self.sigma else _MISSING_SIGMA,
        )

    def _model(self, prior: Prior, arms: Arms) -> Model:
        from patro_sim._models.normal import Normal

        assert self.sigma is not None
        return Normal(prior, *arms, self.sigma, self.baseline)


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

    def _traits(self) -> Traits:
        return replace(
            super()._traits(),
            stated="[heterogeneity]",
            heterogeneous=True,
            noise_affects_payoff=self.heterogeneity.affects_payoff,
            least_treated=2,
        )

    def _model(self, prior: Prior, arms: Arms) -> Model:
        from patro_sim._models.heterogeneous.model import Heterogeneous
        from patro_sim._models.heterogeneous.variance import TreatedVariance
        from patro_sim._priors.prior import build_prior

        assert self.sigma is not None
        if arms[1] < 2:
            raise InputError(
                "heterogeneity needs at least 2 treated units to show their variance, but there "
                f"is {arms[1]:g}. Raise experiment.n or experiment.gamma."
            )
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
        _, inverse_gamma = build_prior(
            PriorSpec.model_construct(**table), "heterogeneity"
        ).components[0]
        if inverse_gamma.centre > _WIDEST_VARIANCE_RATIO * control_variance:
            raise InputError(
                "heterogeneity.beta: it makes the treated variance over 1e10 times sigma²."
            )
        variance = TreatedVariance(inverse_gamma, offset, keys.alpha, keys.affects_payoff)
        parameters: dict[str, Part] = {"inverse_gamma": inverse_gamma}
        return Heterogeneous(
            prior, *arms, self.sigma, self.baseline, variance=variance, parameters=parameters
        )


class UnknownSigmaExperiment(FlatBaseline):
    """y ~ N(b + τ·w, σ²), with a prior on σ."""

    kind: ClassVar[str] = "unknown_sigma"

    outcome: Literal["normal"] | None = None
    sigma: PriorSpec = Field(description="the prior of one unit's sd")

    def _traits(self) -> Traits:
        return Traits("a prior on experiment.sigma", summarised=True)

    def _model(self, prior: Prior, arms: Arms) -> Model:
        from patro_sim._models.unknown_sigma import UnknownSigma

        sizes = whole_arms(arms)
        sigma = _noise_scale(self.sigma, sizes)
        if isinstance(sigma, float):
            raise InputError("experiment.sigma: write a known value as a plain number.")
        return UnknownSigma(prior, *sizes, parameters={"baseline": self.baseline, "sigma": sigma})


class StudentTExperiment(FlatBaseline):
    """y = b + τ·w + σ·t(ν)."""

    kind: ClassVar[str] = "student_t"

    outcome: Literal["student_t"] = "student_t"
    sigma: PositiveOrPrior | None = None
    nu: Annotated[float, Field(ge=0.5, le=1e6, description="the noise's degrees of freedom")]

    def _traits(self) -> Traits:
        return Traits(
            'outcome = "student_t"',
            known_sigma=self.sigma if isinstance(self.sigma, float) else None,
            robust=True,
            missing={} if self.sigma else _MISSING_SIGMA,
        )

    def _model(self, prior: Prior, arms: Arms) -> Model:
        from patro_sim._models.student_t import StudentT

        sizes = whole_arms(arms)
        parameters = {"baseline": self.baseline, "sigma": _noise_scale(self.sigma, sizes)}
        if sum(sizes) > limits.NUTS_UNITS:
            raise InputError(
                f"experiment.n: the limit under student_t is {limits.NUTS_UNITS:,}, since every "
                "outcome counts. So large a test is all but normal."
            )
        return StudentT(prior, *sizes, self.nu, parameters=parameters)


class BinaryExperiment(BuiltIn):
    """y ~ Bernoulli(logistic(b + τ·w))."""

    kind: ClassVar[str] = "binary"

    outcome: Literal["binary"] = "binary"
    baseline: RealOrPrior = Field(description="the controls' log odds, as a prior or a number")

    def _traits(self) -> Traits:
        link = Link("log odds", "log odds ratio", at_most_one=True)
        return Traits('outcome = "binary"', link=link, summarised=True)

    def _model(self, prior: Prior, arms: Arms) -> Model:
        from patro_sim._models.binary import Binary

        return Binary(
            prior,
            *whole_arms(arms),
            parameters={"baseline": _parameter("experiment.baseline", self.baseline)},
        )


class CountExperiment(BuiltIn):
    """y ~ Poisson(exp(b + τ·w))."""

    kind: ClassVar[str] = "count"

    outcome: Literal["count"] = "count"
    baseline: RealOrPrior = Field(
        description="the controls' log mean count, as a prior or a number"
    )

    def _traits(self) -> Traits:
        link = Link("log mean count", "log rate ratio", at_most_one=False)
        return Traits('outcome = "count"', link=link, summarised=True)

    def _model(self, prior: Prior, arms: Arms) -> Model:
        from patro_sim._models.count import Count

        return Count(
            prior,
            *whole_arms(arms),
            parameters={"baseline": _parameter("experiment.baseline", self.baseline)},
        )


def _parameter(key: str, given: float | PriorSpec) -> Part:
    """The value or the continuous prior that a dotted key states."""
    if not isinstance(given, PriorSpec):
        return given
    from patro_sim._priors.prior import build_prior

    prior = build_prior(given, key)
    pairs = zip(prior.weights, prior.parts, strict=True)
    heavy = [part for weight, part in pairs if weight > _SLIVER]
    if len(heavy) > 1 or (given.dist == "Mixture" and len(prior.parts) > 1):
        raise InputError(f"{key}: must be a number or one continuous distribution, not a mixture.")
    return heavy[0]


def positive_parameter(key: str, given: float | PriorSpec) -> Part:
    part = _parameter(key, given)
    if part <= 0 if isinstance(part, float | int) else part.lower < 0:
        raise InputError(f"{key}: its prior must be on positive values. Add lower = 0.")
    return part


def _noise_scale(given: float | PriorSpec | None, arms: Arms) -> Part:
    """σ, for an experiment whose test estimates it from the data."""
    assert given is not None
    sigma = positive_parameter("experiment.sigma", given)
    if sum(arms) < 3:
        raise InputError("experiment.n: it takes at least 3 units to estimate the noise.")
    return sigma
