"""Quadrature over the effect, for given treated variances."""

from dataclasses import dataclass, fields

import numpy as np
from scipy.special import logsumexp

from patro_sim._engines.base import Integrand
from patro_sim._experiments.normal import Experiment
from patro_sim._numerics.arrays import Array
from patro_sim._numerics.gauss import gauss_rule
from patro_sim._numerics.panels import Accuracy, Panels, integrate
from patro_sim._priors.component import Component


@dataclass(frozen=True)
class Plan:
    """An accuracy, with the first edges to try around d, in standard errors."""

    accuracy: Accuracy
    steps: tuple[float, ...]


PRECISE = Plan(Accuracy(16, 1e-9, 1e-16), (-9, -6, -3, 0, 3, 6, 9))
THRIFTY = Plan(Accuracy(10, 4e-4, 1e-9), (-6.5, -2.6, 0, 2.6, 6.5))


@dataclass(frozen=True)
class Rows:
    """Panels of several posteriors ("lines"). A point mass is a panel of no width."""

    line: Array
    left: Array
    right: Array
    weight: Array  # (panels, points); sums to 1 over a line

    def __getitem__(self, index: Array) -> "Rows":
        return Rows(self.line[index], self.left[index], self.right[index], self.weight[index])

    @staticmethod
    def merged(pieces: list["Rows"]) -> "Rows":
        if len(pieces) == 1:
            return pieces[0]
        rows = Rows(*(np.concatenate([getattr(p, f.name) for p in pieces]) for f in fields(Rows)))
        return rows[np.argsort(rows.line, kind="stable")]


@dataclass(frozen=True)
class Conditionals:
    rows: Rows
    log_evidence: Array  # log p(d | σ1²) for each line
    shares: Array  # (lines, parts): the posterior probability of each part of the prior
    error: Array


def condition(
    experiment: Experiment, integrand: Integrand, plan: Plan, difference: Array, variance: Array
) -> Conditionals:
    """The posterior of τ for each pair of d and σ1²."""
    count, rule = len(difference), gauss_rule(plan.accuracy.order)
    pieces, masses, errors = [], [], []
    for part in experiment.prior.parts:
        if isinstance(part, Component):
            panels = _integrate(experiment, part, integrand, plan, difference, variance)
            pieces.append(Rows(panels.line, panels.left, panels.right, panels.weights))
            masses.append(panels.log_mass)
            errors.append(panels.error)
        else:
            place = np.full(count, part)
            pieces.append(
                Rows(np.arange(count), place, place, np.tile(rule.weights / 2, (count, 1)))
            )
            masses.append(experiment.log_likelihood(difference, place[:, None], variance)[:, 0])
            errors.append(np.zeros(count))
    joint = np.column_stack(masses) + np.log(experiment.prior.weights)
    shares = np.exp(joint - joint.max(axis=1, keepdims=True))
    shares /= shares.sum(axis=1, keepdims=True)
    if len(pieces) > 1:
        for rows, share in zip(pieces, shares.T, strict=True):
            np.multiply(rows.weight, share[rows.line, None], out=rows.weight)
    error = (shares * np.column_stack(errors)).sum(axis=1)
    return Conditionals(Rows.merged(pieces), logsumexp(joint, axis=1), shares, error)


def _integrate(
    experiment: Experiment,
    part: Component,
    integrand: Integrand,
    plan: Plan,
    difference: Array,
    variance: Array,
) -> Panels:
    def log_posterior(line: Array, effect: Array) -> Array:
        likelihood = experiment.log_likelihood(difference[line], effect, variance[line])
        return likelihood + part.log_density(effect)

    # Beyond both d and the prior's bulk, the posterior falls at least as fast as the noise.
    se = experiment.se_at(variance)
    nearest = np.clip(difference, part.lower, part.upper)
    reach, (down, up) = (plan.steps[-1] + 0.5) * se, integrand.rate_range
    low = np.maximum(np.minimum(nearest, part.bulk[0]) - reach + down * se**2, part.lower)
    high = np.minimum(np.maximum(nearest, part.bulk[-1]) + reach + up * se**2, part.upper)
    around_d = difference[:, None] + se[:, None] * np.array(plan.steps)
    knots = np.broadcast_to(part.knots, (len(se), len(part.knots)))
    edges = np.column_stack([low, around_d, knots, integrand.cut(np.sqrt(variance)), high])
    edges = np.sort(np.clip(edges, low[:, None], high[:, None]), axis=1)

    # Both factors are monotone between edges, so their ends bound a panel's mass.
    factors = [part.log_density(edges), experiment.log_likelihood(difference, edges, variance)]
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
