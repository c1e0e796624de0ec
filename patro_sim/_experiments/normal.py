"""The paper's experiment: normal noise of known sd, with or without heterogeneous effects."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pymc as pm

from patro_sim import _limits as limits
from patro_sim._errors import InputError
from patro_sim._experiments import forms
from patro_sim._experiments.conditioned import BuiltInModel, Variables
from patro_sim._experiments.joint import Truth
from patro_sim._numerics.arrays import Array, Estimate
from patro_sim._priors.component import Component, Tail
from patro_sim._priors.prior import Part, Prior, build_prior
from patro_sim._priors.spec import PriorSpec
from patro_sim._scenario.schema import HeterogeneitySpec


@dataclass(frozen=True)
class Summaries:
    """The sufficient statistics of a batch of datasets."""

    difference: Array
    sample_variance: Array | None = None  # of the treated arm, under heterogeneity

    def __len__(self) -> int:
        return len(self.difference)

    def __getitem__(self, index: Array | slice) -> "Summaries":
        variance = None if self.sample_variance is None else self.sample_variance[index]
        return Summaries(self.difference[index], variance)


@dataclass(frozen=True)
class VariancePrior:
    """σ1² = offset + an inverse-gamma variable."""

    component: Component
    offset: float
    alpha: float

    @classmethod
    def build(cls, spec: HeterogeneitySpec, sigma: float) -> "VariancePrior":
        offset = sigma**2 if spec.on == "effect_variance" else 0.0
        lower, upper = sigma**2 - offset, spec.upper or np.inf
        if upper <= lower * (1 + 1e-6):
            raise InputError(
                f"heterogeneity.upper: must be above sigma² = {lower:g}, "
                f"the least treated variance, not {upper:g}."
            )
        table = {"dist": "InverseGamma", "alpha": spec.alpha, "beta": spec.beta, "upper": upper}
        table |= {"lower": lower} if lower else {}
        prior = build_prior(PriorSpec.model_construct(**table), "heterogeneity")  # type: ignore
        return cls(prior.components[0][1], offset, spec.alpha)

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite(self.component.upper))


@dataclass(frozen=True)
class Normal:
    """Arm sizes are floats, so that a reported standard error can be matched exactly."""

    n_control: float
    n_treated: float
    sigma: float
    prior: Prior
    variance: VariancePrior | None = None
    baseline: float = 0.0

    effect_name: ClassVar[str] = "effect"
    observations: ClassVar[int] = 2

    @property
    def can_hide_any_effect(self) -> bool:
        return self.variance is not None and not self.variance.bounded

    @property
    def noise_tail(self) -> Tail:
        unbounded = self.variance and not self.variance.bounded
        return Tail(0.0, 2 * self.variance.alpha) if self.variance and unbounded else Tail()

    @property
    def _design(self) -> tuple[float, float, float]:
        return float(self.sigma), float(self.n_control), float(self.n_treated)

    @property
    def se(self) -> float:
        """The standard error of d without heterogeneity."""
        return float(self.se_at(np.array(self.sigma**2)))

    def se_at(self, treated_variance: Array) -> Array:
        return np.sqrt(treated_variance / self.n_treated + self.sigma**2 / self.n_control)

    def plug_in_variance(self, data: Summaries) -> Array:
        """σ1² as one without a prior would estimate it: the sample's, raised to σ²."""
        if data.sample_variance is None:
            return np.full(len(data), self.sigma**2)
        return np.maximum(data.sample_variance, self.sigma**2)

    def classical(self, data: Summaries) -> Estimate:
        variance = self.plug_in_variance(data)
        sigma = np.sqrt(variance) if self.variance else None
        return Estimate(data.difference, self.se_at(variance), sigma=sigma)

    def log_likelihood(self, difference: Array, effect: Array, treated_variance: Array) -> Array:
        """log p(d | τ, σ1²), with a row of effects for each d and σ1²."""
        function = forms.difference_log_density()
        return function(difference[:, None], effect, treated_variance[:, None], *self._design)

    def variance_log_likelihood(self, sample_variance: Array, treated_variance: Array) -> Array:
        """log p(s² | σ1²), with a row of variances for each s²."""
        function = forms.sample_variance_log_density()
        return function(sample_variance[:, None], treated_variance, float(self.n_treated))

    def draw_truth(self, rng: np.random.Generator, size: int, shuffle: bool = True) -> Truth:
        effect = self.prior.draw(rng, size)
        if shuffle:
            rng.shuffle(effect)
        if self.variance is None:
            return Truth(effect, np.array(self.sigma**2))
        return Truth(effect, self.variance.offset + self.variance.component.draw(rng, size))

    def draw_data(self, rng: np.random.Generator, truth: Truth) -> Summaries:
        sampler = forms.summary_sampler(self.variance is not None)
        return Summaries(*sampler(rng, truth.effect, truth.treated_variance, *self._design))

    @property
    def treated(self) -> Array:
        """w for each unit. Units are exchangeable, so controls simply come first."""
        return np.repeat([0.0, 1.0], [round(self.n_control), round(self.n_treated)])

    def draw_units(self, rng: np.random.Generator, truth: Truth) -> Array:
        """Outcomes by dataset and unit."""
        effect, variance = np.broadcast_arrays(truth.effect, truth.treated_variance)
        columns = effect[:, None], variance[:, None]
        inputs = (
            np.full((len(effect), 1), self.baseline),
            *columns,
            float(self.sigma),
            self.treated[None],
        )
        return forms.unit_sampler()(rng, *inputs)[0]

    def units_given(self, rng: np.random.Generator, data: Summaries) -> Array:
        """Outcomes with exactly these summaries. All else in a dataset is free of τ and σ1²."""
        outcomes = self.draw_units(rng, Truth(np.zeros(len(data)), np.array(self.sigma**2)))
        control, treated = np.split(outcomes, [round(self.n_control)], axis=1)
        treated -= treated.mean(axis=1, keepdims=True)
        if data.sample_variance is not None:
            treated *= np.sqrt(data.sample_variance / treated.var(axis=1, ddof=1))[:, None]
        treated += (control.mean(axis=1) + data.difference)[:, None]
        return outcomes

    def conditioned(
        self, part: Part | None, data: Summaries, rng: np.random.Generator
    ) -> BuiltInModel:
        small = self.n_control + self.n_treated <= limits.NUTS_UNITS
        return self.model_of(part, data, self.units_given(rng, data)[0] if small else None)

    def model_of(self, part: Part | None, data: Summaries, outcomes: Array | None) -> BuiltInModel:
        """One dataset's model: of its units, or without `outcomes` of its summaries."""
        variance = float(self.plug_in_variance(data)[0])
        se = float(self.se_at(np.array(variance)))
        parameters: dict[str, Part | None] = {"effect": part, "sigma": float(self.sigma)}
        guesses = {"effect": (data.difference[0], se)}
        if outcomes is None:
            values = {"n_control": self.n_control, "n_treated": self.n_treated}
            values["d"] = data.difference[0]
        else:
            values = {"treated": self.treated, "y": outcomes}  # type: ignore[dict-item]
        if self.variance and data.sample_variance is not None:
            parameters["inverse_gamma"] = self.variance.component
            values |= {"offset": self.variance.offset, "s2": data.sample_variance[0]}
            width = variance * np.sqrt(2 / self.n_treated)
            guesses["inverse_gamma"] = variance - self.variance.offset, width
        if outcomes is not None:
            parameters["grand_mean"], guesses["grand_mean"] = None, (outcomes.mean(), se / 2)
        return BuiltInModel(_observe, parameters, values, guesses)


def _observe(given: Variables) -> None:
    effect, sigma, variance = given["effect"], given["sigma"], given["sigma"] ** 2
    if "inverse_gamma" in given:
        variance = pm.Deterministic("treated_variance", given["offset"] + given["inverse_gamma"])
    if "y" in given:
        # Flat on the grand mean is flat on b, and is uncorrelated with the effect.
        baseline = given["grand_mean"] - given["treated"].mean() * effect
        baseline = pm.Deterministic("baseline", baseline)
        inputs = baseline, effect, variance, sigma, given["treated"]
        forms.unit_outcomes(*inputs, observed=given["y"])
    else:
        arms = given["n_control"], given["n_treated"]
        forms.difference(effect, variance, sigma, *arms, observed=given["d"])
        if "s2" in given:
            forms.sample_variance(variance, arms[1], observed=given["s2"])
