"""Quadrature over the unknown treated variance σ1² = offset + v, where v is inverse-gamma.

The variable of integration is u = log v, whose posterior density is

    p(u | d, s²) ∝ p(v)·v·p(s² | σ1²)·p(d | σ1²)
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from patro_sim._models.normal import Normal
from patro_sim._numerics.arrays import NOISE_VARIANCE, TINY, Array
from patro_sim._numerics.gauss import gauss_rules_of
from patro_sim._numerics.panels import Accuracy, Panels, integrate
from patro_sim._posteriors.likelihood import Likelihood, constant_on_curves
from patro_sim._posteriors.parts import normal_curves
from patro_sim._priors.component import Component
from patro_sim._priors.normal import NormalComponent

type LogEvidence = Callable[[Array, Array], Array]
"""(d, a row of σ1² for each) -> log p(d | σ1²)."""

# First edges, in u. Below its bulk the prior falls as exp(−β/v), so at once. Above the highest
# knot the posterior falls at least as exp(−u/2), so the last edge leaves out under 1e-9.
_BELOW_KNOTS = np.array([-20, -1.5])
_ABOVE_KNOTS = np.array([3, 10, 45])
_AROUND_SAMPLE_VARIANCE = np.array([-8, -3, 3, 8])  # in standard errors of log s²
_SHARP = 0.2  # a standard error of log s² under which those edges save halvings
_IN_TAIL = 2  # spreads from a part's centre, beyond which its own density is added to a normal's


@dataclass(frozen=True)
class TreatedVariance:
    """σ1² = offset + an inverse-gamma variable, whose shape is alpha."""

    component: Component
    offset: float
    alpha: float
    affects_payoff: bool

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite(self.component.upper))

    def given[T](self, variance: T) -> dict[str, T]:
        """These variances, as the named quantities that a payoff takes."""
        return {NOISE_VARIANCE: variance} if self.affects_payoff else {}


def se_at(model: Normal, treated_variance: Any) -> Array:
    """The standard error of d."""
    return np.sqrt(treated_variance / model.n_treated + model.sigma**2 / model.n_control)


def at_variances(
    model: Normal,
    prior: TreatedVariance,
    data: Array,
    owner: Array,
    variance: Array,
    log_weight: Array,
) -> Likelihood:
    """With a curve N(d; τ, se²) at each of these values of σ1², for the dataset that owns it."""
    variance = variance.ravel()
    curves = normal_curves(data[owner, 0], se_at(model, variance))
    return Likelihood(curves, owner, log_weight.ravel(), constant_on_curves(prior.given(variance)))


@dataclass(frozen=True)
class VarianceMeasure:
    """The posterior of σ1² for each dataset, given some stand-in for p(d | σ1²)."""

    panels: Panels  # in u
    offset: float
    rate: float

    @classmethod
    def integrate(
        cls,
        model: Normal,
        prior: TreatedVariance,
        data: Array,
        log_evidence: LogEvidence,
        rate: float,
        corners: Array,
        accuracy: Accuracy,
    ) -> "VarianceMeasure":
        """`rate` asks for integrands that grow like exp(rate·σ1²) to be resolved too.

        Panels end at the `corners`, which are values of v.
        """
        difference, observed = data.T
        shape = (model.n_treated - 1) / 2
        part = prior.component

        def log_posterior(dataset: Array, u: Array) -> Array:
            v = np.clip(np.exp(u), part.lower, part.upper)
            variance = prior.offset + v
            # s² is gamma, with this shape and the mean σ1².
            ratio = shape * observed[dataset, None] / variance
            of_s2 = special.xlogy(shape - 1, ratio) - ratio + np.log(shape / variance)
            of_s2 -= special.gammaln(shape)
            return part.log_density(v) + u + of_s2 + log_evidence(difference[dataset], variance)

        tilts = [lambda u: rate * np.exp(u)] if rate else []
        edges = _first_edges(model, prior, difference, observed, corners)
        return cls(integrate(log_posterior, edges, accuracy, tilts), prior.offset, rate)

    def every_node(self) -> tuple[Array, Array, Array]:
        """Each panel's dataset; and at its nodes σ1², and the log of their part of the integral."""
        panels = self.panels
        log_weight = np.log(panels.weights + TINY) + panels.log_mass[panels.owner, None]
        return panels.owner, self.offset + np.exp(panels.points), log_weight

    @cached_property
    def _mixed(self) -> tuple[Array, Array]:
        """Weights of an even mixture of the posterior and its tilted form; the tilt's log mean."""
        panels = self.panels
        if not self.rate:
            return panels.weights, np.zeros(len(panels.error))
        tilt = self.rate * np.exp(panels.points)
        tilted = replace(panels, log_density=panels.log_density + tilt)
        return (panels.weights + tilted.weights) / 2, tilted.log_mass - panels.log_mass

    def cut_at(self, corners: Array, least_mass: float) -> tuple["VarianceMeasure", Array]:
        """Each posterior in pieces, cut at those corners that have `least_mass` on both sides.

        The corners are values of v, at which panels end. Returns the pieces as a measure of their
        own, and each piece's dataset.
        """
        panels = self.panels
        mass = self._mixed[0].sum(axis=1)
        middle = np.exp((panels.left + panels.right) / 2)
        ends = np.array([0, *corners, np.inf])
        below = np.column_stack([np.bincount(panels.owner, mass * (middle < end)) for end in ends])
        kept = np.minimum(below, 1 - below) > least_mass
        kept[:, [0, -1]] = True
        dataset, _ = np.nonzero(kept[:, :-1])
        piece_from = (np.cumsum(kept[:, :-1]) - 1).reshape(len(kept), -1)
        piece = piece_from[panels.owner, np.searchsorted(corners, middle)]
        held, piece = np.unique(
            piece, return_inverse=True
        )  # close corners may have no mass between
        pieces = replace(panels, owner=piece, error=panels.error[dataset[held]])
        return replace(self, panels=pieces), dataset[held]

    def gauss_nodes(self, order: int) -> tuple[Array, Array, Array]:
        """Each posterior's own Gauss rule: σ1² at its nodes, its polynomials, and log weights.

        The weights sum to the integral. With a
        `rate`, the rule is for the mixture of the posterior and its tilted form, so that nodes lie
        wherever either has mass. A factor, 2/(1 + exp(rate·v)/E[exp(rate·v)]), undoes that.
        """
        panels = self.panels
        weights, log_mean = self._mixed
        starts = np.searchsorted(panels.owner, np.arange(len(panels.error) + 1))
        nodes, polynomials = gauss_rules_of(panels.points, weights, starts, order)
        v = np.exp(nodes)
        untilt = np.log(2) - np.logaddexp(0, self.rate * v - log_mean[:, None])
        log_weight = np.log(polynomials[:, 0] ** 2 + TINY) + untilt + panels.log_mass[:, None]
        return self.offset + v, polynomials, log_weight


def rough_log_evidence(model: Normal, difference: Array, variance: Array) -> Array:
    """log p(d | σ1²) ≈ log Σ w·N(d; centre, se² + spread²), over the parts of the prior.

    That is exact for normals and point masses. Any other part has terms of its own.
    """
    noise = se_at(model, variance) ** 2
    difference = difference[:, None]
    terms = []
    for weight, part in zip(model.prior.weights, model.prior.parts, strict=True):
        if isinstance(part, NormalComponent):
            terms.append(_log_normal(weight, difference - part.mean, noise + part.sd**2))
        elif isinstance(part, Component):
            terms += _bulk_and_tail(weight, part, difference, noise)
        else:
            terms.append(_log_normal(weight, difference - part, noise))
    if len(terms) == 1:
        return terms[0]
    logs = np.array(terms)
    top = logs.max(axis=0)
    logs -= top
    return top + np.log(np.exp(np.maximum(logs, -50, out=logs), out=logs).sum(axis=0))


def _log_normal(weight: float, deviation: Array, variance: Array) -> Array:
    """log(weight·N(deviation; 0, variance))."""
    return -0.5 * (deviation**2 / variance + np.log(variance * (2 * np.pi / weight**2)))


def _bulk_and_tail(weight: float, part: Component, difference: Array, noise: Array) -> list[Array]:
    """A normal for the part's bulk, and its own density in its tail, where that is far larger.

    Each falls as normal noise does, with how far the effect would have to lie past a bound.
    """
    total = noise + part.spread**2
    shrinkage = part.spread**2 / total
    mean = part.centre + shrinkage * (difference - part.centre)
    past_bound = mean - np.clip(mean, part.lower, part.upper)
    bulk = _log_normal(weight, difference - part.centre, total)
    bulk -= past_bound**2 / (2 * shrinkage * noise)

    nearest = np.clip(difference, part.lower, part.upper)
    far = np.abs(nearest - part.centre) > _IN_TAIL * part.spread
    own = np.where(far, np.log(weight) + part.log_density(nearest), -np.inf)
    return [bulk, own - (difference - nearest) ** 2 / (2 * noise)]


def _first_edges(
    model: Normal, prior: TreatedVariance, difference: Array, observed: Array, corners: Array
) -> Array:
    """In u, around each place where the posterior may peak.

    Those are the prior's bulk, the sample variance, and the σ1² that would explain a far-off d.
    """
    part = prior.component
    usual_effect = np.mean(model.prior.span(0.25))
    explains_d = model.n_treated * (difference - usual_effect) ** 2
    from_data = np.maximum(np.column_stack([observed - prior.offset, explains_d]), part.centre)
    from_prior = np.tile([part.bulk[0], part.centre, part.bulk[-1]], (len(observed), 1))
    knots = np.log(np.column_stack([from_prior, from_data]))
    lowest = knots[:, :1]
    highest = knots.max(axis=1, keepdims=True)
    edges = np.column_stack([lowest + _BELOW_KNOTS, knots, highest + _ABOVE_KNOTS])
    if (se := np.sqrt(2 / (model.n_treated - 1))) < _SHARP:
        nearby = observed[:, None] * np.exp(se * _AROUND_SAMPLE_VARIANCE) - prior.offset
        edges = np.column_stack([edges, np.log(np.maximum(nearby, part.bulk[0]))])
    with np.errstate(divide="ignore"):
        breaks = np.log(np.clip([0, *corners, np.inf], part.lower, part.upper))
    edges = np.clip(edges, breaks[0], breaks[-1])
    edges = np.column_stack([edges, np.where(np.isfinite(breaks), breaks, edges[:, :1])])
    middle = (edges.min(axis=1) + edges.max(axis=1)) / 2  # one panel has too few points for a rule
    return np.sort(np.column_stack([edges, middle]), axis=1)
