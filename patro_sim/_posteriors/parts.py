"""One continuous part of a prior times a batch of likelihood curves, on Gauss panels."""

from dataclasses import dataclass

import numpy as np

from patro_sim._numerics.arrays import Array, Nodes
from patro_sim._numerics.gauss import gauss_rule
from patro_sim._numerics.panels import Accuracy, LogDensity, integrate
from patro_sim._posteriors.base import Needs
from patro_sim._priors.component import Component
from patro_sim._priors.family import normal_log_density
from patro_sim._priors.normal import NormalComponent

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
PRECISE = Plan(Accuracy(order=16, tolerance=1e-9, negligible=1e-16), steps=(-9, -6, -3, 0, 3, 6, 9))
COARSE = Plan(Accuracy(order=10, tolerance=4e-4, negligible=1e-9), steps=(-6.5, -2.6, 0, 2.6, 6.5))
ROUGH = Plan(Accuracy(order=6, tolerance=1e-2, negligible=1e-7), steps=(-5.2, -2, 0, 2, 5.2))


@dataclass(frozen=True)
class LogCurves:
    """Log likelihoods of the effect, with roughly where each lies. Arrays are by curve."""

    log: LogDensity
    centre: Array
    se: Array
    normal_tails: bool = False
    conjugate: bool = False  # each is N(centre, se²), so that a normal part needs no search


@dataclass(frozen=True)
class PanelRows:
    """Panels of several posteriors."""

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


def atom_nodes(places: Array, weight: Array, width: int) -> Nodes:
    """Point masses in rows of this width, the last of which is filled up with no weight."""
    spare = -len(places) % width
    weight = np.pad(weight, ((0, 0), (0, spare)))
    effect = np.tile(np.pad(places, (0, spare), "edge"), len(weight))
    owner = np.arange(len(weight)).repeat(weight.shape[1] // width)
    return Nodes(effect.reshape(-1, width), weight.reshape(-1, width), owner)


@dataclass(frozen=True)
class Update:
    """The posterior of the effect under one part of the prior, for each curve."""

    rows: PanelRows
    log_evidence: Array  # log ∫ likelihood × part
    error: Array


def update(part: Component, curves: LogCurves, cut: Array, needs: Needs, plan: Plan) -> Update:
    """Panels are halved until each posterior is resolved, and one ends at each curve's `cut`."""
    if isinstance(part, NormalComponent) and curves.conjugate:
        spread = np.hypot(part.sd, curves.se)
        mean = part.mean + (part.sd / spread) ** 2 * (curves.centre - part.mean)
        rows = normal_panels(mean, part.sd / spread * curves.se, cut, needs, plan)
        log_evidence = normal_log_density(curves.centre, part.mean, spread)
        return Update(rows, log_evidence, error=np.zeros(len(cut)))

    def log_posterior(curve: Array, effect: Array) -> Array:
        return curves.log(curve, effect) + part.log_density(effect)

    edges = _first_edges(part, curves, cut, needs, plan)
    wanted = _may_hold_mass(part, curves, edges, needs.rates, plan.accuracy.negligible)
    panels = integrate(log_posterior, edges, plan.accuracy, needs.tilts, wanted)
    panels = panels.subdivided(log_posterior, needs.resolution)
    rows = PanelRows(panels.owner, panels.left, panels.right, panels.weights)
    return Update(rows, panels.log_mass, panels.error)


def normal_panels(mean: Array, sd: Array, cut: Array, needs: Needs, plan: Plan) -> PanelRows:
    """The plan's panels over each of many normal distributions. Edges are worked out in sd."""
    rule = gauss_rule(plan.accuracy.order)
    reach = plan.steps[-1]
    down, up = needs.rate_range
    # exp(rate·τ) times a normal density is the same shape, moved by rate·sd of its sds.
    low = down * sd - reach
    high = up * sd + reach
    below = np.arange(reach, -low.min(), _TILTED_STEP) + _TILTED_STEP
    above = np.arange(reach, high.max(), _TILTED_STEP) + _TILTED_STEP
    steps = np.tile(np.concatenate([-below, plan.steps, above]), (len(sd), 1))
    edges = np.column_stack([steps, (cut - mean) / sd])
    edges = np.sort(np.clip(edges, low[:, None], high[:, None]), axis=1)
    if needs.resolution > 1:
        finer = np.linspace(edges[:, :-1], edges[:, 1:], needs.resolution + 1, axis=2)
        edges = finer.reshape(len(sd), -1)
    owner, k = np.nonzero(edges[:, 1:] > edges[:, :-1])
    left = edges[owner, k]
    right = edges[owner, k + 1]
    weight = np.exp(-0.5 * rule.points(left, right) ** 2)
    total = np.bincount(owner, (right - left) * (weight @ rule.weights))
    weight *= rule.weights
    weight *= ((right - left) / total[owner])[:, None]
    return PanelRows(owner, mean[owner] + sd[owner] * left, mean[owner] + sd[owner] * right, weight)


def _first_edges(part: Component, curves: LogCurves, cut: Array, needs: Needs, plan: Plan) -> Array:
    """Ascending for each curve: the plan's steps, the prior's knots, the cut, and two ends."""
    centre, se = curves.centre, curves.se
    down, up = needs.rate_range
    # Past both the centre and the prior's bulk, the posterior falls at least as fast as normal
    # noise. A factor exp(rate·τ) moves that by rate·se².
    nearest = np.clip(centre, part.lower, part.upper)
    reach = (plan.steps[-1] + 0.5) * se
    low = np.minimum(nearest, part.bulk[0]) - reach + down * se**2
    high = np.maximum(nearest, part.bulk[-1]) + reach + up * se**2
    steps = np.array(plan.steps)
    if not curves.normal_tails:  # then only the prior confines the posterior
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
    part: Component, curves: LogCurves, edges: Array, rates: tuple[float, ...], share: float
) -> Array:
    """Which panels may hold this share of the posterior, or of it times any exp(rate·τ).

    Both factors are monotone between edges, so their ends bound a panel's mass.
    """
    log_prior = part.log_density(edges)
    with np.errstate(divide="ignore", invalid="ignore"):
        most = least = np.log(np.diff(edges, axis=1))
        for factor in log_prior, curves.log(np.arange(len(edges)), edges):
            most = most + np.maximum(factor[:, 1:], factor[:, :-1])
            least = least + np.minimum(factor[:, 1:], factor[:, :-1])
        wanted = np.isinf(log_prior[:, 1:]) & np.isinf(log_prior[:, :-1])  # the ends say nothing
        for rate in (0.0, *rates):
            ends = rate * edges[:, 1:], rate * edges[:, :-1]
            floor = np.fmax.reduce(least + np.minimum(*ends), axis=1, keepdims=True)
            wanted |= ~(most + np.maximum(*ends) < floor + np.log(share))
    return wanted


def normal_curves(estimate: Array, se: Array) -> LogCurves:
    """The likelihood curves of estimates that are N(effect, se²)."""

    def log(curve: Array, effect: Array) -> Array:
        return normal_log_density(effect, estimate[curve, None], se[curve, None])

    return LogCurves(log, estimate, se, normal_tails=True, conjugate=True)
