"""Taking categories out of a regression without making a column for each."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from patro_sim._errors import InputError
from patro_sim._numerics.arrays import Array
from patro_sim._spreadsheets.categories import Categories

_MOST_CROSSED = 4_000  # categories outside the largest set; they need a dense eigendecomposition
_REDUNDANT = 1e-9  # an eigenvalue of their correlation matrix below this is rounding


class Absorber:
    """Residuals of weighted least squares on an intercept and sets of categories.

    The largest set, `groups`, is removed by subtracting its means. With D the indicators of the
    other sets and P their means by group, (D − P)·R is an orthonormal basis of what they add.
    """

    def __init__(self, sets: Sequence[Categories], weight: Array) -> None:
        intercept = Categories.one(len(weight))
        self.groups, *rest = sorted(sets, key=lambda each: -each.count) or [intercept]
        self.totals = self.groups.sums(weight)
        self._weight = weight
        self._others = None
        self.width = 0  # of the basis
        if sum(each.count for each in rest) > _MOST_CROSSED:
            raise InputError(
                f"Column {rest[0].name!r} has {rest[0].count:,} categories. Beside the column with "
                f"most, the others may have {_MOST_CROSSED:,} between them."
            )
        if rest:
            self._others = sparse.hstack([_indicators(each) for each in rest], format="csr")
            weighted = sparse.diags_array(weight) @ self._others
            sums = _indicators(self.groups).T @ weighted
            means = sparse.diags_array(1 / self.totals) @ sums
            gram = (self._others.T @ weighted).toarray()
            norm = np.sqrt(gram.diagonal())
            values, vectors = np.linalg.eigh((gram - sums.T @ means) / np.outer(norm, norm))
            kept = values > _REDUNDANT
            self._rotation = vectors[:, kept] / np.sqrt(values[kept]) / norm[:, None]
            self._rotated_means = means @ self._rotation
            self.width = int(kept.sum())

    @property
    def rank(self) -> int:
        """The number of coefficients that the sets stand for."""
        return self.groups.count + self.width

    def __call__(self, values: Array) -> Array:
        values = self._demeaned(values)
        if self._others is None:
            return values
        coordinates = self._rotation.T @ (self._others.T @ (self._weight * values))
        return values - self._demeaned(self._others @ (self._rotation @ coordinates))

    def basis(self, rows: Array) -> Array:
        """These rows of (D − P)·R, which is too large to hold whole."""
        if self._others is None:
            return np.empty((len(rows), 0))
        return self._others[rows] @ self._rotation - self._rotated_means[self.groups.codes[rows]]

    def _demeaned(self, values: Array) -> Array:
        means = self.groups.sums(self._weight * values) / self.totals
        return values - means[self.groups.codes]


def _indicators(categories: Categories) -> sparse.csr_array:
    """A row for each row of the data, with a 1 in its category's column."""
    rows = len(categories.codes)
    return sparse.csr_array((np.ones(rows), categories.codes, np.arange(rows + 1)))
