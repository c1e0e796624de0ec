"""A block's normal prior at any point of the scales, in coordinates that make it sparse.

With u = B(scales)·(z − its prior mean), the linear predictors are

    η = offset + τ·loading + G·u,    u ~ N(0, P⁻¹)

where G is constant and sparse. The coordinates u are levels as the outcomes see them: a week's
trend rather than the steps that add up to it. So a centred model and its non-centred twin have the
same P, which is diagonal for independent levels, banded for a random walk, and full for most
Gaussian processes. None of this depends on the data, so all datasets share it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from math import log, pi, prod
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from patro_sim._engines.batched.block.linear import LinearParts, Matrices
from patro_sim._numerics.arrays import Array
from patro_sim._numerics.envelope import Envelope, narrow_order

_ZERO = 1e-9  # an entry of G, or a pivot, relative to the largest beside it
_UNTIED = 1e-12  # a partial correlation that is only rounding
_SMALLEST = 1e-100  # scale of a latent value, whose square must not underflow
_SPARSER = 0.5  # the share of G's entries that must go, for B to be more than a scaling
_WORST_CONDITION = 1e5  # of such a B, since that of P is its square
_MOST_NUMBERS = 2**20  # evaluated at once
_MOST_KEPT = 2**24  # numbers, which take 128 MB


class Normal(NamedTuple):
    """The prior at one point of the scales."""

    log_constant: float  # the log density of u at 0, plus log(2π)/2 for each coordinate
    precision: Array
    offset: Array
    loading: Array


class Design(NamedTuple):
    """G, as compressed sparse rows."""

    starts: Array
    columns: Array
    values: Array


@dataclass(frozen=True)
class _Basis:
    """B is the design's `rows`, under a `mask`. It keeps as they are the values that none sees."""

    rows: Array
    mask: Array

    def at(self, design: Array) -> Array:
        basis = design[self.rows] * self.mask
        (unseen,) = np.nonzero(~self.mask.any(axis=1))
        basis[unseen, unseen] = 1
        (lost,) = np.nonzero(np.abs(basis).max(axis=1) < _SMALLEST)
        basis[lost, lost] = _SMALLEST
        return basis

    def explaining(self, designs: Array) -> Array | None:
        """The G for which each design is G·B, if there is one."""
        lengths = np.linalg.norm(designs, axis=1)
        clearest = designs[np.log(lengths + _SMALLEST).sum(axis=1).argmax()]
        found = np.linalg.solve(self.at(clearest).T, clearest.T).T
        found[np.abs(found) < _ZERO * np.abs(found).max(axis=1, keepdims=True)] = 0
        thin = sparse.csr_array(found)
        misses = (
            np.abs(thin @ self.at(each) - each).max() / np.abs(each).max(initial=_SMALLEST)
            for each in designs
        )
        return found if max(misses) < 10 * _ZERO else None


def _scaling(design: Array) -> _Basis:
    """Each latent value, times its largest coefficient."""
    return _Basis(np.abs(design).argmax(axis=0), np.diag(design.any(axis=0)))


def _levels(design: Array) -> _Basis:
    """As many of the predictors' own parts as are linearly independent."""
    size = design.shape[1]
    even = design / (np.linalg.norm(design, axis=0) + _SMALLEST)
    triangle, rows = linalg.qr(even.T, mode="r", pivoting=True)
    rank = (np.abs(triangle.diagonal()) > _ZERO * abs(triangle[0, 0])).sum()
    places = linalg.qr(even[rows[:rank]], mode="r", pivoting=True)[1][:rank]
    basis = _Basis(np.zeros(size, dtype=int), np.zeros((size, size), dtype=bool))
    basis.rows[places] = rows[:rank]
    basis.mask[places] = True
    return basis


def _sparsest(designs: Array) -> tuple[_Basis, Array]:
    """B and G for one variable, from its columns of the design at some points of the scales."""
    scaling = _scaling(np.abs(designs).max(axis=0))
    scaled = scaling.explaining(designs)
    if scaled is not None and np.count_nonzero(scaled, axis=1).max() <= 1:
        return scaling, scaled
    levels = _levels(designs[0])
    mixed = levels.explaining(designs)
    if scaled is None and mixed is None:
        raise np.linalg.LinAlgError("The scales change which predictors are possible.")
    if scaled is None or mixed is None:
        return (scaling, scaled) if mixed is None else (levels, mixed)
    sparser = np.count_nonzero(mixed) < _SPARSER * np.count_nonzero(scaled)
    sound = all(np.linalg.cond(levels.at(each)) < _WORST_CONDITION for each in designs)
    return (levels, mixed) if sparser and sound else (scaling, scaled)


def _in_basis(matrices: Matrices, basis: _Basis) -> Normal:
    """With the precision as a dense matrix."""
    slopes = np.column_stack([matrices.slope, matrices.effect_slope])
    mean, by_effect = np.linalg.solve(matrices.precision, slopes).T
    forward = basis.at(matrices.design)
    backward = np.linalg.inv(forward)
    log_peak = matrices.log_height + matrices.slope @ mean / 2
    return Normal(
        log_constant=log_peak - np.linalg.slogdet(forward)[1] + len(mean) * log(2 * pi) / 2,
        precision=backward.T @ matrices.precision @ backward,
        offset=matrices.offset + matrices.design @ mean,
        loading=matrices.loading + matrices.design @ by_effect,
    )


def _tied(precision: Array) -> Array:
    root = np.sqrt(precision.diagonal())
    return ~(np.abs(precision) <= _UNTIED * np.outer(root, root))


@dataclass(frozen=True)
class BlockPrior:
    """It keeps what it has found, since datasets visit the same points of the scales."""

    parts: LinearParts
    sites: Array  # the elements of the predictors that stand for them all
    columns: Array  # the scales on which the prior or the predictors depend
    basis: _Basis
    order: Array  # of u
    design: Design
    envelope: Envelope  # of P + Gᵀ·W·G, for any diagonal W
    _kept: dict[bytes, Normal | None] = field(default_factory=dict)

    @classmethod
    def of(
        cls, parts: LinearParts, sites: Array, columns: Array, probed: list[Matrices]
    ) -> "BlockPrior":
        """The zeros are those that all the `probed` points of the scales have in common."""
        ends = np.cumsum([prod(shape) for shape in parts.latents.values()])[:-2]
        by_variable = np.split(np.array([each.design for each in probed]), ends, axis=2)
        bases, designs = zip(*map(_sparsest, by_variable), strict=True)
        rows = np.concatenate([each.rows for each in bases])
        basis = _Basis(rows, linalg.block_diag(*(each.mask for each in bases)))
        design = sparse.csr_array(np.hstack(designs))

        patterns = np.array([_tied(_in_basis(each, basis).precision) for each in probed])
        # Ties that fade with distance may reach further at other scales.
        fading = (patterns != patterns[0]).any(axis=(0, 1))
        pattern = patterns.any(axis=0) | np.outer(fading, fading)
        pattern |= pattern.T | (abs(design).T @ abs(design) != 0).toarray()
        order = narrow_order(pattern)
        design = design[:, order].sorted_indices()
        compressed = Design(
            design.indptr.astype(np.uint64), design.indices.astype(np.uint64), design.data
        )
        envelope = Envelope.of(pattern[np.ix_(order, order)])
        return cls(parts, sites, columns, basis, order, compressed, envelope)

    @cached_property
    def work(self) -> float:
        """The products that it takes to form and factorise a posterior's precision."""
        return self.envelope.work + float((np.diff(self.design.starts) ** 2).sum())

    def at(self, scales: Array) -> Iterator[Normal | None]:
        """For each point; None where rounding leaves no normal distribution."""
        step = max(_MOST_NUMBERS // (len(self.order) * (len(self.order) + len(self.sites))), 1)
        for start in range(0, len(scales), step):
            if len(self._kept) * (self.envelope.starts[-1] + 2 * len(self.sites)) > _MOST_KEPT:
                self._kept.clear()
            points = {
                point[self.columns].tobytes(): point for point in scales[start : start + step]
            }
            if new := [key for key in points if key not in self._kept]:
                found = self.parts.matrices(np.array([points[key] for key in new]), self.sites)
                self._kept.update(zip(new, map(self._packed, found), strict=True))
            yield from (self._kept[key] for key in points)

    def _packed(self, matrices: Matrices) -> Normal | None:
        try:
            with np.errstate(all="ignore"):
                normal = _in_basis(matrices, self.basis)
                precision = normal.precision[np.ix_(self.order, self.order)]
                mask = self.envelope.mask
                outside = np.tril(_tied(precision)) & ~mask
        except np.linalg.LinAlgError:
            return None
        return None if outside.any() else normal._replace(precision=precision[mask])
