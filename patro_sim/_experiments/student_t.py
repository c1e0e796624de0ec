"""Outcomes with outliers: Student-t noise, whose scale is a number or has a prior."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from patro_sim import _limits as limits
from patro_sim._errors import InputError
from patro_sim._experiments.base import Arms, Traits, whole_arms
from patro_sim._experiments.built_in import (
    MISSING_SIGMA,
    FlatBaseline,
    PositiveOrPrior,
    noise_scale,
    random_variable,
)
from patro_sim._experiments.conditioned import Variables
from patro_sim._experiments.deferred import component, pm
from patro_sim._experiments.joint import DATASET, JointModel
from patro_sim._experiments.normal import Normal
from patro_sim._experiments.two_arms import Guess, TwoArms
from patro_sim._experiments.unknown_sigma import (
    UnknownSigma,
    pooled,
    scale_mixture_tail,
    sigma_guess,
)
from patro_sim._numerics.arrays import Array, Estimate

if TYPE_CHECKING:
    from patro_sim._priors.component import Tail
    from patro_sim._priors.prior import Prior

# Past these sizes the likelihood is all but normal, and tuning on every outcome takes long.
_LARGE_SAMPLE = 1000
_LARGE_SAMPLE_WITH_UNKNOWN_SIGMA = 100
_WITHIN_SIGMA = 0.66  # about the share of the noise that is within ±σ, for ν of 3 or more


class StudentTExperiment(FlatBaseline):
    """y = b + τ·w + σ·t(ν)."""

    kind: ClassVar[str] = "student_t"

    outcome: Literal["student_t"] = "student_t"
    sigma: PositiveOrPrior | None = None
    nu: Annotated[float, Field(ge=0.5, le=1e6, description="the noise's degrees of freedom")]

    def model(self, effect: Any) -> Any:
        sigma = random_variable("sigma", noise_scale(self.sigma, (len(self.treated), 0)))
        mean = pm.Flat("baseline") + effect * self.treated
        return pm.StudentT("outcome", nu=self.nu, mu=mean, sigma=sigma)

    def _traits(self) -> Traits:
        return Traits(
            'outcome = "student_t"',
            known_sigma=self.sigma if isinstance(self.sigma, float) else None,
            robust=True,
            missing={} if self.sigma else MISSING_SIGMA,
        )

    def _joint_model(self, prior: Prior, arms: Arms) -> StudentT:
        sizes = whole_arms(arms)
        parameters = {"baseline": self.baseline, "sigma": noise_scale(self.sigma, sizes)}
        if sum(sizes) > limits.NUTS_UNITS:
            raise InputError(
                f"experiment.n: the limit under student_t is {limits.NUTS_UNITS:,}, since every "
                "outcome counts. So large a test is all but normal."
            )
        return StudentT(*sizes, prior, parameters, self.nu)


@dataclass(frozen=True)
class StudentT(TwoArms):
    """A dataset is all the outcomes, since nothing less is sufficient."""

    nu: float

    flat: ClassVar[tuple[str, ...]] = ("baseline",)

    @staticmethod
    def observe(given: Variables) -> list[Any]:
        mean = given["baseline"] + given["effect"] * given["treated"]
        keys = {"nu": given["nu"], "mu": mean, "sigma": given["sigma"]}
        return [pm.StudentT("outcome", **keys, observed=given.get(DATASET))]

    observe_units = observe

    @property
    def independent_arms(self) -> StudentT:
        return self

    @property
    def large_sample_twin(self) -> JointModel | None:
        """Normal noise with as much Fisher information: (ν + 1)/(ν + 3) of a normal unit's."""
        control, treated = self.sizes * (self.nu + 1) / (self.nu + 3)
        sigma = self.parameters["sigma"]
        if not isinstance(sigma, component.Component):
            large = self.observations > _LARGE_SAMPLE
            return Normal(control, treated, sigma, self.prior) if large else None
        if self.observations <= _LARGE_SAMPLE_WITH_UNKNOWN_SIGMA:
            return None
        return UnknownSigma(
            int(np.ceil(control)), int(np.ceil(treated)), self.prior, self.parameters
        )

    def summarise(self, control: Array, treated: Array) -> Array:
        return np.concatenate([control, treated], axis=-1)

    @property
    def constants(self) -> dict[str, Any]:
        return {"nu": self.nu, "treated": self.treated}

    @property
    def observations(self) -> int:
        return self.n_control + self.n_treated

    @property
    def _se_over_sigma(self) -> Array:
        """Each arm's standard error over σ, by Fisher's information."""
        return np.sqrt((self.nu + 3) / (self.nu + 1) / self.sizes)

    @property
    def se(self) -> float:
        return self.typical("sigma") * float(np.hypot(*self._se_over_sigma))

    @property
    def noise_tail(self) -> Tail:
        sigma = self.parameters["sigma"]
        own = component.Tail(rate=0.0, index=self.nu)
        return (
            min(own, scale_mixture_tail(sigma)) if isinstance(sigma, component.Component) else own
        )

    def classical(self, data: Array) -> Estimate:
        difference, variance = pooled(*np.split(data, [self.n_control], axis=1))
        return Estimate(difference, np.sqrt(variance * (1 / self.sizes).sum()), data.shape[1] - 2)

    def arm_guesses(self, data: Array) -> tuple[Array, Array, Array]:
        """Roughly: the arms' means and their standard errors, by dataset and arm; and σ."""
        arms = np.split(data, [self.n_control], axis=1)
        means = np.column_stack([np.median(arm, axis=1) for arm in arms])
        sigma = np.full(len(data), self.typical("sigma"))
        if isinstance(prior := self.parameters["sigma"], component.Component):
            residuals = np.abs(data - means[:, self.treated.astype(int)])
            spread = np.quantile(residuals, _WITHIN_SIGMA, axis=1)
            sigma = sigma_guess(spread, self.observations / 2, prior)  # a quantile is less precise
        return means, sigma[:, None] * self._se_over_sigma, sigma

    def guess(self, data: Array, effect: Array | None = None) -> dict[str, Guess]:
        means, standard_errors, sigma = self.arm_guesses(data)
        if effect is None:
            return {"effect": (means[:, 1] - means[:, 0], np.hypot(*standard_errors.T))}
        # Given the effect, both arms measure the baseline.
        treated_share = self.n_treated / self.observations
        baseline = (1 - treated_share) * means[:, :1] + treated_share * (means[:, 1:] - effect)
        return {
            "baseline": (baseline, standard_errors[:, 1:] * np.sqrt(treated_share)),
            "sigma": (sigma[:, None], sigma[:, None] / np.sqrt(self.observations)),
        }
