"""Posteriors under any prior, by adaptive quadrature of the PyMC model's log density.

Under heterogeneity, the posterior of the effect is found at a few values of σ1², and mixed.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
from scipy.special import ndtri

from patro_sim._engines.base import Integrand, Posterior
from patro_sim._engines.exact.corners import variance_corners
from patro_sim._engines.exact.variance import VarianceMeasure, rough_log_evidence
from patro_sim._engines.posteriors.conditional import (
    COARSE,
    PRECISE,
    ROUGH,
    Conditionals,
    Likelihood,
    PanelRows,
    Plan,
    condition,
)
from patro_sim._experiments.normal import Normal, Summaries
from patro_sim._numerics.arrays import Array, Nodes
from patro_sim._numerics.gauss import gauss_rule, gauss_rules_of
from patro_sim._numerics.panels import Accuracy
from patro_sim._numerics.piecewise import Piecewise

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


_USUAL = _Effort(COARSE, Accuracy(12, 1e-5, 1e-13), 8, 1e-7)
_ROUGH = _Effort(ROUGH, Accuracy(10, 3e-3, 1e-8), 5, 1e-4)


@dataclass(frozen=True)
class PanelPosterior(Posterior):
    """Posteriors that are known on Gauss panels, which also give their quantiles."""

    rows: PanelRows
    nodes: Nodes
    log_evidence: Array
    by_part: Array
    error: Array
    panel_nodes: Nodes | None = None  # where `nodes` are fewer than the panels'

    @property
    def shares(self) -> Array:
        return self.by_part

    @cached_property
    def _piecewise(self) -> Piecewise:
        nodes = self.panel_nodes or self.nodes
        return Piecewise(self.rows.left, self.rows.right, nodes.weight, nodes.starts)

    def cdf(self, effect: Array, strict: bool = False) -> Array:
        return self._piecewise.cdf(effect, strict)

    def quantile(self, level: Array | float) -> Array:
        guess = self.nodes.mean + ndtri(level) * self.nodes.sd
        return self._piecewise.quantile(np.full(self.size, level), np.arange(self.size), guess)


@dataclass(frozen=True)
class Quadrature:
    """The exact engine for a difference in means, with a known or an unknown treated variance."""

    experiment: Normal
    integrand: Integrand = field(default_factory=Integrand)
    name = "quadrature"
    diagnostic = "estimated relative error of the quadrature"
    limit = 1e-2

    def attempt(self, data: Summaries, rng: object) -> tuple[Posterior, Array, Array]:
        posterior = self.fit(data)
        return posterior, posterior.error, posterior.error <= self.limit

    def fit(self, data: Summaries, rng: object = None) -> PanelPosterior:
        experiment, integrand = self.experiment, self.integrand
        count = len(data)
        if experiment.variance is None:
            given = self._condition(data.difference, np.full(count, experiment.sigma**2), integrand)
            sigma = np.array(experiment.sigma)
            return assemble(given, np.arange(count), sigma, np.ones(count), given.log_evidence)
        breaks = np.tile([0, *self._corners, np.inf], (count, 1))
        if integrand.resolution > _HIGH_RESOLUTION:
            return self._fit_on_every_node(data, breaks)
        posterior = self._fit_on_gauss_nodes(data, breaks)
        return _thinned(posterior, integrand) if integrand.gauss_order else posterior

    @property
    def _effort(self) -> _Effort:
        return _ROUGH if self.integrand.rough else _USUAL

    @cached_property
    def _corners(self) -> Array:
        return variance_corners(self.experiment, self.integrand.cut)

    @cached_property
    def _rate(self) -> float:
        """Integrands may grow like exp(rate·σ1²). Zero where that is too mild to plan for."""
        prior = self.experiment.variance
        if prior is None or not prior.bounded:  # then the prior's tail limits growth
            return 0.0
        # E[exp(r·τ)] has the factor exp(r²·se²/2), and se² has the term σ1²/n1.
        steepest = max(map(abs, self.integrand.rate_range))
        rate = self.integrand.variance_rate + steepest**2 / (2 * self.experiment.n_treated)
        # In a large experiment, one posterior spans only four standard errors of s².
        span = prior.component.upper * min(4 * np.sqrt(2 / (self.experiment.n_treated - 1)), 1)
        return rate if rate * span > _MILD_GROWTH else 0.0

    def _measure(self, data: Summaries, breaks: Array, exact: bool) -> VarianceMeasure:
        evidence = self._log_evidence if exact else partial(rough_log_evidence, self.experiment)
        accuracy = self._effort.over_variance
        return VarianceMeasure.integrate(
            self.experiment, data, evidence, self._rate, breaks, accuracy
        )

    def _condition(self, difference: Array, variance: Array, integrand: Integrand) -> Conditionals:
        """The posterior of τ for each pair of d and σ1²."""
        experiment = self.experiment

        def log_likelihood(pair: Array, effect: Array) -> Array:
            return experiment.log_likelihood(difference[pair], effect, variance[pair])

        heterogeneous = experiment.variance is not None
        se = experiment.se_at(variance)
        likelihood = Likelihood(
            log_likelihood, difference, se, experiment.normal_errors, conjugate=heterogeneous
        )
        many = heterogeneous and self.integrand.resolution <= _HIGH_RESOLUTION
        plan = self._effort.over_effect if many else PRECISE
        cut = integrand.cut(np.sqrt(variance))
        return condition(experiment.prior, likelihood, cut, integrand, plan)

    def _log_evidence(self, difference: Array, variance: Array) -> Array:
        repeated = np.repeat(difference, variance.shape[1])
        given = self._condition(repeated, variance.ravel(), Integrand())
        return given.log_evidence.reshape(variance.shape)

    def _fit_on_every_node(self, data: Summaries, breaks: Array) -> PanelPosterior:
        measure = self._measure(data, breaks, exact=True)
        dataset, variance, weight = measure.every_node()
        given = self._condition(data.difference[dataset], variance, self.integrand)
        return assemble(given, dataset, np.sqrt(variance), weight, measure.panels.log_mass)

    def _fit_on_gauss_nodes(self, data: Summaries, breaks: Array) -> PanelPosterior:
        """A few variances a dataset, placed with a rough p(d | σ1²) and weighed with the true.

        σ1²'s posterior under the rough density is cut at the integrand's corners, and each piece
        gets its own Gauss rule. That rule is exact if the ratio of the true density to the rough
        one is a polynomial of low degree. A piece where it is not gets the Gauss rule of its true
        posterior, which costs far more.
        """
        order = self._effort.variances * (2 if self._rate else 1)
        whole = self._measure(data, breaks, exact=False)
        pieces, dataset, ends = whole.cut_at(self._corners, self._effort.least_piece)
        variance, polynomials, log_factor = pieces.gauss_nodes(order)
        difference = data.difference[dataset]
        given = self._condition(difference.repeat(order), variance.ravel(), self.integrand)

        log_ratio = given.log_evidence.reshape(variance.shape)
        log_ratio = log_ratio - rough_log_evidence(self.experiment, difference, variance)
        log_factor += log_ratio + pieces.panels.log_mass[:, None]
        if len(poor := np.flatnonzero(~_nearly_polynomial(log_ratio, polynomials))):
            exact = self._measure(data[dataset[poor]], ends[poor], exact=True)
            variance[poor], polynomials[poor], log_factor[poor] = exact.gauss_nodes(order)
            log_factor[poor] += exact.panels.log_mass[:, None]
            redone = difference[poor].repeat(order), variance[poor].ravel()
            index = (order * poor[:, None] + np.arange(order)).ravel()
            given = _replaced(given, index, self._condition(*redone, self.integrand))

        owner = dataset.repeat(order)
        top = np.maximum.reduceat(log_factor.ravel(), np.flatnonzero(np.diff(owner, prepend=-1)))
        mass = (polynomials[:, 0] ** 2 * np.exp(log_factor - top[dataset, None])).ravel()
        total = np.bincount(owner, mass)
        weight = mass / total[owner]
        posterior = assemble(given, owner, np.sqrt(variance.ravel()), weight, top + np.log(total))
        error = np.bincount(dataset, _gauss_error(posterior, polynomials, weight))
        return replace(posterior, error=posterior.error + error)


def _nearly_polynomial(log_ratio: Array, polynomials: Array) -> Array:
    """Whether the last two terms are small, in each rule's orthonormal polynomials."""
    ratio = np.exp(log_ratio - log_ratio.max(axis=1, keepdims=True))
    terms = np.einsum("ikj,ij->ik", polynomials, polynomials[:, 0] * ratio)
    return np.abs(terms[:, -2:]).sum(axis=1) < _ROUGHEST_RATIO * terms[:, 0]


def _gauss_error(posterior: PanelPosterior, polynomials: Array, weight: Array) -> Array:
    """Each piece's error in posterior sd, from the last two terms of E[τ | σ1²] in its rule."""
    nodes = posterior.nodes
    centred = np.einsum("ij,ij->i", nodes.weight, nodes.effect - nodes.spread(nodes.mean))
    scores = np.bincount(posterior.rows.owner, centred / (nodes.sd[nodes.owner] + 1e-300))
    rooted = scores.reshape(len(polynomials), -1) / (polynomials[:, 0] + 1e-300)
    last_terms = np.abs(np.einsum("ikj,ij->ik", polynomials[:, -2:], rooted)).sum(axis=1)
    return last_terms**2 / (weight.reshape(rooted.shape).sum(axis=1) + 1e-300)


def _replaced(given: Conditionals, index: Array, better: Conditionals) -> Conditionals:
    kept = given.rows[~np.isin(given.rows.owner, index)]
    fresh = replace(better.rows, owner=index[better.rows.owner])
    given.shares[index] = better.shares
    given.error[index] = better.error
    return replace(given, rows=PanelRows.merged([kept, fresh]))


def _thinned(posterior: PanelPosterior, integrand: Integrand) -> PanelPosterior:
    """With fewer nodes: the effect's own Gauss rule, for each σ1² and side of the cut."""
    nodes, rows = posterior.nodes, posterior.rows
    above = (rows.left + rows.right) / 2 > integrand.cut(nodes.sigma[:, 0])
    group = 2 * rows.owner + above
    order = np.argsort(group, kind="stable")
    starts = np.flatnonzero(np.diff(group[order], prepend=-1, append=-1))
    weight = nodes.weight[order]
    effect, polynomials = gauss_rules_of(nodes.effect[order], weight, starts, integrand.gauss_order)
    mass = np.add.reduceat(weight.sum(axis=1), starts[:-1])[:, None]
    first = order[starts[:-1]]
    fewer = Nodes(effect, mass * polynomials[:, 0] ** 2, nodes.sigma[first], nodes.owner[first])
    return replace(posterior, nodes=fewer, panel_nodes=nodes)


def assemble(
    given: Conditionals, dataset: Array, sigma: Array, weight: Array, log_evidence: Array
) -> PanelPosterior:
    """Mix each dataset's conditional posteriors, each of which has a `sigma` and a `weight`."""
    rows = given.rows
    nodes = Nodes(
        effect=gauss_rule(rows.weight.shape[1]).points(rows.left, rows.right),
        weight=rows.weight * weight[rows.owner, None],
        sigma=sigma[rows.owner, None] if sigma.ndim else sigma,
        owner=dataset[rows.owner],
    )
    shares = np.column_stack([np.bincount(dataset, weight * share) for share in given.shares.T])
    error = np.bincount(dataset, weight * given.error) ** 2  # integrals have twice the degree
    return PanelPosterior(rows, nodes, log_evidence, shares, error)
