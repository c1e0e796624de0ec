"""The block integrated out exactly, where each site's likelihood has a normal shape.

With W the sites' precisions, u has the posterior precision H = P + Gᵀ·W·G, and

    log ∫ p(u)·Π site(η) du = log p(û) + Σ log site(η̂) − log det(H)/2 + a constant

at the mode û. That is a quadratic in the effect. With normal outcomes W is the same for all
datasets, which then share H's factor too.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from patro_sim._engines.batched.block.prior import BlockPrior, Design, Normal
from patro_sim._numerics import envelope
from patro_sim._numerics.arrays import Array
from patro_sim._numerics.envelope import Envelope, kernel
from patro_sim._posteriors.curves import VaguePrior

_SAME = 1e-8  # a relative difference between precisions that is only rounding


class Sites(NamedTuple):
    """log site(η) = slope·(η − anchor) − precision·(η − anchor)²/2. Each is by row and site."""

    anchor: Array
    slope: Array
    precision: Array

    def take(self, rows: Array | slice) -> "Sites":
        return Sites(*(each[rows] for each in self))

    def put(self, rows: Array, others: "Sites") -> None:
        for whole, part in zip(self, others, strict=True):
            whole[rows] = part

    def about(self, anchor: Array) -> "Sites":
        """The same, but for a constant factor."""
        return Sites(anchor, self.slope - self.precision * (anchor - self.anchor), self.precision)


class Solved(NamedTuple):
    """By row. All is given the effect, and NaN where the prior could not be found."""

    effect: Array
    log: Array  # of the integral
    slope: Array  # of that log, in the effect
    curvature: Array  # minus its second derivative
    log_prior: Array  # at the mode, less at the prior's own
    mean: Array  # of each site's predictor, if asked for
    sd: Array
    covariance: Array  # of the predictors, by row, paired site and site

    def take(self, rows: Array) -> "Solved":
        return Solved(*(each[rows] for each in self))

    def updated(self, rows: Array, new: "Solved") -> "Solved":
        """With those rows overwritten."""
        if len(rows) == len(self.effect):
            return new
        for whole, part in zip(self, new, strict=True):
            whole[rows] = part
        return self

    def at(self, effects: Array) -> Array:
        """The log integral at a row of other effects."""
        step = effects - self.effect[:, None]
        return self.log[:, None] + step * (self.slope[:, None] - step * self.curvature[:, None] / 2)


@dataclass(frozen=True)
class Asked:
    """What to find, beyond the integral at the given effects."""

    under: VaguePrior | None = None  # moves each effect to its mode under this prior
    marginals: bool = False
    paired: Array | None = None  # by row, the sites whose covariances with the rest are wanted


def solve(
    prior: BlockPrior, scales: Array, effect: Array, sites: Sites, which: Array, asked: Asked
) -> Solved:
    """Each row has its own scales and effect, and takes the row `which` of the sites."""
    count = len(scales)
    size = len(prior.sites)
    paired = np.empty((count, 0), dtype=int) if asked.paired is None else asked.paired
    marginals = np.full((2, count, size if asked.marginals else 0), np.nan)
    by_site = *marginals, np.zeros((*paired.shape, size))
    solved = Solved(np.array(effect, dtype=float), *np.full((4, count), np.nan), *by_site)
    vague = (float(asked.under.mean), asked.under.sd**-2.0) if asked.under else (0.0, np.inf)

    # Rows with the same prior come together, and among them those with the same noise.
    order = np.lexsort([np.zeros(count), *scales.T, *scales[:, prior.columns].T])
    changes = np.diff(scales[order][:, prior.columns], axis=0).any(axis=1)
    edges = np.r_[0, np.flatnonzero(changes) + 1, count]
    normals = prior.at(scales[order[edges[:-1]]])
    for start, stop, normal in zip(edges, edges[1:], normals, strict=False):
        if normal:
            rows = order[start:stop]
            _solve(normal, prior.design, prior.envelope, sites, which, rows, *vague, paired, solved)
    return solved


@kernel
def _solve(
    normal: Normal,
    design: Design,
    shape: Envelope,
    sites: Sites,
    which: Array,
    rows: Array,
    vague_mean: float,
    vague_precision: float,
    paired: Array,
    solved: Solved,
) -> None:
    """Fill in the `rows` of `solved`, which share one prior."""
    factor, covariance = np.empty_like(normal.precision), np.empty_like(normal.precision)
    mode, tie = np.empty(len(shape.first)), np.empty(len(shape.first))
    mean, pull, sd = np.empty((3, len(normal.offset)))
    factored = sites.precision[0]
    log_determinant = curvature = np.nan
    for row in rows:
        anchor, slope = sites.anchor[which[row]], sites.slope[which[row]]
        precision = sites.precision[which[row]]
        if row == rows[0] or not _same(precision, factored):
            factored = precision
            _posterior_precision(normal.precision, design, shape, precision, factor)
            log_determinant = envelope.factorise(factor, shape)
            for i in range(len(pull)):
                pull[i] = precision[i] * normal.loading[i]
            _to_block(design, pull, tie)
            envelope.solve_lower(factor, shape, tie)
            curvature = max(_dot(pull, normal.loading) - _dot(tie, tie), 0.0)
            if solved.sd.shape[1]:
                envelope.invert(factor, shape, covariance)
                _sds(covariance, design, shape, sd)

        effect = solved.effect[row]
        for i in range(len(pull)):
            mean[i] = normal.offset[i] + effect * normal.loading[i]
            pull[i] = slope[i] - precision[i] * (mean[i] - anchor[i])
        _to_block(design, pull, mode)
        envelope.solve_lower(factor, shape, mode)
        rise = _dot(pull, normal.loading) - _dot(tie, mode)
        if vague_precision < np.inf:
            step = (rise - vague_precision * (effect - vague_mean)) / (curvature + vague_precision)
            envelope.add_multiple(mode, 0, -step, tie, 0, len(mode))
            envelope.add_multiple(mean, 0, step, normal.loading, 0, len(mean))
            solved.effect[row] += step
            rise -= step * curvature
        envelope.solve_upper(factor, shape, mode)
        _add_to_sites(design, mode, mean)

        log_prior = -envelope.quadratic_form(normal.precision, shape, mode) / 2
        total = 0.0
        for i in range(len(mean)):
            away = mean[i] - anchor[i]
            total += away * (slope[i] - precision[i] * away / 2)
        solved.log[row] = normal.log_constant + log_prior + total - log_determinant
        solved.slope[row], solved.curvature[row], solved.log_prior[row] = rise, curvature, log_prior
        if solved.sd.shape[1]:
            for i in range(len(mean)):
                solved.mean[row, i], solved.sd[row, i] = mean[i], sd[i]
        for k in range(paired.shape[1]):
            _covariances(factor, design, shape, paired[row, k], mode, solved.covariance[row, k])


@kernel
def _dot(left: Array, right: Array) -> float:
    return envelope.dot(left, 0, right, 0, len(left))


@kernel
def _same(left: Array, right: Array) -> bool:
    differing = 0
    for i in range(len(left)):
        differing += not abs(left[i] - right[i]) <= _SAME * right[i]
    return not differing


@kernel
def _to_block(design: Design, by_site: Array, result: Array) -> None:
    """Gᵀ·v."""
    result[:] = 0
    for i in range(len(by_site)):
        for a in range(design.starts[i], design.starts[i + 1]):
            result[design.columns[a]] += design.values[a] * by_site[i]


@kernel
def _add_to_sites(design: Design, vector: Array, total: Array) -> None:
    """Add G·u."""
    for i in range(len(total)):
        own = total[i]
        for a in range(design.starts[i], design.starts[i + 1]):
            own += design.values[a] * vector[design.columns[a]]
        total[i] = own


@kernel
def _posterior_precision(
    prior: Array, design: Design, shape: Envelope, precision: Array, result: Array
) -> None:
    """P + Gᵀ·W·G."""
    starts, columns, values = design
    for k in range(len(prior)):
        result[k] = prior[k]
    for i in range(len(precision)):
        for a in range(starts[i], starts[i + 1]):
            row = np.uint64(shape.starts[columns[a]] - shape.first[columns[a]])
            weight = precision[i] * values[a]
            result[row + columns[a]] += weight * values[a]
            for b in range(starts[i], a):
                result[row + columns[b]] += weight * values[b]


@kernel
def _sds(covariance: Array, design: Design, shape: Envelope, result: Array) -> None:
    """The roots of the diagonal of G·Σ·Gᵀ."""
    starts, columns, values = design
    for i in range(len(result)):
        variance = 0.0
        for a in range(starts[i], starts[i + 1]):
            row = np.uint64(shape.starts[columns[a]] - shape.first[columns[a]])
            beside = 0.0
            for b in range(starts[i], a):
                beside += covariance[row + columns[b]] * values[b]
            variance += values[a] * (2 * beside + covariance[row + columns[a]] * values[a])
        result[i] = np.sqrt(max(variance, 0.0))


@kernel
def _covariances(
    factor: Array, design: Design, shape: Envelope, site: int, work: Array, result: Array
) -> None:
    """Of one site's predictor with the others'. That with itself is left as 0."""
    work[:] = 0
    for a in range(design.starts[site], design.starts[site + 1]):
        work[design.columns[a]] = design.values[a]
    envelope.solve_lower(factor, shape, work)
    envelope.solve_upper(factor, shape, work)
    _add_to_sites(design, work, result)
    result[site] = 0
