"""Positive definite matrices that are zero to the left of some column in each row.

Cholesky's factor keeps that envelope (George and Liu, 1981, chapter 4). So the same loops take time
in proportion to the size for a diagonal or banded matrix with a few full rows, and to its cube for
a full one. SciPy has no such factorisation, and one call to it outlasts a small matrix's whole job.

A matrix is its rows end to end, each from its first column up to the diagonal: row i starts at
`starts[i]`, and has the columns from `first[i]`.
"""

from typing import NamedTuple

import numba
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from patro_sim._numerics.arrays import Array

_FULL_ROW = 3  # times as many entries as the median row has
# Sums may be reordered, which lets the compiler use vector instructions.
kernel = numba.njit(cache=True, error_model="numpy", fastmath={"reassoc", "contract"})


class Envelope(NamedTuple):
    first: Array
    starts: Array  # with the length of the whole at its end

    @classmethod
    def of(cls, pattern: Array) -> "Envelope":
        """The least that holds the true entries of a symmetric matrix, whose diagonal is true."""
        first = pattern.argmax(axis=1)
        lengths = np.arange(len(first)) - first + 1
        return cls(first, np.append(0, np.cumsum(lengths)))

    @property
    def mask(self) -> Array:
        """A dense matrix's entries under this mask are the matrix in this form."""
        columns = np.arange(len(self.first))
        return (columns >= self.first[:, None]) & (columns <= columns[:, None])

    @property
    def work(self) -> float:
        """The products that a factorisation takes."""
        mask = self.mask
        return float(
            (mask * (np.arange(len(mask)) - np.maximum.outer(self.first, self.first))).sum()
        )


def narrow_order(pattern: Array) -> Array:
    """An order of the rows with a small envelope: full rows last, after reverse Cuthill–McKee."""
    entries = pattern.sum(axis=1)
    full = entries > _FULL_ROW * np.median(entries)
    (rest,) = np.nonzero(~full)
    banded = reverse_cuthill_mckee(sparse.csr_array(pattern[np.ix_(rest, rest)]), True)
    return np.append(rest[banded], np.flatnonzero(full))


@kernel
def dot(left: Array, i: int, right: Array, j: int, length: int) -> float:
    """Of left[i : i + length] and right[j : j + length]. Slices would slow short rows."""
    total = 0.0
    for k in range(length):  # unsigned indices need no test for wrapping round
        total += left[np.uint64(i + k)] * right[np.uint64(j + k)]
    return total


@kernel
def add_multiple(total: Array, i: int, factor: float, vector: Array, j: int, length: int) -> None:
    for k in range(length):
        total[np.uint64(i + k)] += factor * vector[np.uint64(j + k)]


@kernel
def factorise(matrix: Array, shape: Envelope) -> float:
    """Replace a matrix by its factor L, with 1/Lᵢᵢ on the diagonal. Returns log det L."""
    first, starts = shape
    log_determinant, product = 0.0, 1.0
    for i in range(len(first)):
        row = starts[i] - first[i]  # so that column j is at row + j
        for j in range(first[i], i):
            other = starts[j] - first[j]
            k = max(first[i], first[j])
            known = dot(matrix, row + k, matrix, other + k, j - k)
            matrix[row + j] = (matrix[row + j] - known) * matrix[other + j]
        known = dot(matrix, starts[i], matrix, starts[i], i - first[i])
        matrix[row + i] = 1 / np.sqrt(matrix[row + i] - known)
        product *= matrix[row + i]
        if not 1e-100 < product < 1e100:  # one logarithm serves many rows
            log_determinant -= np.log(product)
            product = 1.0
    return log_determinant - np.log(product)


@kernel
def solve_lower(factor: Array, shape: Envelope, vector: Array) -> None:
    """Replace v by L⁻¹v."""
    first, starts = shape
    for i in range(len(first)):
        known = dot(factor, starts[i], vector, first[i], i - first[i])
        vector[i] = (vector[i] - known) * factor[starts[i + 1] - 1]


@kernel
def solve_upper(factor: Array, shape: Envelope, vector: Array) -> None:
    """Replace v by L⁻ᵀv."""
    first, starts = shape
    for i in range(len(first) - 1, -1, -1):
        vector[i] *= factor[starts[i + 1] - 1]
        add_multiple(vector, first[i], -vector[i], factor, starts[i], i - first[i])


@kernel
def quadratic_form(matrix: Array, shape: Envelope, vector: Array) -> float:
    first, starts = shape
    total = 0.0
    for i in range(len(first)):
        beside = dot(matrix, starts[i], vector, first[i], i - first[i])
        total += vector[i] * (2 * beside + matrix[starts[i + 1] - 1] * vector[i])
    return total


@kernel
def invert(factor: Array, shape: Envelope, inverse: Array) -> None:
    """The entries of (L·Lᵀ)⁻¹ that lie in the envelope (Takahashi, Fagan and Chin, 1973).

    They are the derivatives of log det, so this is `factorise` differentiated, in reverse.
    """
    first, starts = shape
    inverse[:] = 0
    for i in range(len(first)):
        inverse[starts[i + 1] - 1] = factor[starts[i + 1] - 1]
    for i in range(len(first) - 1, -1, -1):
        row = starts[i] - first[i]
        inverse[row + i] *= factor[row + i]
        add_multiple(inverse, starts[i], -inverse[row + i], factor, starts[i], i - first[i])
        for j in range(i - 1, first[i] - 1, -1):
            other = starts[j] - first[j]
            k = max(first[i], first[j])
            entry = inverse[row + j] * factor[other + j]
            inverse[row + j] = entry
            inverse[other + j] -= entry * factor[row + j]
            add_multiple(inverse, row + k, -entry, factor, other + k, j - k)
            add_multiple(inverse, other + k, -entry, factor, row + k, j - k)
