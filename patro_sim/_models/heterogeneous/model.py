"""Each unit has its own normal effect around τ, so the treated variance σ1² is unknown."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from patro_sim._errors import InputError
from patro_sim._models.base import Parameters, Truth
from patro_sim._models.built_in import Guess
from patro_sim._models.conditioned import Variables
from patro_sim._models.heterogeneous.corners import crosses_a_spike, variance_corners
from patro_sim._models.heterogeneous.engine import OverVariance
from patro_sim._models.heterogeneous.plane import VariancePlane
from patro_sim._models.heterogeneous.variance import (
    TreatedVariance,
    VarianceMeasure,
    at_variances,
    se_at,
)
from patro_sim._models.normal import Normal, difference, normal_outcomes, sample_variance
from patro_sim._models.plane import Plane
from patro_sim._numerics.arrays import NOISE_VARIANCE, Array, Estimate, Quantities
from patro_sim._numerics.panels import Accuracy
from patro_sim._payoffs.growth import Growth
from patro_sim._posteriors.base import Cut, Engine, Needs
from patro_sim._posteriors.likelihood import Likelihood, Quadrature
from patro_sim._priors.component import Tail

_VARIANCE_NODES = 20  # of its prior, between two corners of an integrand
_MANY_TREATED = 50  # then σ1 is known to a tenth, and half as many nodes serve
_OVER_VARIANCE = Accuracy(order=12, tolerance=1e-6, negligible=1e-13)
_LARGEST_EXPONENT = 280.0  # exp() of this leaves room for the payoff's other factors


def _treated_variance(given: Variables) -> Any:
    if "treated_variance" in given:
        return given["treated_variance"]
    return pm.Deterministic("treated_variance", given["offset"] + given["inverse_gamma"])


@dataclass(frozen=True, kw_only=True)
class Heterogeneous(Normal):
    """Controls are N(b, σ²), and treated units N(b + τ, σ1²).

    A dataset is d and the treated sample variance s². If rolled-out units vary as the treated do,
    σ1² is the payoff's quantity `NOISE_VARIANCE`.
    """

    variance: TreatedVariance
    lighter_noise: ClassVar[str] = "heterogeneity.upper"
    normal_likelihood: ClassVar[bool] = False
    batch_size: ClassVar[int] = 256

    @staticmethod
    def outcomes(given: Variables) -> list[Any]:
        treated_sd = pt.sqrt(_treated_variance(given))
        return normal_outcomes(given, pt.where(given["treated"], treated_sd, given["sigma"]))

    @staticmethod
    def statistics(given: Variables) -> list[Any]:
        variance = _treated_variance(given)
        freedom = given["size"][1] - 1
        se = pt.sqrt(variance / given["size"][1] + given["sigma"] ** 2 / given["size"][0])
        return [difference(given, se), sample_variance(given, variance, freedom)]

    def summarise(self, control: Array, treated: Array) -> Array:
        variance = treated.var(axis=-1, ddof=1, keepdims=True)
        return np.concatenate([super().summarise(control, treated), variance], axis=-1)

    @property
    def constants(self) -> dict[str, Any]:
        return super().constants | {"offset": self.variance.offset}

    @property
    def can_hide_any_effect(self) -> bool:  # type: ignore[override]
        return not self.variance.bounded

    @property
    def noise_tail(self) -> Tail:
        """A normal with an inverse-gamma variance is Student's t, on 2·alpha degrees of freedom."""
        return Tail() if self.variance.bounded else Tail(rate=0.0, index=2 * self.variance.alpha)

    def _plug_in(self, data: Array) -> Array:
        """σ1² as one without a prior would estimate it: the sample's, raised to σ²."""
        return np.maximum(data[:, 1], self.sigma**2)

    def classical(self, data: Array) -> Estimate:
        variance = self._plug_in(data)
        return Estimate(data[:, 0], se_at(self, variance), quantities=self.variance.given(variance))

    def guess(self, data: Array, effect: Array | None = None) -> dict[str, Guess]:
        if effect is None:
            return super().guess(data)
        variance = self._plug_in(data)
        se = variance * np.sqrt(2 / self.n_treated)
        return {"inverse_gamma": (variance - self.variance.offset, se)}

    def draw_truth(self, rng: np.random.Generator, size: int, shuffle: bool = True) -> Truth:
        effect = super().draw_truth(rng, size, shuffle).effect
        variance = self.variance.offset + self.variance.component.draw(rng, size)
        return Truth(effect, {"treated_variance": variance})

    @property
    def parameter_names(self) -> list[str]:
        return ["effect", "treated_variance", "baseline"]

    def log_priors(self, draws: Parameters) -> Parameters:
        inverse_gamma = draws["treated_variance"] - self.variance.offset
        return {"treated_variance": self.variance.component.log_density(inverse_gamma)}

    def shown(self, truth: Truth, data: Array) -> dict[str, Array]:
        return truth.parameters | {"sample_variance": data[:, 1]}

    @property
    def quantity_variables(self) -> list[str]:
        return list(self.variance.given("treated_variance").values())

    def quantities_in(self, values: Parameters) -> Quantities:
        return self.variance.given(values["treated_variance"]) if self.quantity_variables else {}

    @property
    def typical_quantities(self) -> dict[str, float]:
        return self.variance.given(self.sigma**2)

    def check_growth(self, growth: dict[str, Growth], what: str, whole_gain: bool = False) -> None:
        variance, own = self.variance, growth.get(NOISE_VARIANCE, Growth())
        if own.rate and not variance.bounded:
            raise InputError(
                f"{what} is infinite: the payoff grows {own.describe('σ1²')}, which has no mean "
                "under an inverse gamma. Set heterogeneity.upper, or affects_payoff = false."
            )
        if own.rate and own.rate * variance.component.upper > _LARGEST_EXPONENT:
            raise InputError(
                f"heterogeneity.upper: the payoff grows {own.describe('σ1²')} and overflows "
                f"before {variance.component.upper:g}. Lower it, or set affects_payoff = false."
            )
        if whole_gain and not variance.bounded and variance.alpha <= own.degree:
            raise InputError(
                f"{what} is infinite: the payoff grows {own.describe('(σ1²)')}. "
                "Raise heterogeneity.alpha, or set heterogeneity.upper."
            )

    def crosses_spike(self, cut: Cut) -> bool:
        return crosses_a_spike(self.variance, self.prior, cut)

    def prior_mean(
        self, function: Callable[[Array, Quantities], Array], needs: Needs, *cuts: float
    ) -> float:
        variance = self.variance
        if not variance.affects_payoff:
            return super().prior_mean(function, needs, *cuts)

        @np.vectorize
        def given(free: float) -> float:
            quantities = variance.given(np.array(variance.offset + free))
            return self._mean_given(quantities, function, needs, cuts)

        part, corners = variance.component, variance_corners(variance, self.prior, needs.cut)
        if rate := needs.quantity_rates[NOISE_VARIANCE]:
            return part.expect(given, [partial(np.multiply, rate)], list(corners))
        total = 0.0
        for ends in pairwise([0, *corners, np.inf]):
            piece = part.restricted(*ends)
            nodes, weights = piece.log_scale_rule(_VARIANCE_NODES)
            total += np.exp(piece.log_mass - part.log_mass) * (weights @ given(nodes))
        return float(total)

    @property
    def plane(self) -> Plane:
        return VariancePlane(self, self.variance)

    def exact_engine(self, needs: Needs, formulas: bool = True) -> Engine:
        return Quadrature(OverVariance(self, self.variance, needs).fit)

    def likelihood(self, data: Array, needs: Needs, nodes: int) -> Likelihood:
        """On the Gauss rule of p(σ1²)·p(s² | σ1²), which no prior of the effect enters."""
        if self.n_treated > _MANY_TREATED:
            nodes = max(nodes // 2, 2)
        distinct, back = np.unique(data[:, 1], return_inverse=True)
        measure = VarianceMeasure.integrate(
            self,
            self.variance,
            data=np.column_stack([np.zeros(len(distinct)), distinct]),
            log_evidence=lambda difference, variance: np.zeros(variance.shape),
            rate=needs.quantity_rates.get(NOISE_VARIANCE, 0.0),
            corners=np.empty(0),
            accuracy=_OVER_VARIANCE,
        )
        variances, _, log_weight = measure.gauss_nodes(nodes)
        owner = np.arange(len(data)).repeat(nodes)
        return at_variances(self, self.variance, data, owner, variances[back], log_weight[back])
