"""Outcomes with outliers: Student-t noise, whose scale is a number or has a prior."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pymc as pm

from patro_sim._experiments.conditioned import Variables
from patro_sim._experiments.joint import DATASET
from patro_sim._experiments.two_arms import Guess, TwoArms
from patro_sim._experiments.unknown_sigma import pooled, scale_mixture_tail, sigma_guess
from patro_sim._numerics.arrays import Array, Estimate
from patro_sim._priors.component import Component, Tail


@dataclass(frozen=True)
class StudentT(TwoArms):
    """y = b + τ·w + σ·t(ν). Nothing less than all the outcomes is sufficient."""

    nu: float

    flat: ClassVar[tuple[str, ...]] = ("baseline",)

    @staticmethod
    def observe(given: Variables) -> list[Any]:
        mean = given["baseline"] + given["effect"] * given["treated"]
        keys = {"nu": given["nu"], "mu": mean, "sigma": given["sigma"]}
        return [pm.StudentT("outcome", **keys, observed=given.get(DATASET))]

    observe_units = observe

    def summarise(self, control: Array, treated: Array) -> Array:
        return np.concatenate([control, treated], axis=-1)

    @property
    def constants(self) -> dict[str, Any]:
        return {"nu": self.nu, "treated": self.treated}

    @property
    def observations(self) -> int:
        return self.n_control + self.n_treated

    @property
    def _per_sigma(self) -> Array:
        """Each arm's standard error over σ, by Fisher's information."""
        return np.sqrt((self.nu + 3) / (self.nu + 1) / self.sizes)

    @property
    def se(self) -> float:
        return self.typical("sigma") * float(np.hypot(*self._per_sigma))

    @property
    def noise_tail(self) -> Tail:
        sigma, own = self.parameters["sigma"], Tail(0.0, self.nu)
        return min(own, scale_mixture_tail(sigma)) if isinstance(sigma, Component) else own

    def classical(self, data: Array) -> Estimate:
        difference, variance = pooled(*np.split(data, [self.n_control], axis=1))
        return Estimate(difference, np.sqrt(variance * (1 / self.sizes).sum()), data.shape[1] - 2)

    def arm_guesses(self, data: Array) -> tuple[Array, Array, Array]:
        """Roughly: the arms' means and their standard errors, by dataset and arm; and σ."""
        arms, part = np.split(data, [self.n_control], axis=1), self.parameters["sigma"]
        means = np.column_stack([np.median(arm, axis=1) for arm in arms])
        sigma = np.full(len(data), self.typical("sigma"))
        if isinstance(part, Component):
            residuals = np.abs(data - means[:, self.treated.astype(int)])
            sigma = sigma_guess(np.quantile(residuals, 0.66, axis=1), self.observations / 2, part)
        return means, sigma[:, None] * self._per_sigma, sigma

    def guess(self, data: Array, effect: Array | None = None) -> dict[str, Guess]:
        means, _, sigma = self.arm_guesses(data)
        control, treated, sigma = means[:, :1], means[:, 1:], sigma[:, None]
        if effect is None:
            width = sigma[:, 0] * np.hypot(*self._per_sigma)
            return {"effect": ((treated - control)[:, 0], width)}
        pull = self.n_treated / self.observations
        baseline = control + pull * (treated - effect - control)
        return {
            "baseline": (baseline, sigma * self._per_sigma[1] * np.sqrt(pull)),
            "sigma": (sigma, sigma / np.sqrt(self.observations)),
        }
