"""The paper's experiment, and what other experiments with normal outcomes share with it."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from patro_sim import _limits as limits
from patro_sim._models.base import DATASET, Truth
from patro_sim._models.built_in import column
from patro_sim._models.conditioned import ConditionedBuiltIn, Variables
from patro_sim._models.plane import Line, Plane
from patro_sim._models.two_arms import TwoArms
from patro_sim._numerics.arrays import Array, Estimate
from patro_sim._posteriors.base import Engine, Needs, Posterior
from patro_sim._posteriors.conjugate import Conjugate
from patro_sim._posteriors.likelihood import Likelihood, Quadrature
from patro_sim._posteriors.mixture import Mixture
from patro_sim._posteriors.parts import normal_curves
from patro_sim._priors.prior import Part


def difference(given: Variables, se: Any) -> Any:
    """d, the difference in means: with a flat prior on b, all that the data say about τ."""
    return pm.Normal("difference", mu=given["effect"], sigma=se, observed=column(given, 0))


def common_se(given: Variables) -> Any:
    """The standard error of d, where both arms have the variance σ²."""
    return given["sigma"] * pt.sqrt((1 / given["size"]).sum())


def sample_variance(given: Variables, variance: Any, degrees_of_freedom: Any) -> Any:
    """s² = variance·χ²(df)/df, as the dataset's second statistic."""
    shape = degrees_of_freedom / 2
    return pm.Gamma("sample_variance", shape, shape / variance, observed=column(given, 1))


def normal_outcomes(given: Variables, sd: Any) -> list[Any]:
    """y ~ N(b + τ·w, sd²)."""
    effect, treated = given["effect"], given["treated"]
    baseline = given.get("baseline")
    if "grand_mean" in given:  # flat on that is flat on b, and it is uncorrelated with the effect
        baseline = pm.Deterministic("baseline", given["grand_mean"] - treated.mean() * effect)
    return [pm.Normal("outcome", baseline + effect * treated, sd, observed=given.get(DATASET))]


@dataclass(frozen=True)
class NormalOutcomes(TwoArms):
    """Two arms of normal outcomes, with a flat prior on their baseline."""

    @staticmethod
    def outcomes(given: Variables) -> list[Any]:
        return normal_outcomes(given, given["sigma"])

    def conditioned(
        self, part: Part | None, data: Array, outcomes: Array | None = None
    ) -> ConditionedBuiltIn:
        of_statistics = super().conditioned(part, data)
        if outcomes is None:
            return of_statistics
        se = of_statistics.guesses["effect"][1]
        units = {"treated": self.treated, DATASET: outcomes}
        parameters = of_statistics.parameters | {"grand_mean": None}
        given = self.constants | units
        for each in parameters, given:  # the name goes to a function of the grand mean
            each.pop("baseline", None)
        return ConditionedBuiltIn(
            self.outcomes,
            parameters,
            given,
            guesses=of_statistics.guesses | {"grand_mean": (outcomes.mean(), se / 2)},
        )


@dataclass(frozen=True)
class Normal(NormalOutcomes):
    """σ is known, so a dataset is the difference in means, d ~ N(τ, se²)."""

    sigma: float
    baseline: float = 0.0  # serves only to simulate
    exact: ClassVar[bool] = True
    normal_likelihood: ClassVar[bool] = True
    can_hide_any_effect: ClassVar[bool] = False
    batch_size: ClassVar[int] = 2048

    @staticmethod
    def statistics(given: Variables) -> list[Any]:
        return [difference(given, common_se(given))]

    def summarise(self, control: Array, treated: Array) -> Array:
        return (treated.mean(axis=-1) - control.mean(axis=-1))[..., None]

    @property
    def constants(self) -> dict[str, Any]:
        return {"size": self.sizes, "sigma": self.sigma, "baseline": self.baseline}

    @property
    def se(self) -> float:
        """The standard error of d when both arms have the variance σ²."""
        return float(np.sqrt(self.sigma**2 / self.n_treated + self.sigma**2 / self.n_control))

    def classical(self, data: Array) -> Estimate:
        return Estimate(data[:, 0], np.full(len(data), self.se))

    def draw_truth(self, rng: np.random.Generator, size: int, shuffle: bool = True) -> Truth:
        """Effects come grouped by the prior's parts unless shuffled, which takes time."""
        effect = self.prior.draw(rng, size)
        if shuffle:
            rng.shuffle(effect)
        # Nothing computes with this, but `simulate` writes it as a column.
        return Truth(effect, {"treated_variance": np.array(self.sigma**2)})

    def units_given(self, rng: np.random.Generator, data: Array) -> Array | None:
        """All else in a dataset is free of the parameters, so any outcomes can be moved to fit."""
        if self.units > limits.NUTS_UNITS:
            return None
        (outcomes,) = self.draw_units(rng, self.draw_truth(rng, 1))
        control, treated = np.split(outcomes, [round(self.n_control)])
        treated -= treated.mean()
        for variance in data[0, 1:]:
            treated *= np.sqrt(variance / treated.var(ddof=1))
        treated += control.mean() + data[0, 0]
        return outcomes

    @property
    def plane(self) -> Plane:
        return Line(self.se)

    def likelihood(self, data: Array, needs: Needs, nodes: int) -> Likelihood:
        return Likelihood.of(normal_curves(data[:, 0], np.full(len(data), self.se)))

    def exact_engine(self, needs: Needs, formulas: bool = True) -> Engine:
        if formulas and self.prior.normal:
            return Conjugate(*self.prior.normal, self.se, needs)
        if formulas and self.prior.normal_mixture is not None:
            return Mixture.of(self.prior.normal_mixture, self.se, needs)

        def fit(data: Array) -> Posterior:
            curves = replace(self.likelihood(data, needs, 1).curves, conjugate=formulas)
            return Likelihood.of(curves).times(self.prior, needs)

        return Quadrature(fit)
