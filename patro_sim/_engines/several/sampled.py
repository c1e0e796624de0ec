"""Effects that are N(τ, v) about one τ, where the likelihoods are not normal.

At each v, Laplace's method makes the levels' joint likelihood normal in their common mean. τ, v and
the baseline are drawn from the posterior that follows, by quasi-Monte Carlo, and weighed by the
true likelihood. Given a draw, each level is integrated by quadrature. So only three numbers are
sampled, however many the effects.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from patro_sim._engines.several.lattices import (
    EXTRA_DIMENSIONS,
    Fit,
    Grade,
    lattice_error,
    over_prior,
    pick,
)
from patro_sim._engines.several.learned import joined, with_draws
from patro_sim._engines.several.pooled import Common, Shared, parts_for
from patro_sim._models.several.levels import Levels
from patro_sim._numerics.arrays import TINY, Array, normalised
from patro_sim._numerics.binning import as_normals
from patro_sim._numerics.laplace import Gaussians, laplace
from patro_sim._numerics.sobol import shifted_sobol
from patro_sim._posteriors.base import Needs
from patro_sim._posteriors.tabulated import Tabulated
from patro_sim._priors.family import normal_log_density
from patro_sim._priors.prior import Part, Prior

# The proposal is a mixture of these multiples of Laplace's sd, so that weights stay bounded.
_WIDTHS, _SHARES = np.array([1.1, 3.0]), np.array([0.85, 0.15])
_NEWTON_STEPS = 4
_REPLICATES = 4  # independent sets of draws, whose spread gives the error
_MOST_POINTS = 2**23  # in one array
_FEWEST_DRAWS = 256
_STRETCH = 2.0  # nodes are evenly spaced out to about this many sd, and geometrically past it
_REACH = 6.0  # sd of a normal
_LADDER = np.geomspace(4, 1000, 25)  # standard errors, at which a likelihood's tail is probed
_DEPTH = 12.0  # the fall in its log, past which it no longer counts
_FARTHEST = 60.0  # posterior sd, past which points share a bin


@dataclass(frozen=True)
class _Integrals:
    """∫ ℓ(a)·N(a; μ, v) da for every level. μ and v are by dataset and node."""

    levels: Levels
    points: int

    @cached_property
    def _extent(self) -> Array:
        """By dataset and level: where its likelihood ends, below and above."""
        levels = self.levels
        steps = np.r_[-_LADDER[::-1], 0, _LADDER]
        points = levels.centre[..., None] + levels.se[..., None] * steps
        logs = self._log(np.arange(len(points)), points)
        counts = logs > logs.max(axis=2, keepdims=True) - _DEPTH
        ends = [np.where(counts, side * steps, 0).max(axis=2) * side for side in (-1, 1)]
        return levels.centre + levels.se * np.array(ends) * _LADDER[1] / _LADDER[0]

    def _log(self, datasets: Array, points: Array) -> Array:
        count = self.levels.count
        rows = (datasets[:, None] * count + np.arange(count)).ravel()
        logs = self.levels.log_likelihood(rows, points.reshape(len(rows), -1))
        return logs.reshape(points.shape)

    def _place(self, datasets: Array, mean: Array, sd: Array) -> tuple[Array, Array, Array, Array]:
        """The centre, width and ends of each integrand, which has two modes at most.

        One is near the level's own estimate. Where its likelihood has long tails, one is near μ.
        """
        own, se = self.levels.centre[datasets, :, None], self.levels.se[datasets, :, None]
        share = sd**2 / (sd**2 + se**2)
        centre, width = mean + share * (own - mean), se * np.sqrt(share)
        probes = np.stack(np.broadcast_arrays(mean - sd, mean, mean + sd, centre), axis=-1)
        before, here, after, at_centre = np.moveaxis(self._log(datasets, probes), -1, 0)
        curvature = 1 + np.maximum(2 * here - before - after, 0)
        other = mean + sd * (after - before) / (2 * curvature)
        other_width = sd / np.sqrt(curvature)

        def log_mass(log: Array, place: Array, width: Array) -> Array:
            return log - ((place - mean) / sd) ** 2 / 2 + np.log(width)

        lead = log_mass(self._log(datasets, other), other, other_width)
        lead -= log_mass(at_centre, centre, width)

        low, high = self._extent[:, datasets, :, None]
        low = np.minimum(np.maximum(low, mean - _REACH * sd), centre - _REACH * width)
        high = np.maximum(np.minimum(high, mean + _REACH * sd), centre + _REACH * width)
        ends = other - _REACH * other_width, other + _REACH * other_width
        both = (lead > -_DEPTH) & (np.abs(other - centre) > width)
        low, high = (
            np.where(both, np.minimum(low, ends[0]), low),
            np.where(both, np.maximum(high, ends[1]), high),
        )
        alone = ((sd < se) | (lead > _DEPTH)) & np.isfinite(lead)
        pairs = zip((other, other_width, *ends), (centre, width, low, high), strict=True)
        return tuple(np.where(alone, *pair) for pair in pairs)  # type: ignore[return-value]

    def __call__(
        self, datasets: Array, mean: Array, variance: Array, offset: Array | float = 0.5
    ) -> tuple[Array, Array, Array]:
        """The log integrals by dataset, level and node; and their points with their shares.

        With a uniform `offset` of the points, the trapezoid rule is unbiased.
        """
        mean, sd = mean[:, None], np.sqrt(variance)[:, None]
        centre, width, *ends = self._place(datasets, mean, sd)
        first, last = (np.arcsinh((end - centre) / (_STRETCH * width)) for end in ends)
        step = (last - first) / self.points
        growth = np.exp(
            (first + step * offset)[..., None] + step[..., None] * np.arange(self.points)
        )
        half = (_STRETCH / 2 * width)[..., None]
        points = centre[..., None] + half * (growth - 1 / growth)
        logs = self._log(datasets, points) - ((points - mean[..., None]) / sd[..., None]) ** 2 / 2
        top = np.maximum(logs.max(axis=3, keepdims=True), -1e300)
        terms = np.exp(logs - top) * (growth + 1 / growth)
        total = terms.sum(axis=3, keepdims=True) + TINY
        return (top + np.log(total * half))[..., 0] + np.log(step / sd), points, terms / total

    def common(self, variance: Array) -> Common:
        """Laplace's approximation in μ, at each variance."""
        start = Common.of(self.levels, variance, np.ones(1)[None])
        dataset = np.arange(len(variance)).repeat(variance.shape[1])

        def log_density(which: Array, points: Array) -> Array:
            return self(dataset[which], points[0], variance.reshape(-1, 1)[which])[0].sum(axis=1)

        guess = Gaussians(start.mean.reshape(-1, 1), np.sqrt(start.variance).reshape(-1, 1, 1))
        fit, height = laplace(log_density, guess, _NEWTON_STEPS)
        mean, sd, height = (x.reshape(variance.shape) for x in (fit.centre, abs(fit.root), height))
        return replace(start, log_scale=height + np.log(sd), mean=mean, variance=sd**2)


def fit_sampled(
    levels: Levels,
    prior: Prior,
    variance: Part,
    needs: Needs,
    grade: Grade,
    rng: np.random.Generator,
) -> Fit:
    datasets, count = levels.centre.shape
    rough, parts, of_prior = parts_for(levels, prior, grade)
    integrals = _Integrals(levels, grade.points)
    variances, log_weight = over_prior(
        variance, lambda v: integrals.common(v).evidence(rough), (datasets,), grade, grade.scales
    )
    common = integrals.common(variances)
    proposal = _widened(common)
    log_weight = np.hstack([log_weight + np.log(share) for share in _SHARES])
    shared = Shared.of(proposal, log_weight, parts)

    affordable = 2 ** int(np.log2(_MOST_POINTS / (count * grade.points)))
    draws = min(grade.draws, max(affordable, _FEWEST_DRAWS))
    shape = datasets * _REPLICATES, draws // _REPLICATES, EXTRA_DIMENSIONS + 1
    uniform = shifted_sobol(rng, *shape).reshape(datasets, draws, -1)[..., ::-1]
    node, mean, baseline = shared.draw(uniform)
    node %= variances.shape[1]
    drawn = np.take_along_axis(variances, node, axis=1)
    offset = uniform[:, None, :, 0]
    evidence, points, shares = integrals(np.arange(datasets), mean + baseline, drawn, offset)
    log_ratio = evidence.sum(axis=1) + levels.log_of_baseline(baseline)
    weight, _ = normalised(log_ratio - _log_proposal(common, node, mean + baseline, baseline))

    points -= baseline[:, None, :, None]
    mass = shares * weight[:, None, :, None]
    posterior = _smoothed(points, mass, needs, grade)
    by_node = shared.by_node.reshape(datasets, len(_WIDTHS), -1).sum(axis=1)
    posterior.error[:] += (lattice_error(by_node) + of_prior).repeat(count)
    if levels.learned:
        posterior = with_draws(posterior, levels, baseline, points, mass, grade)

    def draw(uniform: Array) -> Array:
        chosen = pick(weight, uniform[..., -1])[:, None]
        at = np.arange(datasets)[:, None, None], np.arange(count)[:, None], chosen
        passed = shares[at].cumsum(axis=3) < uniform[..., :count].mT[..., None]
        effects = points[*at, np.minimum(passed.sum(axis=3), grade.points - 1)].mT
        return joined(effects, levels, np.take_along_axis(baseline, chosen[:, 0], axis=1))

    return Fit(posterior, draw)


def _widened(common: Common) -> Common:
    """Each node once for each of the `_WIDTHS`."""
    ones = np.ones(common.mean.shape)
    tiled = {name: np.tile(ones * x, len(_WIDTHS)) for name, x in vars(common).items()}
    for name in "variance", "baseline_variance":
        tiled[name] *= _WIDTHS.repeat(ones.shape[1]) ** 2
    return Common(**tiled)


def _log_proposal(common: Common, node: Array, mean: Array, baseline: Array) -> Array:
    """The likelihood that the draws were made under. The priors are the true ones, and cancel."""
    at = Common(
        *(
            np.take_along_axis(x + np.zeros(common.mean.shape), node, axis=1)[..., None]
            for x in vars(common).values()
        )
    )
    logs = at.log_scale + normal_log_density(
        mean[..., None], at.mean, _WIDTHS * np.sqrt(at.variance)
    )
    if at.baseline_variance.any():
        sd = _WIDTHS * np.sqrt(at.baseline_variance)
        logs += normal_log_density(baseline[..., None], at.baseline, sd)
    return logsumexp(logs + np.log(_SHARES), axis=2)


def _smoothed(points: Array, mass: Array, needs: Needs, grade: Grade) -> Tabulated:
    """From points and their mass by dataset, effect, draw and point."""
    datasets, count, *_ = points.shape
    mass = mass.reshape(datasets * count, -1)
    flat = points.reshape(mass.shape)
    mean = np.vecdot(mass, flat)[:, None]
    sd = np.sqrt(np.vecdot(mass, (flat - mean) ** 2))[:, None]
    scores = np.clip((flat - mean) / sd, -_FARTHEST, _FARTHEST)
    place = _STRETCH * np.arcsinh(scores / _STRETCH) / grade.bin_width
    posterior = Tabulated.of_normals(*as_normals(flat, mass, place), needs)
    # Each replicate's part of the mean's error, by the delta method.
    by_replicate = (mass * scores).reshape(len(mass), _REPLICATES, -1).sum(axis=2)
    noise = (by_replicate**2).sum(axis=1) * _REPLICATES / (_REPLICATES - 1) + TINY
    return replace(posterior, error=posterior.error**2 + noise, noise=noise)
