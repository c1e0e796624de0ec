"""Taking categories out of a regression without making a column for each."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg, sparse

from patro_sim._errors import InputError
from patro_sim._numerics.arrays import Array
from patro_sim._pilot.data.records import Categories

_MOST_CROSSED = 4_000  # categories outside the largest set; they need a dense solve


class Absorber:
    """Residuals of weighted least squares on an intercept and sets of categories.

    The largest set is removed by subtracting its means, and the others through their Schur
    complement. `rank` is the number of coefficients that the sets stand for.
    """

    def __init__(self, sets: Sequence[Categories], weight: Array) -> None:
        intercept = Categories("", np.zeros(len(weight), dtype=np.intp))
        self._first, *rest = sorted(sets, key=lambda each: -each.count) or [intercept]
        self._weight, self._totals = weight, self._first.sums(weight)
        self.rank, self._others = self._first.count, None
        if sum(each.count for each in rest) > _MOST_CROSSED:
            raise InputError(
                f"Column {rest[0].name!r} has {rest[0].count:,} categories. Beside the column with "
                f"most, the others may have {_MOST_CROSSED:,} between them."
            )
        if rest:
            self._others = sparse.hstack([indicators(each) for each in rest], format="csr")
            weighted = sparse.diags_array(weight) @ self._others
            cross = indicators(self._first).T @ weighted
            explained = cross.T @ sparse.diags_array(1 / self._totals) @ cross
            gram = (self._others.T @ weighted).toarray()
            norm = np.sqrt(np.outer(gram.diagonal(), gram.diagonal()))
            inverse, rank = linalg.pinvh(
                (gram - explained.toarray()) / norm, atol=1e-9, return_rank=True
            )
            self._inverse, self.rank = inverse / norm, self.rank + rank

    def __call__(self, values: Array) -> Array:
        values = self._demeaned(values)
        if self._others is None:
            return values
        effects = self._inverse @ (self._others.T @ (self._weight * values))
        return values - self._demeaned(self._others @ effects)

    def _demeaned(self, values: Array) -> Array:
        return values - (self._first.sums(self._weight * values) / self._totals)[self._first.codes]


def indicators(categories: Categories) -> sparse.csr_array:
    """A row for each row of the data, with a 1 in its category's column."""
    rows = len(categories.codes)
    return sparse.csr_array((np.ones(rows), categories.codes, np.arange(rows + 1)))
