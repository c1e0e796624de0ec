"""Effects that are N(τ, v) about one τ, where every likelihood is normal.

Given v, σ and one normal part of τ's prior, everything is jointly normal. So each posterior is a
mixture of normals, with one for each such node.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import logsumexp, ndtri

from patro_sim._engines.several.lattices import (
    Fit,
    Grade,
    lattice_error,
    over_noise,
    over_prior,
    pick,
)
from patro_sim._engines.several.learned import joined, with_lattice
from patro_sim._models.several.levels import Levels
from patro_sim._numerics.arrays import Array, normalised
from patro_sim._posteriors.base import Needs
from patro_sim._posteriors.tabulated import Tabulated, mixture_density
from patro_sim._priors.family import normal_log_density
from patro_sim._priors.prior import Part, Prior
from patro_sim._priors.smoothing import normals_for

_NEGLIGIBLE = 1e-9  # of a posterior, in one normal
_ROUGHLY = 0.05  # the error of a prior that only shows where the variance lies


@dataclass(frozen=True)
class Common:
    """What the levels say of their common mean μ = b + τ, and the controls of b.

    The likelihood is exp(log_scale)·N(μ; mean, variance)·N(b; baseline, baseline_variance). Arrays
    are by dataset and node.
    """

    log_scale: Array
    mean: Array
    variance: Array
    baseline: Array
    baseline_variance: Array

    @classmethod
    def of(cls, levels: Levels, variance: Array, sigma: Array) -> "Common":
        total = variance[:, None] + (levels.se[..., None] * sigma[:, None]) ** 2
        precision = (1 / total).sum(axis=1)
        mean = (levels.centre[..., None] / total).sum(axis=1) / precision
        squares = (levels.centre[..., None] - mean[:, None]) ** 2 / total
        log_scale = -0.5 * ((squares + np.log(total)).sum(axis=1) + np.log(precision))
        baseline = levels.baseline[:, None] + np.zeros(mean.shape)
        return cls(
            log_scale, mean, 1 / precision, baseline, (levels.baseline_se[:, None] * sigma) ** 2
        )

    def by_part(self, parts: Array) -> Array:
        """The log evidence by dataset, node and part of the prior."""
        weight, mean, variance = parts
        spread = np.sqrt((self.variance + self.baseline_variance)[..., None] + variance)
        log = normal_log_density((self.mean - self.baseline)[..., None], mean, spread)
        return self.log_scale[..., None] + np.log(weight) + log

    def evidence(self, parts: Array) -> Array:
        return logsumexp(self.by_part(parts), axis=2)


@dataclass(frozen=True)
class Shared:
    """The posterior of τ and b: a mixture of normals, whose arrays are by dataset and normal."""

    weight: Array
    node: Array  # of `Common`, that each is given
    mean: Array  # of τ
    variance: Array
    baseline: Array
    baseline_variance: Array
    covariance: Array
    by_node: Array  # the mass

    @classmethod
    def of(cls, common: Common, log_weight: Array, parts: Array) -> "Shared":
        logs = common.by_part(parts) + log_weight[..., None]
        mass, _ = normalised(logs.reshape(len(logs), -1))
        most = (mass > _NEGLIGIBLE).sum(axis=1).max()
        kept = np.sort(np.argpartition(-mass, most - 1, axis=1)[:, :most], axis=1)
        node, part = np.divmod(kept, parts.shape[1])
        _, before, variance = parts[:, part]
        mean, spread, baseline, own = (
            np.take_along_axis(values + np.zeros(logs.shape[:2]), node, axis=1)
            for values in (common.mean, common.variance, common.baseline, common.baseline_variance)
        )
        total = spread + own + variance
        surprise = (mean - baseline - before) / total
        weight = np.take_along_axis(mass, kept, axis=1)
        return cls(
            weight / weight.sum(axis=1, keepdims=True),
            node,
            before + variance * surprise,
            variance * (spread + own) / total,
            baseline + own * surprise,
            own * (spread + variance) / total,
            -variance * own / total,
            mass.reshape(logs.shape).sum(axis=2),
        )

    @cached_property
    def _slope(self) -> Array:
        """Of b on τ."""
        return self.covariance / np.where(self.variance > 0, self.variance, 1)

    def draw(self, uniform: Array) -> tuple[Array, Array, Array]:
        """The node, τ and b by dataset and draw, from the last three dimensions."""
        chosen = pick(self.weight, uniform[..., -1])

        def at(values: Array) -> Array:
            return np.take_along_axis(values, chosen, axis=1)

        deviation = np.sqrt(at(self.variance)) * ndtri(uniform[..., -2])
        rest = np.sqrt(np.maximum(at(self.baseline_variance - self._slope * self.covariance), 0))
        baseline = at(self.baseline) + at(self._slope) * deviation + rest * ndtri(uniform[..., -3])
        return at(self.node), at(self.mean) + deviation, baseline


def parts_for(levels: Levels, prior: Prior, grade: Grade) -> tuple[Array, Array, float]:
    """The prior as normals: roughly, and to the grade's tolerance with its error."""
    sigma = np.sqrt(np.median(levels.noise.variance)) if levels.noise else 1.0
    se = sigma * np.hypot(
        np.median(levels.se) / np.sqrt(levels.count), np.median(levels.baseline_se)
    )
    scale = 2.0 ** np.floor(np.log2(se))  # so that batches share the mixture
    return normals_for(prior, scale, _ROUGHLY)[0], *normals_for(prior, scale, grade.tolerance)


def fit_pooled(levels: Levels, prior: Prior, variance: Part, needs: Needs, grade: Grade) -> Fit:
    datasets, count = levels.centre.shape
    rough, parts, of_prior = parts_for(levels, prior, grade)
    sigmas, of_sigma = over_noise(levels, grade)

    def flat(values: Array) -> tuple[Array, Array]:
        """Variances by dataset, σ and node, with their σ, each as one row for a dataset."""
        sigma = np.broadcast_to(sigmas[..., None], values.shape)
        return values.reshape(datasets, -1), sigma.reshape(datasets, -1)

    def evidence(values: Array) -> Array:
        return Common.of(levels, *flat(values)).evidence(rough).reshape(values.shape)

    values, log_weight = over_prior(variance, evidence, sigmas.shape, grade)
    variances, sigma = flat(values)
    log_weight = (log_weight + of_sigma[..., None]).reshape(datasets, -1)
    shared = Shared.of(Common.of(levels, variances, sigma), log_weight, parts)
    by_node = shared.by_node.reshape(values.shape)
    error = lattice_error(by_node) + lattice_error(by_node.sum(axis=2)) + of_prior

    def given(node: Array) -> tuple[Array, Array]:
        """By dataset, effect and entry of `node`: the weight on its own data, and the variance."""
        own = (levels.se[..., None] * np.take_along_axis(sigma, node, axis=1)[:, None]) ** 2
        between = np.take_along_axis(variances, node, axis=1)[:, None]
        return between / (between + own), between * own / (between + own)

    own, rest = given(shared.node)
    mean = own * (levels.centre[..., None] - shared.baseline[:, None])
    mean += (1 - own) * shared.mean[:, None]
    rest += own**2 * shared.baseline_variance[:, None] + (1 - own) ** 2 * shared.variance[:, None]
    rest -= 2 * own * (1 - own) * shared.covariance[:, None]
    rows = datasets * count, -1
    weight = shared.weight.repeat(count, axis=0)
    normals = mean.reshape(rows), np.sqrt(rest).reshape(rows)
    posterior = Tabulated.of_normals(weight, *normals, needs)
    posterior.error[:] += error.repeat(count)
    if levels.learned:
        place = (shared.node // values.shape[2]).repeat(count, axis=0)  # of each normal's σ
        parts_of = (weight * (place == k) for k in range(sigmas.shape[1]))
        both = np.array([mixture_density(own, *normals, posterior.nodes) for own in parts_of])
        posterior = with_lattice(posterior, levels, np.log(sigmas), both, grade)

    def draw(uniform: Array) -> Array:
        node, common, baseline = shared.draw(uniform)
        own, rest = given(node)
        centre = own * (levels.centre[..., None] - baseline[:, None]) + (1 - own) * common[:, None]
        effects = centre.mT + np.sqrt(rest).mT * ndtri(uniform[..., :count])
        return joined(effects, levels, np.log(np.take_along_axis(sigma, node, axis=1)))

    return Fit(posterior, draw)
