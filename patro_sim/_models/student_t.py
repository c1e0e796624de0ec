"""Outcomes with outliers: Student-t noise, whose scale is a number or has a prior."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from scipy import special

from patro_sim._models.base import DATASET, Level, Model
from patro_sim._models.built_in import Guess
from patro_sim._models.conditioned import Variables
from patro_sim._models.integration.arm_by_arm import ArmByArm
from patro_sim._models.integration.nested import EFFECT_GRIDS, Nested
from patro_sim._models.normal import Normal
from patro_sim._models.two_arms import TwoArms
from patro_sim._models.unknown_sigma import UnknownSigma, pooled, scale_mixture_tail, sigma_guess
from patro_sim._numerics.arrays import Array, Estimate
from patro_sim._posteriors.curves import SinhGrid
from patro_sim._priors.component import Component, Tail

# Past these sizes the likelihood is all but normal, and tuning on every outcome takes long.
_LARGE_SAMPLE = 1000
_LARGE_SAMPLE_WITH_UNKNOWN_SIGMA = 100
_FEW_UNITS = 15  # in an arm, whose likelihood then has long tails
_MEDIAN_EFFICIENCY = 0.2  # a median deviation is as precise as the sd of this share of the data
_WITHIN_SIGMA = 0.66  # about the share of the noise that is within ±σ, for ν of 3 or more


@dataclass(frozen=True)
class StudentT(TwoArms):
    """y = b + τ·w + σ·t(ν). A dataset is all the outcomes, since nothing less is sufficient."""

    nu: float

    flat: ClassVar[tuple[str, ...]] = ("baseline",)
    offers: ClassVar[dict[str, str]] = {"sigma": "sigma"}

    @staticmethod
    def outcomes(given: Variables) -> list[Any]:
        mean = given["baseline"] + given["effect"] * given["treated"]
        keys = {"nu": given["nu"], "mu": mean, "sigma": given["sigma"]}
        return [pm.StudentT("outcome", **keys, observed=given.get(DATASET))]

    statistics = outcomes

    def integrators(self) -> list[Level]:
        sigma = self.parameters["sigma"]
        if isinstance(sigma, Component) and sigma.upper < np.inf:  # its logit has long tails
            means, noise = SinhGrid(half_count=16, step=0.5), SinhGrid(half_count=8, step=0.8)
        elif min(self.sizes) < _FEW_UNITS:
            means, noise = SinhGrid(half_count=16, step=0.5), SinhGrid(half_count=6, step=0.8)
        else:
            means, noise = SinhGrid(half_count=10, step=0.62), SinhGrid(half_count=4, step=0.92)
        coarse, fine, finest = EFFECT_GRIDS
        return [
            (coarse, ArmByArm(self, means, noise, self.arm_guesses)),
            (
                fine,
                ArmByArm(
                    self,
                    SinhGrid(half_count=36, step=0.3),
                    SinhGrid(half_count=10, step=0.6),
                    self.arm_guesses,
                ),
            ),
            (finest, Nested(self, SinhGrid(half_count=36, step=0.3))),
        ]

    def noise_scale(self, data: Array) -> tuple[float, float]:
        arms = np.split(data[0], [self.n_control])
        residuals = np.concatenate([np.abs(arm - np.median(arm)) for arm in arms])
        scale = np.median(residuals) / special.stdtrit(self.nu, 0.75)
        return float(scale), _MEDIAN_EFFICIENCY * (self.units - 2)

    @property
    def large_sample_twin(self) -> Model | None:
        """Normal noise with as much Fisher information: (ν + 1)/(ν + 3) of a normal unit's."""
        control, treated = self.sizes * (self.nu + 1) / (self.nu + 3)
        sigma = self.parameters["sigma"]
        if not isinstance(sigma, Component):
            large = self.observations > _LARGE_SAMPLE
            return Normal(self.prior, control, treated, sigma) if large else None
        if self.observations <= _LARGE_SAMPLE_WITH_UNKNOWN_SIGMA:
            return None
        sizes = int(np.ceil(control)), int(np.ceil(treated))
        return UnknownSigma(self.prior, *sizes, parameters=self.parameters, learned=self.learned)

    def summarise(self, control: Array, treated: Array) -> Array:
        return np.concatenate([control, treated], axis=-1)

    @property
    def constants(self) -> dict[str, Any]:
        return {"nu": self.nu, "treated": self.treated}

    @property
    def observations(self) -> int:  # type: ignore[override]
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
        own = Tail(rate=0.0, index=self.nu)
        return min(own, scale_mixture_tail(sigma)) if isinstance(sigma, Component) else own

    def classical(self, data: Array) -> Estimate:
        difference, variance = pooled(*np.split(data, [self.n_control], axis=1))
        return Estimate(difference, np.sqrt(variance * (1 / self.sizes).sum()), data.shape[1] - 2)

    def arm_guesses(self, data: Array) -> tuple[Array, Array, Array]:
        """Roughly: the arms' means and their standard errors, by dataset and arm; and σ."""
        arms = np.split(data, [self.n_control], axis=1)
        means = np.column_stack([np.median(arm, axis=1) for arm in arms])
        sigma = np.full(len(data), self.typical("sigma"))
        if isinstance(prior := self.parameters["sigma"], Component):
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
