"""Coordinates u = B·z for a block's latent values, in which its matrices are sparse.

The design A, which takes z to the linear predictors, may change with the scales. B is made of A's
own entries, so that in A = G·B it takes up all of that change, and G is constant. For each of the
model's variables there are three candidates, and the one with the sparsest G is taken:

- z itself, scaled, which suits independent levels, regression coefficients and basis functions;
- the levels that the outcomes see, such as a week's trend rather than the steps that add up to it;
- running totals of those levels. For levels that sum to zero, these are a random walk tied at both
  ends, so that each is tied only to its neighbours.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse

from patro_sim._numerics.arrays import Array

_ZERO = 1e-9  # an entry of G, or a pivot, relative to the largest beside it
_SMALLEST = 1e-100  # scale of a latent value, whose square must not underflow
_SPARSER = 0.7  # the most of G's work that may remain, for a more involved B to be worth having
_WORST_CONDITION = 1e5  # of such a B, since that of the precision is its square


@dataclass(frozen=True)
class Basis:
    """B is `totals` times the design's `rows` under a `mask`. A value that none sees is kept."""

    rows: Array
    mask: Array
    totals: sparse.csr_array

    def at(self, design: Array) -> Array:
        basis = design[self.rows] * self.mask
        (unseen,) = np.nonzero(~self.mask.any(axis=1))
        basis[unseen, unseen] = 1
        (lost,) = np.nonzero(np.abs(basis).max(axis=1) < _SMALLEST)
        basis[lost, lost] = _SMALLEST
        return self.totals @ basis

    def explaining(self, designs: Array) -> Array | None:
        """The G for which each design is G·B, if there is one."""
        lengths = np.linalg.norm(designs, axis=1)
        clearest = designs[np.log(lengths + _SMALLEST).sum(axis=1).argmax()]
        found = np.linalg.solve(self.at(clearest).T, clearest.T).T
        found[np.abs(found) < _ZERO * np.abs(found).max(axis=1, keepdims=True)] = 0
        thin = sparse.csr_array(found)
        for design in designs:
            if np.abs(thin @ self.at(design) - design).max() > 10 * _ZERO * np.abs(design).max():
                return None
        return found


def sparsest_basis(by_variable: list[Array]) -> tuple[Basis, sparse.csr_array]:
    """B and G, from each variable's columns of the design at some points of the scales."""
    bases, designs = zip(*map(_sparsest, by_variable), strict=True)
    basis = Basis(
        rows=np.concatenate([each.rows for each in bases]),
        mask=linalg.block_diag(*(each.mask for each in bases)),
        totals=sparse.csr_array(sparse.block_diag([each.totals for each in bases])),
    )
    return basis, sparse.csr_array(np.hstack(designs))


def _sparsest(designs: Array) -> tuple[Basis, Array]:
    best = _scaling(np.abs(designs).max(axis=0))
    design = best.explaining(designs)
    if design is not None and np.count_nonzero(design, axis=1).max() <= 1:
        return best, design
    levels = _levels(designs[0])
    sound = all(np.linalg.cond(levels.at(each)) < _WORST_CONDITION for each in designs)
    for basis in levels, _running_totals(levels):
        other = basis.explaining(designs)
        if other is None:
            break
        if design is None or (sound and _work(other) < _SPARSER * _work(design)):
            best, design = basis, other
    if design is None:
        raise np.linalg.LinAlgError("The scales change which predictors are possible.")
    return best, design


def _work(design: Array) -> int:
    """The products in Gᵀ·G."""
    return int((np.count_nonzero(design, axis=1) ** 2).sum())


def _scaling(design: Array) -> Basis:
    """Each latent value, times its largest coefficient."""
    unchanged = sparse.eye_array(design.shape[1], format="csr")
    return Basis(np.abs(design).argmax(axis=0), np.diag(design.any(axis=0)), unchanged)


def _levels(design: Array) -> Basis:
    """As many of the design's rows as are linearly independent, in their own order."""
    size = design.shape[1]
    even = design / (np.linalg.norm(design, axis=0) + _SMALLEST)
    triangle, rows = linalg.qr(even.T, mode="r", pivoting=True)
    rank = (np.abs(triangle.diagonal()) > _ZERO * abs(triangle[0, 0])).sum()
    places = np.sort(linalg.qr(even[rows[:rank]], mode="r", pivoting=True)[1][:rank])
    chosen, mask = np.zeros(size, dtype=int), np.zeros((size, size), dtype=bool)
    chosen[places] = np.sort(rows[:rank])
    mask[places] = True
    return Basis(chosen, mask, sparse.eye_array(size, format="csr"))


def _running_totals(levels: Basis) -> Basis:
    seen = levels.mask.any(axis=1)
    totals = np.tril(np.outer(seen, seen)) | np.eye(len(seen), dtype=bool)
    return replace(levels, totals=sparse.csr_array(totals, dtype=float))
