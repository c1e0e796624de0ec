"""Quadrature over the unknown treated variance, on the log scale of its inverse-gamma part."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from patro_sim._experiments.heterogeneous import VariancePrior
from patro_sim._experiments.normal import Normal, Summaries
from patro_sim._numerics.arrays import Array
from patro_sim._numerics.gauss import gauss_rules_of
from patro_sim._numerics.panels import Accuracy, Panels, integrate
from patro_sim._priors.component import Component
from patro_sim._priors.family import normal_log_density
from patro_sim._priors.normal import NormalComponent

type LogEvidence = Callable[[Array, Array], Array]
"""(d, σ1²) -> log p(d | σ1²), elementwise."""

_SLIGHT = 1e-7  # less mass than this past a corner is not worth a rule of its own


@dataclass(frozen=True)
class VarianceMeasure:
    """The posterior of σ1² for each dataset, given some stand-in for p(d | σ1²)."""

    panels: Panels
    offset: float
    rate: float

    @classmethod
    def integrate(
        cls,
        experiment: Normal,
        data: Summaries,
        log_evidence: LogEvidence,
        rate: float,
        breaks: Array,
        accuracy: Accuracy,
    ) -> "VarianceMeasure":
        """`rate` asks for integrands that grow like exp(rate·σ1²) to be resolved too.

        A dataset's row of `breaks` holds the ends of the inverse-gamma part, and edges between.
        """
        prior, observed = experiment.variance, data.sample_variance
        assert prior is not None and observed is not None
        part = prior.component

        def log_posterior(line: Array, log_part: Array) -> Array:
            free = np.clip(np.exp(log_part), part.lower, part.upper)
            variance = prior.offset + free
            difference = np.repeat(data.difference[line], variance.shape[1])
            return (
                part.log_density(free)
                + log_part
                + experiment.variance_log_likelihood(observed[line], variance)
                + log_evidence(difference, variance.ravel()).reshape(variance.shape)
            )

        tilts = [lambda log_part: rate * np.exp(log_part)] if rate else []
        edges = _edges(experiment, prior, data.difference, observed, breaks)
        return cls(integrate(log_posterior, edges, accuracy, tilts), prior.offset, rate)

    def every_node(self) -> tuple[Array, Array, Array]:
        """Each node's dataset, σ1² and weight."""
        panels = self.panels
        owner = np.repeat(panels.owner, panels.weights.shape[1])
        return owner, self.offset + np.exp(panels.points.ravel()), panels.weights.ravel()

    @property
    def _mixed(self) -> tuple[Array, Array]:
        """Weights of an even mixture of the posterior and its tilted form; the tilt's log mean."""
        panels = self.panels
        if not self.rate:
            return panels.weights, np.zeros(len(panels.error))
        tilt = self.rate * np.exp(panels.points)
        tilted = replace(panels, log_density=panels.log_density + tilt)
        return (panels.weights + tilted.weights) / 2, tilted.log_mass - panels.log_mass

    def pieces(self, corners: Array) -> tuple[Array, Array]:
        """Cut each posterior at the corners that it straddles: each piece's dataset and ends."""
        panels, mass = self.panels, self._mixed[0].sum(axis=1)
        middle, ends = np.exp((panels.left + panels.right) / 2), np.r_[0, corners, np.inf]
        below = np.column_stack([np.bincount(panels.owner, mass * (middle < end)) for end in ends])
        kept = np.minimum(below, 1 - below) > _SLIGHT
        kept[:, [0, -1]] = True
        owner, first = np.nonzero(kept[:, :-1])
        return owner, np.column_stack([ends[first], ends[1:][np.nonzero(kept[:, 1:])[1]]])

    def gauss_nodes(self, order: int) -> tuple[Array, Array, Array]:
        """Each posterior's own Gauss rule: σ1² at its nodes, its polynomials, and a log factor.

        With a `rate`, the rule is for the mixture of the posterior and its tilted form, so that
        nodes lie wherever either has mass. The factor turns that back into the posterior.
        """
        panels, (weights, log_mean) = self.panels, self._mixed
        starts = np.searchsorted(panels.owner, np.arange(len(panels.error) + 1))
        nodes, polynomials = gauss_rules_of(panels.points, weights, starts, order)
        free = np.exp(nodes)
        log_factor = np.log(2) - np.logaddexp(0, self.rate * free - log_mean[:, None])
        return self.offset + free, polynomials, log_factor


def rough_log_evidence(experiment: Normal, difference: Array, variance: Array) -> Array:
    """log p(d | σ1²) with each component taken as normal, plus its own density in the tail."""
    total, noise = np.full(len(difference), -np.inf), experiment.se_at(variance) ** 2
    for weight, part in zip(experiment.prior.weights, experiment.prior.parts, strict=True):
        centre, spread = (part.centre, part.spread) if isinstance(part, Component) else (part, 0.0)
        spread = part.sd if isinstance(part, NormalComponent) else spread
        term = normal_log_density(difference, centre, np.sqrt(noise + spread**2))
        if isinstance(part, Component) and not isinstance(part, NormalComponent):
            far = np.abs(difference - centre) > 2 * spread
            far &= (part.lower < difference) & (difference < part.upper)
            term[far] = np.logaddexp(term[far], part.log_density(difference[far]))
        term += np.log(weight)
        total = np.logaddexp(total, term) if len(experiment.prior.parts) > 1 else term
    return total


def _edges(
    experiment: Normal, prior: VariancePrior, difference: Array, observed: Array, breaks: Array
) -> Array:
    """Knots at the prior's bulk, at the sample variance, and at the σ1² that would explain d."""
    part = prior.component
    usual = np.mean(experiment.prior.span(0.25))
    explains_d = experiment.n_treated * (difference - usual) ** 2
    hints = np.column_stack([observed - prior.offset, explains_d])
    knots = np.tile(part.bulk[[0, 2, 4]], (len(observed), 1))
    knots = np.log(np.column_stack([knots, np.maximum(hints, part.bulk[2])]))
    low, high = knots[:, :1], knots.max(axis=1, keepdims=True)
    edges = np.column_stack([low - 20, low - 1.5, knots, high + 3, high + 10, high + 45])
    with np.errstate(divide="ignore"):
        breaks = np.log(np.clip(breaks, part.lower, part.upper))
    edges = np.clip(edges, breaks[:, :1], breaks[:, -1:])
    edges = np.column_stack([edges, np.where(np.isfinite(breaks), breaks, edges[:, :1])])
    middle = (edges.min(axis=1) + edges.max(axis=1)) / 2  # one panel has too few points for a rule
    return np.sort(np.column_stack([edges, middle]), axis=1)
