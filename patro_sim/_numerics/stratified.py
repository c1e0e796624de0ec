"""Integrals over cells of a plane by randomised lattice rules, for integrands that jump anywhere.

An adaptive rule can step over a narrow ridge and never know. Here every point is uniform on its
cell, so the estimate is unbiased whatever the integrand, and independent repeats show its error.
Each pass draws afresh, and only takes from the last how to share its points among the cells.

The random shifts are those of Cranley and Patterson (1976).
"""

from collections.abc import Callable

import numpy as np

from patro_sim._numerics.arrays import Array

type CellIntegrand = Callable[[Array, Array, Array], Array]
"""(cell, share of its width, share of its height) -> the cell's area times the values there."""

_REPEATS = 4
_FIBONACCI = np.rint(((1 + 5**0.5) / 2) ** np.arange(1, 26) / 5**0.5).astype(int)
_BUDGETS = (8_000, 32_000, 100_000)  # points in each pass; the first only explores
_STANDARD_ERRORS = 3.5  # few cells may hold most of the variance, so its estimate is itself noisy


def sum_cells(
    integrand: CellIntegrand,
    cells: int,
    watched: Callable[[Array], Array],
    tolerance: float,
    integers: Array | None = None,
) -> tuple[Array, Array]:
    """The total of each column, and a bound on the error of those quantities that are `watched`.

    `watched` maps columns to them linearly; `tolerance` is on their relative error. Where a cell
    is a block of `integers`, given by width and height, a small one is summed exactly.
    """
    rng = np.random.default_rng(0)
    shares = np.full(cells, 1 / cells)
    for budget in _BUDGETS:
        wanted = budget / _REPEATS * shares
        rank = np.abs(np.log(_FIBONACCI / wanted[:, None])).argmin(axis=1)
        sums = _one_pass(integrand, np.maximum(rank, 1), integers, rng)
        each = watched(sums)
        scale = np.abs(each.mean(axis=1).sum(axis=0)) + 1e-300
        variance = each.var(axis=1, ddof=1)
        error = _STANDARD_ERRORS * np.sqrt(variance.sum(axis=0) / _REPEATS)
        if budget > _BUDGETS[0] and (error < tolerance * scale).all():
            break
        # An error that falls as 1/m is least with m in proportion to its constant to the power ⅔.
        # The other half goes by size, since that is where something unseen would count.
        rough = ((np.sqrt(variance) / scale).max(axis=1) * _FIBONACCI[rank]) ** (2 / 3)
        large = (np.abs(each).mean(axis=1) / scale).max(axis=1) ** (2 / 3)
        shares = np.mean([part / (part.sum() + 1e-300) for part in (rough, large)], axis=0) + 1e-9
    return sums.mean(axis=1).sum(axis=0), error


def _one_pass(
    integrand: CellIntegrand, rank: Array, integers: Array | None, rng: np.random.Generator
) -> Array:
    """Sums by cell, repeat and column, from a Fibonacci lattice of this rank in each cell."""
    sizes = _FIBONACCI[rank]
    exact = np.zeros(len(rank), dtype=bool)
    if integers is not None:
        exact = integers.prod(axis=0) <= 2 * _REPEATS * sizes
        sizes = np.where(exact, integers.prod(axis=0), sizes).astype(int)
    cell = np.repeat(np.arange(len(sizes)), sizes)
    index = np.arange(len(cell)) - (np.cumsum(sizes) - sizes)[cell]
    # Point i of F_k is (i, i·F_(k−1))/F_k, shifted at random and taken modulo 1.
    lattice = np.array([index, index * _FIBONACCI[rank - 1][cell]]) / sizes[cell]
    sums: list[Array] = []
    for _ in range(_REPEATS):
        # Folding makes a smooth integrand periodic, which is what a lattice rule needs.
        points = np.abs(2 * ((lattice + rng.random((2, len(sizes)))[:, cell]) % 1) - 1)
        if integers is not None:
            middles = (np.array(np.divmod(index, integers[1, cell])) + 0.5) / integers[:, cell]
            points = np.where(exact[cell], middles, points)
        # An exact sum is the same in every repeat.
        fresh = ~exact[cell] if sums else np.ones(len(cell), dtype=bool)
        values = integrand(cell[fresh], *points[:, fresh])
        total = np.zeros((len(sizes), values.shape[1]))
        np.add.at(total, cell[fresh], values / sizes[cell[fresh], None])
        sums.append(np.where(exact[:, None], sums[0], total) if sums else total)
    return np.stack(sums, axis=1)
