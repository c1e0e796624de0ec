"""Quadrature over the effect, for any prior and a given likelihood."""

from dataclasses import dataclass, fields

import numpy as np
from scipy.special import logsumexp

from patro_sim._engines.base import Integrand
from patro_sim._numerics.arrays import Array
from patro_sim._numerics.gauss import gauss_rule
from patro_sim._numerics.panels import Accuracy, LogDensity, Panels, integrate
from patro_sim._priors.component import Component
from patro_sim._priors.family import normal_log_density
from patro_sim._priors.normal import NormalComponent
from patro_sim._priors.prior import Prior


@dataclass(frozen=True)
class Plan:
    """An accuracy, with the first edges to try around d, in standard errors."""

    accuracy: Accuracy
    steps: tuple[float, ...]


PRECISE = Plan(Accuracy(16, 1e-9, 1e-16), (-9, -6, -3, 0, 3, 6, 9))
COARSE = Plan(Accuracy(10, 4e-4, 1e-9), (-6.5, -2.6, 0, 2.6, 6.5))


@dataclass(frozen=True)
class Likelihood:
    """Of the effect, for each of several lines, with where it lies."""

    log: LogDensity
    centre: Array
    se: Array
    normal_tails: bool = True
    conjugate: bool = False  # take it for N(centre, se²), so that normal parts need no search


@dataclass(frozen=True)
class PanelRows:
    """Panels of several posteriors ("lines"). A point mass is a panel of no width."""

    owner: Array
    left: Array
    right: Array
    weight: Array  # (panels, points); sums to 1 over a line

    def __getitem__(self, index: Array) -> "PanelRows":
        return PanelRows(self.owner[index], self.left[index], self.right[index], self.weight[index])

    @staticmethod
    def merged(pieces: list["PanelRows"]) -> "PanelRows":
        if len(pieces) == 1:
            return pieces[0]
        rows = PanelRows(
            *(np.concatenate([getattr(p, f.name) for p in pieces]) for f in fields(PanelRows))
        )
        return rows[np.argsort(rows.owner, kind="stable")]


@dataclass(frozen=True)
class Conditionals:
    rows: PanelRows
    log_evidence: Array  # for each line
    shares: Array  # (lines, parts): the posterior probability of each part of the prior
    error: Array


def condition(
    prior: Prior, likelihood: Likelihood, cut: Array, integrand: Integrand, plan: Plan
) -> Conditionals:
    """The posterior of τ on each line, with a panel's edge at its `cut`."""
    count, rule = len(cut), gauss_rule(plan.accuracy.order)
    pieces, masses, errors = [], [], []
    for part in prior.parts:
        if isinstance(part, NormalComponent) and likelihood.conjugate:
            rows, log_mass = _conjugate(part, likelihood, cut, integrand, plan)
            pieces.append(rows)
            masses.append(log_mass)
            errors.append(np.zeros(count))
        elif isinstance(part, Component):
            panels = _integrate(part, likelihood, cut, integrand, plan)
            pieces.append(PanelRows(panels.owner, panels.left, panels.right, panels.weights))
            masses.append(panels.log_mass)
            errors.append(panels.error)
        else:
            place = np.full(count, part)
            pieces.append(
                PanelRows(np.arange(count), place, place, np.tile(rule.weights / 2, (count, 1)))
            )
            masses.append(likelihood.log(np.arange(count), place[:, None])[:, 0])
            errors.append(np.zeros(count))
    joint = np.column_stack(masses) + np.log(prior.weights)
    shares = np.exp(joint - joint.max(axis=1, keepdims=True))
    shares /= shares.sum(axis=1, keepdims=True)
    if len(pieces) > 1:
        for rows, share in zip(pieces, shares.T, strict=True):
            np.multiply(rows.weight, share[rows.owner, None], out=rows.weight)
    error = (shares * np.column_stack(errors)).sum(axis=1)
    return Conditionals(PanelRows.merged(pieces), logsumexp(joint, axis=1), shares, error)


def _conjugate(
    part: NormalComponent, likelihood: Likelihood, cut: Array, integrand: Integrand, plan: Plan
) -> tuple[PanelRows, Array]:
    """The plan's panels over each line's normal posterior, and its log evidence."""
    spread, rule = np.hypot(part.sd, likelihood.se), gauss_rule(plan.accuracy.order)
    mean = part.mean + (part.sd / spread) ** 2 * (likelihood.centre - part.mean)
    sd, reach = part.sd / spread * likelihood.se, plan.steps[-1]
    low, high = np.multiply.outer(integrand.rate_range, sd) + np.array([[-reach], [reach]])
    down, up = (np.arange(reach + 4, far + 4, 4) for far in (-low.min(), high.max()))
    steps = np.tile(np.r_[-down, plan.steps, up], (len(sd), 1))
    edges = np.column_stack([steps, (cut - mean) / sd])
    edges = np.sort(np.clip(edges, low[:, None], high[:, None]), axis=1)
    if integrand.resolution > 1:
        finer = np.linspace(edges[:, :-1], edges[:, 1:], integrand.resolution + 1, axis=2)
        edges = finer.reshape(len(sd), -1)
    line, k = np.nonzero(edges[:, 1:] > edges[:, :-1])
    left, right = edges[line, k], edges[line, k + 1]
    weight = np.square(rule.points(left, right))
    np.exp(np.multiply(weight, -0.5, out=weight), out=weight)
    weight *= rule.weights
    weight *= ((right - left) / np.bincount(line, (right - left) * weight.sum(1))[line])[:, None]
    rows = PanelRows(line, mean[line] + sd[line] * left, mean[line] + sd[line] * right, weight)
    return rows, normal_log_density(likelihood.centre, part.mean, spread)


def _integrate(
    part: Component, likelihood: Likelihood, cut: Array, integrand: Integrand, plan: Plan
) -> Panels:
    def log_posterior(line: Array, effect: Array) -> Array:
        return likelihood.log(line, effect) + part.log_density(effect)

    # Past both d and the prior's bulk, the posterior falls at least as fast as normal noise.
    difference, se, steps = likelihood.centre, likelihood.se, np.array(plan.steps)
    nearest = np.clip(difference, part.lower, part.upper)
    reach, (down, up) = (plan.steps[-1] + 0.5) * se, integrand.rate_range
    low = np.maximum(np.minimum(nearest, part.bulk[0]) - reach + down * se**2, part.lower)
    high = np.minimum(np.maximum(nearest, part.bulk[-1]) + reach + up * se**2, part.upper)
    if not likelihood.normal_tails:
        tilted = np.multiply(integrand.rate_range, 2 * part.spread**2)
        ends = np.clip(part.quantile([1e-9, 1 - 1e-9]) + tilted, part.lower, part.upper)
        low, high = np.minimum(low, ends[0]), np.maximum(high, ends[1])
        steps = np.concatenate([steps, [-100, -20, 20, 100]])
    around_d = difference[:, None] + se[:, None] * steps
    knots = np.broadcast_to(part.knots, (len(se), len(part.knots)))
    edges = np.column_stack([low, around_d, knots, cut, high])
    edges = np.sort(np.clip(edges, low[:, None], high[:, None]), axis=1)

    # Both factors are monotone between edges, so their ends bound a panel's mass.
    factors = [part.log_density(edges), likelihood.log(np.arange(len(se)), edges)]
    with np.errstate(divide="ignore", invalid="ignore"):
        most = least = np.log(np.diff(edges, axis=1))
        for factor in factors:
            most = most + np.maximum(factor[:, 1:], factor[:, :-1])
            least = least + np.minimum(factor[:, 1:], factor[:, :-1])
        wanted = np.isinf(factors[0][:, 1:]) & np.isinf(factors[0][:, :-1])
        for rate in (0.0, *integrand.rates):
            ends = rate * edges[:, 1:], rate * edges[:, :-1]
            floor = np.fmax.reduce(least + np.minimum(*ends), axis=1, keepdims=True)
            wanted |= ~(most + np.maximum(*ends) < floor + np.log(plan.accuracy.negligible))
    panels = integrate(log_posterior, edges, plan.accuracy, integrand.tilts, wanted)
    return panels.subdivided(log_posterior, integrand.resolution)
