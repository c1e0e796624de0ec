"""The paper's experiment: normal noise whose sd is known."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from patro_sim import _limits as limits
from patro_sim._experiments import forms
from patro_sim._experiments.base import Arms, Traits
from patro_sim._experiments.built_in import MISSING_SIGMA, FlatBaseline
from patro_sim._experiments.conditioned import BuiltInModel, Variables
from patro_sim._experiments.deferred import component, pm
from patro_sim._experiments.joint import Draws, JointModel, Predictive, Truth, checked_units
from patro_sim._numerics.arrays import Array, Estimate
from patro_sim._payoffs.base import LARGEST, Positive

if TYPE_CHECKING:
    from patro_sim._priors.component import Tail
    from patro_sim._priors.prior import Part, Prior


class NormalExperiment(FlatBaseline):
    """y ~ N(b + τ·w, σ²), with σ known."""

    kind: ClassVar[str] = "normal"

    outcome: Literal["normal"] | None = None
    sigma: Annotated[Positive, Field(ge=1 / LARGEST)] | None = None  # `decide` can do without

    def model(self, effect: Any) -> Any:
        return pm.Normal("outcome", pm.Flat("baseline") + effect * self.treated, self.sigma)

    def _traits(self) -> Traits:
        return Traits(
            'outcome = "normal"',
            known_sigma=self.sigma,
            in_percent=self.scale == "percent_lift",
            normal_estimate=True,
            summarised=True,
            least_treated=1,
            missing={} if self.sigma else MISSING_SIGMA,
        )

    def _joint_model(self, prior: Prior, arms: Arms) -> Normal:
        assert self.sigma is not None
        return Normal(*arms, self.sigma, prior, self.baseline)


@dataclass(frozen=True)
class Summaries:
    """The sufficient statistics of a batch of datasets."""

    difference: Array
    sample_variance: Array | None = None  # of the treated arm, where its variance is unknown

    def __len__(self) -> int:
        return len(self.difference)

    def __getitem__(self, index: Array | slice) -> Summaries:
        variance = None if self.sample_variance is None else self.sample_variance[index]
        return Summaries(self.difference[index], variance)


@dataclass(frozen=True)
class Normal(JointModel):
    """The shortcut: with b flat, a dataset is the difference in means, d ~ N(τ, se²).

    Arm sizes are floats, so that a reported standard error can be matched exactly.
    """

    n_control: float
    n_treated: float
    sigma: float
    prior: Prior
    baseline: float = 0.0

    effect_name: ClassVar[str] = "effect"
    observations: ClassVar[int] = 2
    normal_errors: ClassVar[bool] = True  # whether d − τ is normal, given the variances

    @property
    def closed_form(self) -> Normal:
        return self

    @property
    def can_hide_any_effect(self) -> bool:
        return False

    @property
    def noise_tail(self) -> Tail:
        return component.Tail()

    @property
    def design(self) -> tuple[float, float, float]:
        """σ, n0 and n1, as the compiled graphs take them."""
        return float(self.sigma), float(self.n_control), float(self.n_treated)

    @property
    def se(self) -> float:
        """The standard error of d when both arms have the variance σ²."""
        return float(self.se_at(np.array(self.sigma**2)))

    def se_at(self, treated_variance: Array) -> Array:
        return np.sqrt(treated_variance / self.n_treated + self.sigma**2 / self.n_control)

    def classical(self, data: Summaries) -> Estimate:
        return Estimate(data.difference, np.full(len(data), self.se))

    def log_likelihood(self, difference: Array, effect: Array, treated_variance: Array) -> Array:
        """log p(d | τ, σ1²), with a row of effects for each d and σ1²."""
        function = forms.difference_log_density()
        return function(difference[:, None], effect, treated_variance[:, None], *self.design)

    def variance_log_likelihood(self, sample_variance: Array, treated_variance: Array) -> Array:
        """log p(s² | σ1²), with a row of variances for each s²."""
        function = forms.sample_variance_log_density()
        return function(sample_variance[:, None], treated_variance, float(self.n_treated))

    def draw_truth(self, rng: np.random.Generator, size: int, shuffle: bool = True) -> Truth:
        effect = self.prior.draw(rng, size)
        if shuffle:
            rng.shuffle(effect)
        return Truth(effect, self._draw_treated_variance(rng, size))

    def _draw_treated_variance(self, rng: np.random.Generator, size: int) -> Array:
        return np.array(self.sigma**2)

    def draw_data(self, rng: np.random.Generator, truth: Truth) -> Summaries:
        sampler = forms.summary_sampler(self.variance is not None)
        return Summaries(*sampler(rng, truth.effect, truth.treated_variance, *self.design))

    @property
    def treated(self) -> Array:
        """w for each unit. Units are exchangeable, so controls simply come first."""
        return np.repeat([0.0, 1.0], [round(self.n_control), round(self.n_treated)])

    def draw_units(self, rng: np.random.Generator, truth: Truth) -> Array:
        """Outcomes by dataset and unit."""
        columns = np.broadcast_arrays(self.baseline, truth.effect, truth.treated_variance)
        given = [np.array(column, dtype=float)[:, None] for column in columns]
        return forms.unit_sampler()(rng, *given, float(self.sigma), self.treated[None])[0]

    def units_given(self, rng: np.random.Generator, data: Summaries) -> Array:
        """Outcomes with exactly these summaries. All else in a dataset is free of τ and σ1²."""
        outcomes = self.draw_units(rng, Truth(np.zeros(len(data)), np.array(self.sigma**2)))
        control, treated = np.split(outcomes, [round(self.n_control)], axis=1)
        treated -= treated.mean(axis=1, keepdims=True)
        if data.sample_variance is not None:
            treated *= np.sqrt(data.sample_variance / treated.var(axis=1, ddof=1))[:, None]
        treated += (control.mean(axis=1) + data.difference)[:, None]
        return outcomes

    @property
    def units(self) -> float:
        return self.n_control + self.n_treated

    def draw_with_units(self, rng: np.random.Generator, truth: Truth) -> tuple[Summaries, Array]:
        data = self.draw_data(rng, truth)
        return data, self.units_given(rng, data)

    def _treated_variance(self, draws: Draws) -> Array:
        return draws.get("treated_variance", np.full(len(draws["effect"]), self.sigma**2))

    def predictive(
        self, data: Summaries, outcomes: Array | None, draws: Draws, rng: np.random.Generator
    ) -> Predictive | None:
        if outcomes is None:
            return None
        units = checked_units(len(outcomes), rng)
        treated = self.treated[units]
        given = {name: draws[name] for name in ("baseline", "effect")}
        given["treated_variance"] = self._treated_variance(draws)
        with pm.Model(model=None) as model:
            baseline, effect, variance = map(pm.Flat, given)
            forms.unit_outcomes(baseline, effect, variance, float(self.sigma), treated)
        return Predictive(model, {"outcome": outcomes[units]}, given, {"treated": treated}, units)

    def dataset_log_likelihood(self, data: Summaries, draws: Draws) -> Array:
        effect = draws["effect"]
        variance = self._treated_variance(draws)
        total = self.log_likelihood(data.difference.repeat(len(effect)), effect[:, None], variance)
        if data.sample_variance is not None:
            total += self.variance_log_likelihood(data.sample_variance, variance[None]).T
        return total.ravel()

    def conditioned(
        self, part: Part | None, data: Summaries, rng: np.random.Generator
    ) -> BuiltInModel:
        small = self.units <= limits.NUTS_UNITS
        return self.model_of(part, data, self.units_given(rng, data)[0] if small else None)

    def model_of(self, part: Part | None, data: Summaries, outcomes: Array | None) -> BuiltInModel:
        """One dataset's model: of its units, or without `outcomes` of its summaries."""
        se = float(self.classical(data).se[0])
        parameters: dict[str, Part | None] = {"effect": part, "sigma": float(self.sigma)}
        guesses = {"effect": (data.difference[0], se)}
        values: dict[str, Any]
        if outcomes is None:
            values = {"n_control": self.n_control, "n_treated": self.n_treated}
            values["d"] = data.difference[0]
        else:
            values = {"treated": self.treated, "y": outcomes}
            parameters["grand_mean"] = None
            guesses["grand_mean"] = outcomes.mean(), se / 2
        return BuiltInModel(observe, parameters, values, guesses)


def observe(given: Variables, treated_variance: Any = None) -> None:
    """Add the likelihood of the outcomes `y` if they are given, and else of the summaries."""
    effect, sigma = given["effect"], given["sigma"]
    variance = sigma**2 if treated_variance is None else treated_variance
    if "y" in given:
        # Flat on the grand mean is flat on b, and is uncorrelated with the effect.
        baseline = given["grand_mean"] - given["treated"].mean() * effect
        baseline = pm.Deterministic("baseline", baseline)
        forms.unit_outcomes(
            baseline, effect, variance, sigma, given["treated"], observed=given["y"]
        )
    else:
        arms = given["n_control"], given["n_treated"]
        forms.difference(effect, variance, sigma, *arms, observed=given["d"])
