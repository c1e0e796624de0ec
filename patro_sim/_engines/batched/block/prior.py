"""A block's normal prior at any point of the scales, in coordinates that make it sparse.

With u = B(scales)·(z − its prior mean), the linear predictors are

    η = offset + τ·loading + G·u,    u ~ N(0, P⁻¹)

where G is constant and sparse (see `basis`). A centred model and its non-centred twin have the same
P, which is diagonal for independent levels, banded for a random walk or levels that sum to zero,
and full for most Gaussian processes. None of this depends on the data, so all datasets share it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import log, pi, prod
from typing import NamedTuple

import numpy as np

from patro_sim._engines.batched.block.basis import Basis, sparsest_basis
from patro_sim._engines.batched.block.linear import LinearParts, Matrices
from patro_sim._numerics.arrays import Array
from patro_sim._numerics.envelope import Envelope, narrow_order

# A partial correlation that is only rounding: where zeros are found, and where they are checked.
_UNTIED, _ALL_BUT_UNTIED = 1e-11, 1e-9
_MOST_NUMBERS = 2**20  # evaluated at once
_MOST_KEPT = 2**24  # numbers, which take 128 MB

# For all models together, so that a sweep over many does not grow.
_kept: dict[tuple["BlockPrior", bytes], "Normal | None"] = {}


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


def _in_basis(matrices: Matrices, basis: Basis) -> Normal:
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


def _tied(precision: Array, least: float) -> Array:
    root = np.sqrt(precision.diagonal())
    return ~(np.abs(precision) <= least * np.outer(root, root))


@dataclass(frozen=True, eq=False)
class BlockPrior:
    """What it has found is kept, since datasets visit the same points of the scales."""

    parts: LinearParts
    sites: Array  # the elements of the predictors that stand for them all
    columns: Array  # the scales on which the prior or the predictors depend
    basis: Basis
    order: Array  # of u
    design: Design
    envelope: Envelope  # of P + Gᵀ·W·G, for any diagonal W

    @classmethod
    def of(
        cls, parts: LinearParts, sites: Array, columns: Array, probed: list[Matrices]
    ) -> "BlockPrior":
        """The zeros are those that all the `probed` points of the scales have in common."""
        ends = np.cumsum([prod(shape) for shape in parts.latents.values()])[:-2]
        by_variable = np.split(np.array([each.design for each in probed]), ends, axis=2)
        basis, design = sparsest_basis(by_variable)

        patterns = np.array([_tied(_in_basis(each, basis).precision, _UNTIED) for each in probed])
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
            if len(_kept) * (self.envelope.starts[-1] + 2 * len(self.sites)) > _MOST_KEPT:
                _kept.clear()
            points = {
                (self, point[self.columns].tobytes()): point
                for point in scales[start : start + step]
            }
            if new := [key for key in points if key not in _kept]:
                found = self.parts.matrices(np.array([points[key] for key in new]), self.sites)
                _kept.update(zip(new, map(self._packed, found), strict=True))
            yield from (_kept[key] for key in points)

    def _packed(self, matrices: Matrices) -> Normal | None:
        try:
            with np.errstate(all="ignore"):
                normal = _in_basis(matrices, self.basis)
                precision = normal.precision[np.ix_(self.order, self.order)]
                mask = self.envelope.mask
                outside = np.tril(_tied(precision, _ALL_BUT_UNTIED)) & ~mask
        except np.linalg.LinAlgError:
            return None
        return None if outside.any() else normal._replace(precision=precision[mask])
