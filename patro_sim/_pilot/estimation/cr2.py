"""The CR2 variance of one coefficient, with Bell and McCaffrey's degrees of freedom.

The coefficient is cᵀy, H is the hat matrix and M = I − H. Unit g has a_g = M[g, g]^(−½)·c[g], and
with residuals e the variance is Σ (a_gᵀe_g)². With S_gh = a_gᵀ·M[g, h]·a_h, the degrees of
freedom are (tr S)²/tr(S²). Under weights, all of this is for rows scaled by their roots.

No matrix of rows by rows, or of units by units, is held. H = QQᵀ, where Q has a sparse column for
each group and a few dense ones, so S = diag(a_gᵀa_g) − BBᵀ with row g of B equal to a_gᵀQ[g].
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from patro_sim._numerics.arrays import Array
from patro_sim._spreadsheets.categories import Categories

_BLOCK_ROWS = 50_000  # worked on at once, so that the arrays stay in cache
_BLOCK_NUMBERS = 2_000_000  # in a block's dense columns, or in a slice of a sparse product
_FITTED_EXACTLY = 1e-9  # an eigenvalue of M[g, g] below this is zero
_TOLERANCE = 1e-9  # of a_g, relative to a typical unit's
_MOST_STEPS = 100  # of Lanczos's method; designs take 2 to 20


@dataclass(frozen=True)
class Basis:
    """Q, an orthonormal basis of the regression's columns."""

    groups: Categories
    loading: Array  # each row's entry in the column of its group
    dense: Callable[[Array], Array]  # from rows to their entries in the other columns
    width: int  # the number of those


@dataclass(frozen=True)
class Adjustment:
    contrast: Array  # a, by row
    df: float
    # tr S/cᵀc, the share of the variance that residuals show. It is 1 unless some unit alone
    # fixes a term on which the coefficient depends.
    visible: float


def adjust(
    basis: Basis, contrast: Array, unit: Categories | None, copies: Array | None = None
) -> Adjustment:
    """Without `unit` a row is a unit, or stands for as many alike as `copies` says."""
    adjusted = np.empty(len(contrast))
    typical = np.sqrt(contrast @ contrast / (unit.count if unit else len(contrast)))
    trace = 0.0
    on_diagonal = 0.0  # Σ S_gg² − |B_g|⁴: what turns ‖BBᵀ‖² into tr(S²)
    sparse_rows = []
    mixed_gram = np.zeros((basis.groups.count, basis.width))
    dense_gram = np.zeros((basis.width, basis.width))
    for rows, starts in _blocks(unit, len(contrast), basis.width):
        block = _Block(basis, rows, starts)
        alike = 1.0 if copies is None else copies[rows]
        adjusted[rows] = own = block.inverse_root(contrast[rows], alike, _TOLERANCE * typical)
        by_group, dense = block.coordinates(own / np.sqrt(alike))
        explained = by_group.power(2).sum(axis=1) + (dense**2).sum(axis=1)
        diagonal = block.sums(own**2) - explained
        trace += diagonal.sum()
        on_diagonal += ((diagonal**2 - explained**2) / alike).sum()
        sparse_rows.append(by_group)
        mixed_gram += by_group.T @ dense
        dense_gram += dense.T @ dense
    squares = on_diagonal + _gram_squares(sparse.vstack(sparse_rows, format="csr"))
    squares += 2 * (mixed_gram**2).sum() + (dense_gram**2).sum()
    df = max(trace**2 / squares, 1.0) if squares > 0 else 1.0
    return Adjustment(adjusted, float(df), float(trace / (contrast @ contrast)))


def _blocks(unit: Categories | None, count: int, width: int) -> Iterator[tuple[Array, Array]]:
    """Whole units at a time: their rows, and where among those each unit starts and ends."""
    order = np.argsort(unit.codes, stable=True) if unit else np.arange(count)
    bounds = np.append(0, np.cumsum(unit.sizes)) if unit else np.arange(count + 1)
    size = min(_BLOCK_ROWS, _BLOCK_NUMBERS // (1 + width))
    cuts = np.unique(np.searchsorted(bounds, [*range(0, count, size), count]))
    for first, last in pairwise(cuts):
        yield order[bounds[first] : bounds[last]], bounds[first : last + 1] - bounds[first]


class _Block:
    """The matrices M[g, g] of some units, applied to all their rows at once."""

    def __init__(self, basis: Basis, rows: Array, starts: Array) -> None:
        self._starts = starts
        self._sizes = np.diff(starts)
        self._groups = basis.groups.codes[rows]
        self._group_count = basis.groups.count
        self._loading = basis.loading[rows]
        self._dense = basis.dense(rows)

    def sums(self, values: Array) -> Array:
        """Each unit's sum of the values, along the last axis."""
        return np.add.reduceat(values, self._starts[:-1], axis=-1)

    def _by_row(self, values: Array) -> Array:
        return values.repeat(self._sizes, axis=-1)

    def coordinates(self, values: Array) -> tuple[sparse.csr_array, Array]:
        """v_gᵀQ[g] for each unit, in the groups' columns and in the dense ones."""
        shape = len(self._sizes), self._group_count
        parts = self._loading * values, self._groups, self._starts
        by_group = sparse.csr_array(parts, shape, copy=True)
        by_group.sum_duplicates()
        return by_group, self._dense_coordinates(values)

    def _dense_coordinates(self, values: Array) -> Array:
        return sparse.csr_array((values, np.arange(len(values)), self._starts)) @ self._dense

    def inverse_root(self, values: Array, alike: Array | float, tolerance: float) -> Array:
        """M[g, g]^(−½)·v_g for each unit.

        Lanczos's method gives orthonormal vectors V and a small tridiagonal T = VᵀMV, and the
        result is |v|·V·T^(−½)·e₁. M[g, g] has few eigenvalues far from 1, so few steps are needed.
        """
        if len(values) == len(self._sizes):
            leverage = self._loading**2 + (self._dense**2).sum(axis=1)
            return values * _inverse_root(1 - leverage / alike)
        length = np.sqrt(self.sums(values**2))
        vectors, tridiagonal = self._lanczos(values, length, tolerance)
        eigenvalues, rotation = np.linalg.eigh(tridiagonal)
        mix = np.einsum("gij,gj->ig", rotation, _inverse_root(eigenvalues) * rotation[:, 0])
        return (vectors * self._by_row(length * mix)).sum(axis=0)

    def _lanczos(self, values: Array, length: Array, tolerance: float) -> tuple[Array, Array]:
        """V by step and row, and T by unit. A unit that has converged gets vectors of zeros."""
        owner = self._by_row(np.arange(len(self._sizes)))
        cell = np.unique(owner * self._group_count + self._groups, return_inverse=True)[1]

        def times_m(vector: Array) -> Array:
            by_group = self._loading * np.bincount(cell, self._loading * vector)[cell]
            dense = np.einsum("ij,ij->i", self._dense, self._dense_coordinates(vector)[owner])
            return vector - by_group - dense

        vectors: list[Array] = []
        diagonal: list[Array] = []
        beside: list[Array] = []
        # The error is bounded by the residual of conjugate gradients, which T's pivots give.
        residual = length
        pivot = np.full(len(length), np.inf)
        going = residual > tolerance
        for _ in range(_MOST_STEPS):
            length = going * length
            vectors.append(values * self._by_row(going / np.where(going, length, 1)))
            values = times_m(vectors[-1])
            diagonal.append(self.sums(values * vectors[-1]))
            beside.append(length)
            for earlier in reversed(vectors):
                values -= earlier * self._by_row(self.sums(values * earlier))
            pivot = np.maximum(diagonal[-1] - length**2 / pivot, _FITTED_EXACTLY)
            length = np.sqrt(self.sums(values**2))
            residual = going * residual * length / pivot
            going = (residual > tolerance) & (length > _FITTED_EXACTLY)
            if not going.any():
                break
        steps = np.arange(len(vectors))
        tridiagonal = np.zeros((len(length), len(steps), len(steps)))
        tridiagonal[:, steps, steps] = np.transpose(diagonal)
        tridiagonal[:, steps[1:], steps[:-1]] = np.transpose(beside)[:, 1:]  # eigh reads below
        return np.array(vectors), tridiagonal


def _inverse_root(eigenvalues: Array) -> Array:
    """As in a pseudo-inverse, zero stays zero."""
    return (eigenvalues > _FITTED_EXACTLY) / np.sqrt(np.maximum(eigenvalues, _FITTED_EXACTLY))


def _gram_squares(matrix: sparse.csr_array) -> float:
    """‖AᵀA‖² = ‖AAᵀ‖², by whichever product is cheaper, a slice at a time."""

    def cost(factor: sparse.csr_array) -> float:
        return float((np.diff(factor.indptr).astype(float) ** 2).sum())

    right, left = sorted([matrix, matrix.T.tocsr()], key=cost)
    rows = left.shape[0]
    slices = int(min(cost(right), rows**2) // _BLOCK_NUMBERS) + 1
    cuts = np.linspace(0, rows, slices + 1).astype(int)
    products = (left[start:end] @ right for start, end in pairwise(cuts))
    return float(sum(product.data @ product.data for product in products))
