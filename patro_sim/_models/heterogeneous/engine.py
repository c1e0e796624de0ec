"""The joint posterior of the effect and σ1²: the effect's at a few variances, mixed."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from patro_sim._models.heterogeneous.corners import variance_corners
from patro_sim._models.heterogeneous.variance import (
    LogEvidence,
    TreatedVariance,
    VarianceMeasure,
    at_variances,
    rough_log_evidence,
    se_at,
)
from patro_sim._models.normal import Normal
from patro_sim._numerics.arrays import NOISE_VARIANCE, TINY, Array
from patro_sim._numerics.panels import Accuracy
from patro_sim._posteriors.base import Needs, Posterior
from patro_sim._posteriors.likelihood import Likelihood, PanelPosterior
from patro_sim._posteriors.merged import Merged
from patro_sim._posteriors.parts import COARSE, PRECISE, ROUGH, Plan, normal_curves

_ROUGHEST_RATIO = 1e-2  # a Gauss rule's error is about the square of its last polynomials' share
_HIGH_RESOLUTION = 8  # above this, a payoff's corners are too sharp for a few variances
_MILD_GROWTH = 4  # factors of e over a posterior of σ1², which need no nodes of their own


@dataclass(frozen=True)
class _Effort:
    """How finely a posterior is worked out under heterogeneity."""

    over_effect: Plan
    over_variance: Accuracy
    variances: int  # for each piece of a posterior; twice as many if the payoff climbs steeply
    least_piece: float  # less mass than this past a corner is not worth a rule of its own


_USUAL = _Effort(
    COARSE, Accuracy(order=12, tolerance=1e-5, negligible=1e-13), variances=8, least_piece=1e-7
)
_ROUGH = _Effort(
    ROUGH, Accuracy(order=10, tolerance=3e-3, negligible=1e-8), variances=5, least_piece=1e-4
)


@dataclass(frozen=True)
class OverVariance:
    """The variances are placed for the model's own prior of the effect, so that few will do."""

    model: Normal
    variance: TreatedVariance
    needs: Needs

    def fit(self, data: Array) -> Posterior:
        if self.needs.resolution > _HIGH_RESOLUTION:
            return self._on_every_node(data)
        posterior, poor = self._on_gauss_nodes(data, partial(rough_log_evidence, self.model))
        if not len(poor):
            return posterior
        better, _ = self._on_gauss_nodes(data[poor], self._log_evidence)
        return Merged((posterior, better), (np.arange(len(data)), poor))

    @property
    def _effort(self) -> _Effort:
        return _ROUGH if self.needs.rough else _USUAL

    @property
    def _plan(self) -> Plan:
        return PRECISE if self.needs.resolution > _HIGH_RESOLUTION else self._effort.over_effect

    @cached_property
    def _corners(self) -> Array:
        return variance_corners(self.variance, self.model.prior, self.needs.cut)

    @cached_property
    def _rate(self) -> float:
        """Integrands may grow like exp(rate·σ1²). Zero where that is too mild to plan for."""
        if not self.variance.bounded:  # then the prior's tail limits growth
            return 0.0
        # E[exp(r·τ)] has the factor exp(r²·se²/2), and se² has the term σ1²/n1.
        n_treated = self.model.n_treated
        steepest = max(map(abs, self.needs.rate_range))
        rate = self.needs.quantity_rates.get(NOISE_VARIANCE, 0.0) + steepest**2 / (2 * n_treated)
        # In a large experiment, one posterior spans only four standard errors of s².
        span = self.variance.component.upper * min(4 * np.sqrt(2 / (n_treated - 1)), 1)
        return rate if rate * span > _MILD_GROWTH else 0.0

    def _measure(self, data: Array, log_evidence: LogEvidence) -> VarianceMeasure:
        accuracy = self._effort.over_variance
        return VarianceMeasure.integrate(
            self.model, self.variance, data, log_evidence, self._rate, self._corners, accuracy
        )

    def _log_evidence(self, difference: Array, variance: Array) -> Array:
        """The true log p(d | σ1²)."""
        repeated = np.repeat(difference, variance.shape[1])
        likelihood = Likelihood.of(normal_curves(repeated, se_at(self.model, variance).ravel()))
        posterior = likelihood.times(self.model.prior, Needs(), self._plan)
        return posterior.log_evidence.reshape(variance.shape)

    def _posterior(
        self, data: Array, dataset: Array, variance: Array, log_weight: Array
    ) -> PanelPosterior:
        """From rows of variances, with weights that leave out p(d | σ1²)."""
        owner = dataset.repeat(variance.shape[1])
        likelihood = at_variances(self.model, self.variance, data, owner, variance, log_weight)
        return likelihood.times(self.model.prior, self.needs, self._plan)

    def _on_every_node(self, data: Array) -> PanelPosterior:
        dataset, variance, log_weight = self._measure(data, self._log_evidence).every_node()
        log_weight -= self._log_evidence(data[dataset, 0], variance)
        return self._posterior(data, dataset, variance, log_weight)

    def _on_gauss_nodes(self, data: Array, stand_in: LogEvidence) -> tuple[PanelPosterior, Array]:
        """A few variances a dataset, placed with a stand-in for p(d | σ1²).

        σ1²'s posterior under the stand-in is cut at the corners, and each piece gets its own Gauss
        rule. That rule is exact if the ratio of the true density to the stand-in is a polynomial
        of low degree. The datasets for which it is not are returned too.
        """
        order = self._effort.variances * (2 if self._rate else 1)
        whole = self._measure(data, stand_in)
        pieces, dataset = whole.cut_at(self._corners, self._effort.least_piece)
        variance, polynomials, log_weight = pieces.gauss_nodes(order)
        weight_alone = log_weight - stand_in(data[dataset, 0], variance)
        posterior = self._posterior(data, dataset, variance, weight_alone)
        share = posterior.by_part.sum(axis=0).reshape(variance.shape)
        ratio = share / (np.exp(log_weight - log_weight.max(axis=1, keepdims=True)) + TINY)
        poor = ~_nearly_polynomial(ratio, polynomials) & (share.sum(axis=1) > 0)
        posterior.further_error[:] = np.bincount(
            dataset, _gauss_error(posterior, polynomials, share)
        )
        return posterior, np.unique(dataset[poor])


def _nearly_polynomial(ratio: Array, polynomials: Array) -> Array:
    """Whether the last two terms are small, in each rule's orthonormal polynomials."""
    terms = np.einsum("ikj,ij->ik", polynomials, polynomials[:, 0] * ratio)
    return np.abs(terms[:, -2:]).sum(axis=1) < _ROUGHEST_RATIO * terms[:, 0]


def _gauss_error(posterior: PanelPosterior, polynomials: Array, share: Array) -> Array:
    """Each piece's error in posterior sd, from the last two terms of E[τ | σ1²] in its rule."""
    nodes = posterior.nodes
    centred = np.einsum("ij,ij->i", nodes.weight, nodes.effect - nodes.spread(nodes.mean))
    in_sd = centred / (nodes.sd[nodes.owner] + TINY)
    by_curve = np.bincount(posterior.nodes_by_curve.owner, in_sd, share.size)
    rooted = by_curve.reshape(share.shape) / (polynomials[:, 0] + TINY)
    last_terms = np.abs(np.einsum("ikj,ij->ik", polynomials[:, -2:], rooted)).sum(axis=1)
    return last_terms**2 / (share.sum(axis=1) + TINY)
