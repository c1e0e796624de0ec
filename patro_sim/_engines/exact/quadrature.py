"""Posteriors under any prior, by adaptive quadrature of the PyMC model's log density."""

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
    Conditionals,
    Likelihood,
    PanelRows,
    condition,
)
from patro_sim._experiments.normal import Normal, Summaries
from patro_sim._numerics.arrays import Array, Nodes
from patro_sim._numerics.gauss import gauss_rule
from patro_sim._numerics.panels import Accuracy
from patro_sim._numerics.piecewise import Piecewise
from patro_sim._numerics.thinning import thinned

# A Gauss rule's error is about the square of its last polynomial's share.
_ROUGHEST_RATIO = 1e-2
_ORDER, _ROUGH_ORDER = 8, 5  # variances a dataset; twice as many if the payoff climbs steeply
_OVER_VARIANCE, _ROUGHLY = Accuracy(12, 1e-5, 1e-13), Accuracy(10, 3e-3, 1e-8)


@dataclass(frozen=True)
class PanelPosterior(Posterior):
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
        score, nodes = ndtri(level), self.nodes
        guess = nodes.mean + score * nodes.sd, 0.4 * np.exp(-(score**2) / 2) / (nodes.sd + 1e-300)
        return self._piecewise.quantile(np.full(self.size, level), np.arange(self.size), guess)


@dataclass(frozen=True)
class Quadrature:
    experiment: Normal
    integrand: Integrand = field(default_factory=Integrand)
    name = "quadrature"
    diagnostic = "estimated relative error of the quadrature"
    limit = 1e-2

    def attempt(self, data: Summaries, rng: object) -> tuple[Posterior, Array, Array]:
        posterior = self.fit(data)
        return posterior, posterior.error, posterior.error <= self.limit

    def fit(self, data: Summaries, rng: object = None) -> PanelPosterior:
        experiment, count = self.experiment, len(data)
        if experiment.variance is None:
            variance = np.full(count, experiment.sigma**2)
            lines = self._condition(data.difference, variance)
            sigma = np.array(experiment.sigma)
            return assemble(lines, np.arange(count), sigma, np.ones(count), lines.log_evidence)
        breaks = np.tile([0, *self._corners, np.inf], (count, 1))
        if self.integrand.resolution > 8:
            return self._fit_on_every_node(data, breaks)
        if len(self._corners):
            outline = self._measure(data, breaks, exact=False, rough=True)
            owner, ends = outline.pieces(self._corners)
            posterior = _joined(self._fit_on_gauss_nodes(data[owner], ends), owner)
        else:
            posterior = self._fit_on_gauss_nodes(data, breaks)
        if not (order := self.integrand.gauss_order):
            return posterior
        nodes = posterior.nodes
        fewer = thinned(nodes, self.integrand.cut(nodes.sigma), order)
        return replace(posterior, nodes=fewer, panel_nodes=nodes)

    @cached_property
    def _corners(self) -> Array:
        return variance_corners(self.experiment, self.integrand.cut)

    @cached_property
    def _rate(self) -> float:
        """Integrands may grow like exp(rate·σ1²). Zero where that is too mild to plan for."""
        prior = self.experiment.variance
        if prior is None or not prior.bounded:  # then the prior's tail limits growth
            return 0.0
        steepest = max(map(abs, self.integrand.rate_range))
        rate = self.integrand.variance_rate + steepest**2 / (2 * self.experiment.n_treated)
        return rate if rate * prior.component.upper > 4 else 0.0

    def _measure(
        self, data: Summaries, breaks: Array, exact: bool, rough: bool = False
    ) -> VarianceMeasure:
        evidence = self._log_evidence if exact else partial(rough_log_evidence, self.experiment)
        accuracy = _ROUGHLY if rough or self.integrand.rough else _OVER_VARIANCE
        return VarianceMeasure.integrate(
            self.experiment, data, evidence, self._rate, breaks, accuracy
        )

    def _condition(
        self, difference: Array, variance: Array, integrand: Integrand | None = None
    ) -> Conditionals:
        """The posterior of τ for each pair of d and σ1²."""
        experiment, integrand = self.experiment, integrand or self.integrand

        def log_likelihood(line: Array, effect: Array) -> Array:
            return experiment.log_likelihood(difference[line], effect, variance[line])

        se, uneven = experiment.se_at(variance), experiment.variance is not None
        likelihood = Likelihood(
            log_likelihood, difference, se, experiment.normal_errors, conjugate=uneven
        )
        plan = COARSE if uneven and self.integrand.resolution <= 8 else PRECISE
        cut = integrand.cut(np.sqrt(variance))
        return condition(experiment.prior, likelihood, cut, integrand, plan)

    def _log_evidence(self, difference: Array, variance: Array) -> Array:
        return self._condition(difference, variance, Integrand()).log_evidence

    def _fit_on_every_node(self, data: Summaries, breaks: Array) -> PanelPosterior:
        measure = self._measure(data, breaks, exact=True)
        owner, variance, weight = measure.every_node()
        lines = self._condition(data.difference[owner], variance)
        return assemble(lines, owner, np.sqrt(variance), weight, measure.panels.log_mass)

    def _fit_on_gauss_nodes(self, data: Summaries, ends: Array) -> PanelPosterior:
        """A few variances a dataset, placed with a rough p(d | σ1²) and weighed with the true.

        The nodes are the Gauss rule of σ1²'s posterior under the rough density. That rule is exact
        if the ratio of the true density to the rough one is a polynomial of low degree. So the
        ratio is expanded in the rule's orthonormal polynomials, and a dataset whose last two terms
        are not small gets the Gauss rule of its true posterior, which is dearer.
        """
        order = (_ROUGH_ORDER if self.integrand.rough else _ORDER) * (2 if self._rate else 1)
        measure = self._measure(data, ends, exact=False)
        variance, polynomials, log_factor = measure.gauss_nodes(order)
        owner = np.repeat(np.arange(len(data)), order)
        difference, log_mass = data.difference[owner], measure.panels.log_mass
        lines = self._condition(difference, variance.ravel())

        rough = rough_log_evidence(self.experiment, difference, variance.ravel())
        log_ratio = (lines.log_evidence - rough).reshape(-1, order)
        rooted = polynomials[:, 0] * np.exp(log_ratio - log_ratio.max(axis=1, keepdims=True))
        terms = np.einsum("ikj,ij->ik", polynomials, rooted)
        poor = np.flatnonzero(~(np.abs(terms[:, -2:]).sum(axis=1) < _ROUGHEST_RATIO * terms[:, 0]))
        if len(poor):
            exact = self._measure(data[poor], ends[poor], exact=True)
            variance[poor], polynomials[poor], log_factor[poor] = exact.gauss_nodes(order)
            log_ratio[poor], log_mass[poor] = 0, exact.panels.log_mass
            redone = np.flatnonzero(np.isin(owner, poor))
            better = self._condition(difference[redone], variance.ravel()[redone])
            lines = _replace_lines(lines, redone, better)

        log_ratio += log_factor
        top = log_ratio.max(axis=1)
        weight = polynomials[:, 0] ** 2 * np.exp(log_ratio - top[:, None])
        total = weight.sum(axis=1)
        weight, log_evidence = (weight / total[:, None]).ravel(), log_mass + top + np.log(total)
        posterior = assemble(lines, owner, np.sqrt(variance.ravel()), weight, log_evidence)
        return replace(posterior, error=posterior.error + _gauss_error(posterior, polynomials))


def _gauss_error(posterior: PanelPosterior, polynomials: Array) -> Array:
    """The error, in posterior sd, from how unevenly the effect moves with the variance."""
    nodes = posterior.nodes
    scores = (nodes.effect - nodes.spread(nodes.mean)) / nodes.spread(nodes.sd + 1e-300)
    by_line = np.bincount(posterior.rows.owner, (nodes.weight * scores).sum(axis=1))
    rooted = by_line.reshape(len(polynomials), -1) / (polynomials[:, 0] + 1e-300)
    return np.abs(np.einsum("ikj,ij->ik", polynomials[:, -2:], rooted)).sum(axis=1) ** 2


def _joined(pieces: PanelPosterior, owner: Array) -> PanelPosterior:
    """Mix the pieces of each dataset by their evidence."""
    starts = np.flatnonzero(np.diff(owner, prepend=-1))
    log_evidence = np.logaddexp.reduceat(pieces.log_evidence, starts)
    share, nodes = np.exp(pieces.log_evidence - log_evidence[owner]), pieces.nodes
    share /= np.bincount(owner, share)[owner]
    nodes = replace(nodes, weight=nodes.weight * nodes.spread(share), owner=owner[nodes.owner])
    shares = np.add.reduceat(share[:, None] * pieces.shares, starts)
    error = np.bincount(owner, share * pieces.error)
    return PanelPosterior(pieces.rows, nodes, log_evidence, shares, error)


def _replace_lines(lines: Conditionals, index: Array, better: Conditionals) -> Conditionals:
    kept = lines.rows[~np.isin(lines.rows.owner, index)]
    lines.shares[index], lines.error[index] = better.shares, better.error
    return replace(
        lines, rows=PanelRows.merged([kept, replace(better.rows, owner=index[better.rows.owner])])
    )


def assemble(
    lines: Conditionals, owner: Array, sigma: Array, weight: Array, log_evidence: Array
) -> PanelPosterior:
    """Mix the lines of each dataset with the given weights."""
    rows = lines.rows
    nodes = Nodes(
        effect=gauss_rule(rows.weight.shape[1]).points(rows.left, rows.right),
        weight=rows.weight * weight[rows.owner, None],
        sigma=sigma[rows.owner, None] if sigma.ndim else sigma,
        owner=owner[rows.owner],
    )
    shares = np.column_stack([np.bincount(owner, weight * share) for share in lines.shares.T])
    error = np.bincount(owner, weight * lines.error) ** 2  # integrals have twice the degree
    return PanelPosterior(rows, nodes, log_evidence, shares, error)
