"""Quadrature over the effect, for any prior and a batch of likelihood curves."""

from dataclasses import dataclass

import numpy as np

from patro_sim._engines.base import Integrand
from patro_sim._numerics.arrays import Array, normalised
from patro_sim._numerics.gauss import gauss_rule
from patro_sim._numerics.panels import Accuracy, LogDensity, Panels, integrate
from patro_sim._priors.component import Component
from patro_sim._priors.family import normal_log_density
from patro_sim._priors.normal import NormalComponent
from patro_sim._priors.prior import Part, Prior

_TILTED_STEP = 4  # posterior sd between further edges, where a steep payoff moves the mass out
# For a likelihood whose tails are not normal:
_FAR_STEPS = (-100, -20, 20, 100)  # further edges, in standard errors
_PRIOR_TAIL = 1e-9  # the prior's mass left out on each side


@dataclass(frozen=True)
class Plan:
    """An accuracy, with the first edges to try around a likelihood's centre, in standard errors."""

    accuracy: Accuracy
    steps: tuple[float, ...]


# Expectations are good to about twelve, seven and five digits.
PRECISE = Plan(Accuracy(16, 1e-9, 1e-16), (-9, -6, -3, 0, 3, 6, 9))
COARSE = Plan(Accuracy(10, 4e-4, 1e-9), (-6.5, -2.6, 0, 2.6, 6.5))
ROUGH = Plan(Accuracy(6, 1e-2, 1e-7), (-5.2, -2, 0, 2, 5.2))


@dataclass(frozen=True)
class Likelihood:
    """A batch of likelihood curves of the effect, with where each lies."""

    log: LogDensity
    centre: Array
    se: Array
    normal_tails: bool = True
    conjugate: bool = False  # take it for N(centre, se²), so that normal parts need no search


@dataclass(frozen=True)
class PanelRows:
    """Panels of several posteriors. A point mass is a panel of no width."""

    owner: Array  # which posterior each panel belongs to, ascending
    left: Array
    right: Array
    weight: Array  # (panels, points); sums to 1 over a posterior

    def __getitem__(self, index: Array) -> "PanelRows":
        return PanelRows(self.owner[index], self.left[index], self.right[index], self.weight[index])

    @staticmethod
    def merged(pieces: list["PanelRows"]) -> "PanelRows":
        if len(pieces) == 1:
            return pieces[0]
        columns = zip(*((p.owner, p.left, p.right, p.weight) for p in pieces), strict=True)
        rows = PanelRows(*map(np.concatenate, columns))
        return rows[np.argsort(rows.owner, kind="stable")]


@dataclass(frozen=True)
class Conditionals:
    """The posterior of the effect, given each curve."""

    rows: PanelRows
    log_evidence: Array
    shares: Array  # (curves, parts): the posterior probability of each part of the prior
    error: Array


def condition(
    prior: Prior, likelihood: Likelihood, cut: Array, integrand: Integrand, plan: Plan
) -> Conditionals:
    """The posterior of τ for each curve, with a panel's edge at its `cut`.

    Each part of the prior is updated alone, and then weighed by weight × ∫ likelihood × part.
    """
    updated = [_update(part, likelihood, cut, integrand, plan) for part in prior.parts]
    pieces, log_masses, errors = zip(*updated, strict=True)
    shares, log_evidence = normalised(np.column_stack(log_masses) + np.log(prior.weights))
    if len(pieces) > 1:
        for rows, share in zip(pieces, shares.T, strict=True):
            np.multiply(rows.weight, share[rows.owner, None], out=rows.weight)
    error = np.einsum("ik,ki->i", shares, errors)
    return Conditionals(PanelRows.merged(list(pieces)), log_evidence, shares, error)


def _update(
    part: Part, likelihood: Likelihood, cut: Array, integrand: Integrand, plan: Plan
) -> tuple[PanelRows, Array, Array]:
    """One part's posteriors, with their log evidence and error."""
    count = len(cut)
    if isinstance(part, NormalComponent) and likelihood.conjugate:
        spread = np.hypot(part.sd, likelihood.se)
        mean = part.mean + (part.sd / spread) ** 2 * (likelihood.centre - part.mean)
        rows = normal_panels(mean, part.sd / spread * likelihood.se, cut, integrand, plan)
        return rows, normal_log_density(likelihood.centre, part.mean, spread), np.zeros(count)
    if isinstance(part, Component):
        panels = _integrate(part, likelihood, cut, integrand, plan)
        rows = PanelRows(panels.owner, panels.left, panels.right, panels.weights)
        return rows, panels.log_mass, panels.error
    everyone = np.arange(count)
    place = np.full(count, part)
    weight = np.tile(gauss_rule(plan.accuracy.order).weights / 2, (count, 1))
    log_evidence = likelihood.log(everyone, place[:, None])[:, 0]
    return PanelRows(everyone, place, place, weight), log_evidence, np.zeros(count)


def normal_panels(
    mean: Array, sd: Array, cut: Array, integrand: Integrand, plan: Plan
) -> PanelRows:
    """The plan's panels over each of many normal distributions. Edges are worked out in sd."""
    rule = gauss_rule(plan.accuracy.order)
    reach = plan.steps[-1]
    down, up = integrand.rate_range
    # exp(rate·τ) times a normal density is the same shape, moved by rate·sd of its sds.
    low = down * sd - reach
    high = up * sd + reach
    below = np.arange(reach, -low.min(), _TILTED_STEP) + _TILTED_STEP
    above = np.arange(reach, high.max(), _TILTED_STEP) + _TILTED_STEP
    steps = np.tile(np.concatenate([-below, plan.steps, above]), (len(sd), 1))
    edges = np.column_stack([steps, (cut - mean) / sd])
    edges = np.sort(np.clip(edges, low[:, None], high[:, None]), axis=1)
    if integrand.resolution > 1:
        finer = np.linspace(edges[:, :-1], edges[:, 1:], integrand.resolution + 1, axis=2)
        edges = finer.reshape(len(sd), -1)
    owner, k = np.nonzero(edges[:, 1:] > edges[:, :-1])
    left = edges[owner, k]
    right = edges[owner, k + 1]
    weight = np.exp(-0.5 * rule.points(left, right) ** 2)
    total = np.bincount(owner, (right - left) * (weight @ rule.weights))
    weight *= rule.weights
    weight *= ((right - left) / total[owner])[:, None]
    return PanelRows(owner, mean[owner] + sd[owner] * left, mean[owner] + sd[owner] * right, weight)


def _integrate(
    part: Component, likelihood: Likelihood, cut: Array, integrand: Integrand, plan: Plan
) -> Panels:
    def log_posterior(curve: Array, effect: Array) -> Array:
        return likelihood.log(curve, effect) + part.log_density(effect)

    edges = _first_edges(part, likelihood, cut, integrand, plan)
    wanted = _may_hold_mass(part, likelihood, edges, integrand.rates, plan.accuracy.negligible)
    panels = integrate(log_posterior, edges, plan.accuracy, integrand.tilts, wanted)
    return panels.subdivided(log_posterior, integrand.resolution)


def _first_edges(
    part: Component, likelihood: Likelihood, cut: Array, integrand: Integrand, plan: Plan
) -> Array:
    """Ascending for each curve: the plan's steps, the prior's knots, the cut, and two ends."""
    centre, se = likelihood.centre, likelihood.se
    down, up = integrand.rate_range
    # Past both the centre and the prior's bulk, the posterior falls at least as fast as normal
    # noise. A factor exp(rate·τ) moves that by rate·se².
    nearest = np.clip(centre, part.lower, part.upper)
    reach = (plan.steps[-1] + 0.5) * se
    low = np.minimum(nearest, part.bulk[0]) - reach + down * se**2
    high = np.maximum(nearest, part.bulk[-1]) + reach + up * se**2
    steps = np.array(plan.steps)
    if not likelihood.normal_tails:  # then only the prior confines the posterior
        first, last = part.quantile([_PRIOR_TAIL, 1 - _PRIOR_TAIL])
        low = np.minimum(low, first + 2 * down * part.spread**2)
        high = np.maximum(high, last + 2 * up * part.spread**2)
        steps = np.concatenate([steps, _FAR_STEPS])
    low = np.maximum(low, part.lower)
    high = np.minimum(high, part.upper)
    knots = np.broadcast_to(part.knots, (len(se), len(part.knots)))
    edges = np.column_stack([low, centre[:, None] + se[:, None] * steps, knots, cut, high])
    return np.sort(np.clip(edges, low[:, None], high[:, None]), axis=1)


def _may_hold_mass(
    part: Component, likelihood: Likelihood, edges: Array, rates: tuple[float, ...], share: float
) -> Array:
    """Which panels may hold this share of the posterior, or of it times any exp(rate·τ).

    Both factors are monotone between edges, so their ends bound a panel's mass.
    """
    log_prior = part.log_density(edges)
    with np.errstate(divide="ignore", invalid="ignore"):
        most = least = np.log(np.diff(edges, axis=1))
        for factor in log_prior, likelihood.log(np.arange(len(edges)), edges):
            most = most + np.maximum(factor[:, 1:], factor[:, :-1])
            least = least + np.minimum(factor[:, 1:], factor[:, :-1])
        wanted = np.isinf(log_prior[:, 1:]) & np.isinf(log_prior[:, :-1])  # the ends say nothing
        for rate in (0.0, *rates):
            ends = rate * edges[:, 1:], rate * edges[:, :-1]
            floor = np.fmax.reduce(least + np.minimum(*ends), axis=1, keepdims=True)
            wanted |= ~(most + np.maximum(*ends) < floor + np.log(share))
    return wanted
