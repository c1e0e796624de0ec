"""Variants whose effects are independent draws from the prior, and so share only the baseline.

With m_j(b) = ∫ ℓ_j(b + x)·prior(x) dx, the posterior of effect k is

    prior(x) · Σ_b weight(b) · ℓ_k(b + x) · Π_{j≠k} m_j(b)

One set of panels for each effect serves both integrals, so any prior is exact, point masses too.
"""

from dataclasses import replace

import numba
import numpy as np
from scipy.special import logsumexp

from patro_sim._engines.several.lattices import (
    Fit,
    Grade,
    lattice_error,
    log_step,
    over_noise,
    pick,
    zoom,
)
from patro_sim._engines.several.learned import joined, with_lattice
from patro_sim._models.several.levels import Levels
from patro_sim._numerics.arrays import TINY, Array, normalised
from patro_sim._posteriors.base import Needs
from patro_sim._posteriors.likelihood import Likelihood
from patro_sim._posteriors.parts import COARSE, LogCurves, normal_curves
from patro_sim._posteriors.tabulated import Tabulated
from patro_sim._priors.family import normal_log_density
from patro_sim._priors.prior import Prior
from patro_sim._priors.smoothing import normals_for

_REACH = 9.0  # of the controls' standard errors
_ROUGHLY = 0.05  # the error of a prior that only shows where the baseline lies
_GUIDE_DF = 4.0  # of the curve that places panels under a likelihood that is not normal
_PANEL_SPAN = 1.7  # the most that an effect's spread may be of its level's, at the usual panels
_MOST_PARTS = 32  # of a panel
_LADDER = np.geomspace(1, 300, 28)  # standard errors, at which a baseline's tail is probed
_DEEPER = 1.3
_MOST_BESIDE_NOISE = 24, 72  # values of σ, and baselines at each


def fit_independent(levels: Levels, prior: Prior, needs: Needs, grade: Grade) -> Fit:
    datasets, count = levels.centre.shape
    if levels.noise:
        scales, baselines = np.minimum(_MOST_BESIDE_NOISE, [grade.scales, grade.baselines])
        grade = replace(grade, scales=scales, baselines=baselines)
    sigma, log_weight = over_noise(levels, grade)
    rough = _Rough(levels, prior, sigma)
    baseline = rough.baselines(grade)
    shape = baseline.shape
    log_weight = log_weight[..., None] + (log_step(baseline) if shape[2] > 1 else 0)
    log_weight = np.broadcast_to(log_weight, shape).reshape(datasets, -1)
    sigma = np.broadcast_to(sigma[..., None], shape).reshape(datasets, -1)
    rough_evidence = rough.evidence(baseline).reshape(datasets, count, -1)
    baseline = baseline.reshape(datasets, -1)
    log_weight = log_weight + levels.log_of_baseline(baseline, sigma)

    guide, parts = _guide(levels, baseline, sigma, log_weight, rough_evidence)
    needs = replace(needs, resolution=max(needs.resolution, parts))
    first = Tabulated.of(Likelihood.of(guide).times(prior, needs, COARSE))
    nodes = first.nodes
    dataset = nodes.owner // count
    log_prior = np.log(nodes.weight + TINY) - guide.log(nodes.owner, nodes.effect)
    log_prior[nodes.weight == 0] = -np.inf
    given = np.empty((baseline.shape[1], *nodes.effect.shape))
    for node, (level, scale) in enumerate(zip(baseline.T, sigma.T, strict=True)):
        points = nodes.effect + level[dataset, None]
        given[node] = log_prior + levels.log_likelihood(nodes.owner, points, scale[dataset, None])
    evidence = _normalise(given, nodes.starts).reshape(-1, datasets, count)
    mass, _ = normalised(log_weight + evidence.sum(axis=2).T)

    by_node = mass.reshape(shape)
    error = lattice_error(by_node) + lattice_error(by_node.sum(axis=2))
    error += _ripple(levels, baseline.reshape(shape), sigma, mass) if shape[2] > 1 else 0
    weight = np.einsum("rh,hrp->rp", mass[dataset], given)
    posterior = first.reweighted(weight, first.error + error.repeat(count))
    shared = np.log(sigma) if levels.noise else baseline
    if levels.learned:
        within = shape[2] if levels.noise else 1  # nodes that have the same value of it
        both = (mass[dataset].T[..., None] * given).reshape(-1, within, *weight.shape).sum(axis=1)
        posterior = with_lattice(posterior, levels, shared[:, ::within], both, grade)

    def draw(uniform: Array) -> Array:
        node = pick(mass, uniform[..., -1])
        effects = _draw(given, nodes.effect, nodes.starts, node, uniform[..., :count])
        return joined(effects, levels, np.take_along_axis(shared, node, axis=1))

    return Fit(posterior, draw)


class _Rough:
    """Every likelihood as a normal and the prior as a few normals, to find the baseline with."""

    def __init__(self, levels: Levels, prior: Prior, sigma: Array) -> None:
        self.levels, self.sigma = levels, sigma
        self.se = levels.se[:, :, None] * sigma[:, None]
        scale = 2.0 ** np.floor(np.log2(np.median(self.se)))  # so that batches share the mixture
        self.parts = normals_for(prior, scale, _ROUGHLY)[0]

    def evidence(self, baseline: Array) -> Array:
        """log m by dataset, effect, σ and baseline."""
        distance = self.levels.centre[..., None, None] - baseline[:, None]
        se = self.se[..., None]
        logs = (
            np.log(weight) + normal_log_density(distance, mean, np.sqrt(variance + se**2))
            for weight, mean, variance in self.parts.T
        )
        total = next(logs)
        for log in logs:
            total = np.logaddexp(total, log)
        return total

    def baselines(self, grade: Grade) -> Array:
        """By dataset, σ and node."""
        levels, sigma = self.levels, self.sigma
        centre = levels.baseline[:, None] + np.zeros(sigma.shape)
        if not levels.baseline_se.any():
            return centre[..., None]
        se = levels.baseline_se[:, None] * sigma
        # Variants that agree with each other and not with the prior pull the baseline to them.
        pulled = levels.centre.mean(axis=1, keepdims=True) - self.parts[0] @ self.parts[1]
        below, above = self._reach(grade) if levels.log_baseline else (_REACH, _REACH)
        low = np.minimum(centre - below * se, pulled - _REACH * se)
        high = np.maximum(centre + above * se, pulled + _REACH * se)

        def log_density(nodes: Array) -> Array:
            scale = np.broadcast_to(sigma[..., None], nodes.shape).reshape(len(nodes), -1)
            own = levels.log_of_baseline(nodes.reshape(len(nodes), -1), scale)
            return own.reshape(nodes.shape) + self._of_variants(nodes)

        # Normal likelihoods only stand in for others, whose tails may be longer.
        return zoom(
            log_density, low, high, grade.baselines, grade.depth * (_DEEPER if levels.log else 1)
        )

    def _of_variants(self, nodes: Array) -> Array:
        """An outlier may be noise, unless the likelihoods are normal."""
        evidence = self.evidence(nodes)
        if self.levels.log:
            rows = np.arange(self.levels.centre.size)
            points = nodes[:, 0].repeat(self.levels.count, axis=0) + self.parts[0] @ self.parts[1]
            peak = self.levels.log(rows, self.levels.centre.reshape(-1, 1))
            as_noise = (self.levels.log(rows, points) - peak).reshape(evidence.shape)
            evidence = np.maximum(evidence, as_noise + evidence.max(axis=3, keepdims=True) - 1)
        return evidence.sum(axis=1)

    def _reach(self, grade: Grade) -> tuple[Array, ...]:
        """How many standard errors the controls' likelihood reaches on each side."""
        levels = self.levels
        steps = np.r_[-_LADDER[::-1], 0, _LADDER]
        logs = levels.log_of_baseline(
            levels.baseline[:, None] + np.outer(levels.baseline_se, steps)
        )
        counts = logs > logs.max(axis=1, keepdims=True) - grade.depth
        below, above = (np.where(counts, side * steps, 0).max(axis=1) for side in (-1, 1))
        return tuple(np.maximum(_DEEPER * end, _REACH)[:, None] for end in (below, above))


def _guide(
    levels: Levels, baseline: Array, sigma: Array, log_weight: Array, evidence: Array
) -> tuple[LogCurves, int]:
    """Roughly each effect's likelihood, and into how many parts to cut its panels."""
    others = (log_weight + evidence.sum(axis=1))[:, None] - evidence
    shares = np.exp(others - logsumexp(others, axis=2, keepdims=True))
    mean = np.vecdot(shares, baseline[:, None])
    variance = np.vecdot(shares, (baseline[:, None] - mean[..., None]) ** 2)
    own = levels.se * np.vecdot(shares, sigma[:, None])
    centre, se = (levels.centre - mean).ravel(), np.sqrt(own**2 + variance).ravel()
    parts = min(int(np.ceil(np.quantile(se / own.ravel(), 0.99) / _PANEL_SPAN)), _MOST_PARTS)
    if not (levels.log or levels.noise):
        return normal_curves(centre, se), parts

    def log(rows: Array, effect: Array) -> Array:
        z = (effect - centre[rows, None]) / se[rows, None]
        return -(_GUIDE_DF + 1) / 2 * np.log1p(z**2 / _GUIDE_DF)

    return LogCurves(log, centre, se), parts


def _ripple(levels: Levels, baseline: Array, sigma: Array, mass: Array) -> Array:
    """The relative size of the bumps in a sum of likelihoods that are one step apart."""
    step = np.gradient(baseline, axis=2).reshape(mass.shape)
    width = levels.se.min(axis=1, keepdims=True) * sigma
    return np.vecdot(mass, 2 * np.exp(-2 * (np.pi * width / step) ** 2))


@numba.njit(cache=True, error_model="numpy")
def _normalise(logs: Array, starts: Array) -> Array:
    """Turn each effect's logs at each node into shares, in place. Returns the logs of the sums."""
    evidence = np.empty((len(logs), len(starts) - 1))
    for node, row in np.ndindex(evidence.shape):
        own = logs[node, starts[row] : starts[row + 1]].ravel()
        top, total = max(own.max(), -1e300), TINY
        for k in range(len(own)):
            own[k] = np.exp(own[k] - top) if own[k] > top - 50 else 0.0
            total += own[k]
        own *= 1 / total
        evidence[node, row] = top + np.log(total)
    return evidence


@numba.njit(cache=True)
def _draw(shares: Array, effect: Array, starts: Array, node: Array, uniform: Array) -> Array:
    """Each effect from its own nodes, given that of the baseline."""
    drawn = np.empty(uniform.shape)
    count = uniform.shape[2]
    for dataset, draw, k in np.ndindex(uniform.shape):
        rows = slice(starts[dataset * count + k], starts[dataset * count + k + 1])
        own, left = shares[node[dataset, draw], rows].ravel(), uniform[dataset, draw, k]
        chosen = 0
        for place in range(len(own)):
            chosen = place if own[place] > 0 else chosen
            left -= own[place]
            if left < 0:
                break
        drawn[dataset, draw, k] = effect[rows].ravel()[chosen]
    return drawn
