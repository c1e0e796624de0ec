"""Posteriors under any prior, by adaptive quadrature of the PyMC model's log density."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from patro_sim._model.experiment import Experiment, Summaries
from patro_sim._numerics.arrays import Array, Nodes
from patro_sim._numerics.gauss import gauss_rule
from patro_sim._numerics.piecewise import Piecewise
from patro_sim._posterior.base import Focus
from patro_sim._posterior.conditional import PRECISE, THRIFTY, Conditionals, Rows, condition
from patro_sim._posterior.variance import GAUSS_ORDER, VarianceMeasure, rough_log_evidence

# A Gauss rule's error is about the square of its last polynomial's share.
_ROUGHEST_RATIO = 1e-2


@dataclass(frozen=True)
class PanelPosterior:
    rows: Rows
    nodes: Nodes
    log_evidence: Array
    shares: Array  # (datasets, parts): the posterior probability of each part of the prior
    error: Array

    @cached_property
    def _piecewise(self) -> Piecewise:
        return Piecewise(self.rows.left, self.rows.right, self.nodes.weight, self.nodes.starts)

    def cdf(self, effect: Array, strict: bool = False) -> Array:
        return self._piecewise.cdf(effect, strict)

    def quantile(self, level: float) -> Array:
        return self._piecewise.quantile(np.full(self.nodes.size, level), np.arange(self.nodes.size))


@dataclass(frozen=True)
class Quadrature:
    experiment: Experiment
    focus: Focus = field(default_factory=Focus)
    name = "quadrature"

    def fit(self, data: Summaries) -> PanelPosterior:
        experiment, count = self.experiment, len(data)
        if experiment.variance is None:
            variance = np.full(count, experiment.sigma**2)
            lines = condition(experiment, self.focus, PRECISE, data.difference, variance)
            sigma = np.array(experiment.sigma)
            return _assemble(lines, np.arange(count), sigma, np.ones(count), lines.log_evidence)
        rate = 0.0
        if experiment.variance.bounded:  # else the prior's tail, not the variance, limits growth
            steepest = max(map(abs, self.focus.rate_range))
            rate = self.focus.variance_rate + steepest**2 / (2 * experiment.n_treated)
        if rate * experiment.variance.component.upper > 4 or self.focus.resolution > 8:
            return self._fit_on_every_node(data, rate)
        return self._fit_on_gauss_nodes(data)

    def _condition(self, difference: Array, variance: Array) -> Conditionals:
        plan = PRECISE if self.focus.resolution > 8 else THRIFTY
        return condition(self.experiment, self.focus, plan, difference, variance)

    def _log_evidence(self, difference: Array, variance: Array) -> Array:
        plan = PRECISE if self.focus.resolution > 8 else THRIFTY
        return condition(self.experiment, Focus(), plan, difference, variance).log_evidence

    def _fit_on_every_node(self, data: Summaries, rate: float) -> PanelPosterior:
        measure = VarianceMeasure.integrate(self.experiment, data, self._log_evidence, rate)
        owner, variance, weight = measure.every_node()
        lines = self._condition(data.difference[owner], variance)
        return _assemble(lines, owner, np.sqrt(variance), weight, measure.panels.log_mass)

    def _fit_on_gauss_nodes(self, data: Summaries) -> PanelPosterior:
        """A few variances a dataset, placed with a rough p(d | σ1²) and weighed with the true."""
        rough = partial(rough_log_evidence, self.experiment)
        measure = VarianceMeasure.integrate(self.experiment, data, rough)
        variance, polynomials = measure.gauss_nodes()
        owner = np.repeat(np.arange(len(data)), GAUSS_ORDER)
        difference = data.difference[owner]
        lines = self._condition(difference, variance.ravel())

        log_ratio = (lines.log_evidence - rough(difference, variance.ravel())).reshape(
            len(data), -1
        )
        top = log_ratio.max(axis=1)
        rooted = polynomials[:, 0] * np.exp(log_ratio - top[:, None])
        terms = np.einsum("ikj,ij->ik", polynomials, rooted)
        weight = polynomials[:, 0] * rooted / terms[:, :1]
        log_evidence = measure.panels.log_mass + top + np.log(terms[:, 0])

        poor = np.flatnonzero(~(np.abs(terms[:, -2:]).sum(axis=1) < _ROUGHEST_RATIO * terms[:, 0]))
        if len(poor):
            measure = VarianceMeasure.integrate(self.experiment, data[poor], self._log_evidence)
            variance[poor], polynomials[poor] = measure.gauss_nodes()
            weight[poor], log_evidence[poor] = polynomials[poor, 0] ** 2, measure.panels.log_mass
            redone = np.flatnonzero(np.isin(owner, poor))
            better = self._condition(difference[redone], variance.ravel()[redone])
            lines = _replace_lines(lines, redone, better)
        posterior = _assemble(lines, owner, np.sqrt(variance.ravel()), weight.ravel(), log_evidence)
        return replace(posterior, error=posterior.error + _gauss_error(posterior, polynomials))


def _gauss_error(posterior: PanelPosterior, polynomials: Array) -> Array:
    """The error, in posterior sd, from how unevenly the effect moves with the variance."""
    nodes = posterior.nodes
    scores = (nodes.effect - nodes.spread(nodes.mean)) / nodes.spread(nodes.sd + 1e-300)
    by_line = np.bincount(posterior.rows.line, (nodes.weight * scores).sum(axis=1))
    rooted = by_line.reshape(-1, GAUSS_ORDER) / (polynomials[:, 0] + 1e-300)
    return np.abs(np.einsum("ikj,ij->ik", polynomials[:, -2:], rooted)).sum(axis=1) ** 2


def _replace_lines(lines: Conditionals, index: Array, better: Conditionals) -> Conditionals:
    kept = lines.rows[~np.isin(lines.rows.line, index)]
    lines.shares[index], lines.error[index] = better.shares, better.error
    return replace(
        lines, rows=Rows.merged([kept, replace(better.rows, line=index[better.rows.line])])
    )


def _assemble(
    lines: Conditionals, owner: Array, sigma: Array, weight: Array, log_evidence: Array
) -> PanelPosterior:
    """Mix the lines of each dataset with the given weights."""
    rows = lines.rows
    nodes = Nodes(
        effect=gauss_rule(rows.weight.shape[1]).points(rows.left, rows.right),
        weight=rows.weight * weight[rows.line, None],
        sigma=sigma[rows.line, None] if sigma.ndim else sigma,
        owner=owner[rows.line],
    )
    shares = np.column_stack([np.bincount(owner, weight * share) for share in lines.shares.T])
    error = np.bincount(owner, weight * lines.error) ** 2  # integrals have twice the degree
    return PanelPosterior(rows, nodes, log_evidence, shares, error)
