"""The prior that maximises an archive's marginal likelihood (Kiefer and Wolfowitz).

With f_i the fitted likelihood of row i, let D(τ) = mean_i L_i(τ)/f_i. By Jensen's inequality
no prior beats the fit by more than rows·log max D. Each round adds an atom at every peak of D
above 1, and takes a Newton step in the weights, which drops the atoms that are not needed.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import nnls

from patro_sim import _limits as limits
from patro_sim._archive.curves import RowCurves
from patro_sim._numerics.arrays import Array
from patro_sim._numerics.bisection import first_true
from patro_sim._spreadsheets.categories import Categories

_BLOCK = 256  # rows worked at once
_LEAST_LOG = -200.0  # exp is slow where it underflows
_HALVINGS = 20  # of the grid's two steps round a peak of D, which leaves under 1e-6 of an error
_TOLERANCE = 1e-4  # in log likelihood, for each thousand rows
_ROUNDS = 100
_WORK = 3e9  # densities evaluated, after which the fit is returned with the bound that it has


@dataclass(frozen=True)
class Nonparametric:
    places: Array
    weights: Array
    log_likelihood: float
    bound: float  # no prior has a log likelihood higher by more than this


class _Likelihood:
    """Sums over rows, in blocks of like rows so that each meets only the points within reach."""

    def __init__(self, curves: RowCurves) -> None:
        octave = np.floor(np.log2(curves.se))
        order = np.lexsort((curves.se, curves.effect, octave))  # so the file's order cannot matter
        self.curves = curves.take(order)
        self.work = 0
        edges = np.flatnonzero(np.diff(octave[order])) + 1
        edges = np.union1d(edges, [*range(0, len(order), _BLOCK), len(order)])
        self._blocks = [np.arange(*pair) for pair in pairwise(edges)]
        low, high = self.curves.support
        self._ranges = [(low[rows].min(), high[rows].max()) for rows in self._blocks]

    def _kernels(self, points: Array) -> Iterator[tuple[Array, slice, Array]]:
        """Rows, a stretch of the sorted points, and for each pair L_i(τ) over its greatest."""
        for rows, ends in zip(self._blocks, self._ranges, strict=True):
            near = slice(*np.searchsorted(points, ends))
            logs = self.curves.log_relative(rows[:, None], points[near])
            self.work += logs.size
            yield rows, near, np.exp(np.maximum(logs, _LEAST_LOG, out=logs), out=logs)

    def density(self, places: Array, weights: Array) -> Array:
        """f_i, over the greatest value of L_i."""
        return np.concatenate([kernel @ weights[near] for _, near, kernel in self._kernels(places)])

    def _gradient(self, points: Array, density: Array, slope: bool = False) -> Array:
        """D, the gradient function, at these sorted points; or its slope there."""
        total = np.zeros(len(points))
        for rows, near, kernel in self._kernels(points):
            if slope:
                kernel *= self.curves.log_relative(rows[:, None], points[near], 1)
            total[near] += (1 / density[rows]) @ kernel
        return total / len(density)

    def peaks(self, grid: Array, density: Array) -> tuple[Array, Array]:
        """The local maxima of D and its values there: found on the grid, then by bisection."""
        values = self._gradient(grid, density)
        padded = np.pad(values, 1)
        tops = np.flatnonzero((values > padded[:-2]) & (values >= padded[2:]))
        tops = tops[values[tops] > 0.5]  # lower ones cannot rise to 1
        places = first_true(
            lambda at: self._gradient(at, density, slope=True) <= 0,
            start=grid[np.maximum(tops - 1, 0)],
            end=grid[np.minimum(tops + 1, len(grid) - 1)],
            halvings=_HALVINGS,
        )
        heights = self._gradient(places, density)
        higher = heights > values[tops]
        return np.where(higher, places, grid[tops]), np.maximum(heights, values[tops])

    def reweigh(self, places: Array, weights: Array, density: Array) -> tuple[Array, Array]:
        """A Newton step for Σ log f_i − rows·Σw under w ≥ 0; the best w sums to 1 by itself."""
        slope = np.full(len(places), -float(len(density)))
        curve = np.zeros((len(places), len(places)))
        for rows, near, kernel in self._kernels(places):
            kernel /= density[rows, None]
            slope[near] += kernel.sum(axis=0)
            curve[near, near] += kernel.T @ kernel
        unit = np.sqrt(np.diag(curve))
        root = cholesky(curve / np.outer(unit, unit) + 1e-12 * np.eye(len(unit)))
        target = root @ (weights * unit) + solve_triangular(root, slope / unit, trans="T")
        goal = nnls(root, target, maxiter=50 * len(unit))[0] / unit
        goal /= goal.sum()
        change = self.density(places, goal) / density - 1
        # A row that lost nearly all its density would take many rounds to win it back.
        share = 0.9 / max(-change.min(), 0.9)
        while np.log1p(share * change).sum() < 0 and share > 1e-6:
            share /= 2
        weights = (1 - share) * weights + share * goal
        kept = weights > 1e-10 / len(density)
        return places[kept], weights[kept] / weights[kept].sum()


def fit_nonparametric(curves: RowCurves) -> Nonparametric | None:
    """None where the effects lie so many errors apart that a scenario could not hold the atoms."""
    rows = _Likelihood(curves)
    grid = _grid(rows.curves)
    places, weights = _first_support(rows.curves)
    last = None
    for _ in range(_ROUNDS):
        if len(places) > 2 * limits.MIXTURE_COMPONENTS:
            break
        fit, peaks, heights, density = _assess(rows, grid, places, weights)
        last = fit, peaks
        if fit.bound < _TOLERANCE * max(len(density) / 1000, 1) or rows.work > _WORK:
            break
        wider = np.union1d(places, peaks[heights > 1])
        spread = np.zeros(len(wider))
        spread[np.searchsorted(wider, places)] = weights
        places, weights = rows.reweigh(wider, spread, density)
    if last is None:
        return None
    fit = _merged(rows, grid, *last)
    return fit if len(fit.places) <= limits.MIXTURE_COMPONENTS else None


def _grid(curves: RowCurves) -> Array:
    """Points at most a quarter of an error apart round every row. Like rows share them.

    D falls beyond the outermost modes, so the grid ends there.
    """
    step = 2 ** np.floor(np.log2(curves.se / 4))
    cells = np.unique(np.round(curves.effect / (8 * step)) + 1j * step)
    points = (8 * cells.real[:, None] + np.arange(-20, 21)) * cells.imag[:, None]
    ends = curves.mode.min(), curves.mode.max()
    # A curve that is far from normal can matter many errors from its estimate.
    return np.union1d(np.clip(points, *ends), np.linspace(*ends, 200))


def _first_support(curves: RowCurves) -> tuple[Array, Array]:
    """A first prior, with few atoms but one near the top of every row's curve."""
    # For a normal curve these are an error either side.
    low, high = (curves.mode + (end - curves.mode) / 9 for end in curves.support)
    high = np.minimum(high, curves.mode.max())
    places: list[float] = []
    counts: list[int] = []
    for row in np.argsort(high, kind="stable"):
        if not places or places[-1] < low[row]:
            places.append(high[row])
            counts.append(0)
        counts[-1] += 1
    return np.array(places), np.array(counts) / len(high)


def _assess(
    rows: _Likelihood, grid: Array, places: Array, weights: Array
) -> tuple[Nonparametric, Array, Array, Array]:
    density = rows.density(places, weights)
    peaks, heights = rows.peaks(np.union1d(grid, places), density)
    log_likelihood = (np.log(density) + rows.curves.log_height).sum()
    bound = len(density) * np.log(max(heights.max(), 1))
    return Nonparametric(places, weights, log_likelihood, bound), peaks, heights, density


def _merged(rows: _Likelihood, grid: Array, fit: Nonparametric, peaks: Array) -> Nonparametric:
    """The rounds leave clusters of atoms on each peak: make each one atom, at no real cost."""
    nearest = np.searchsorted((peaks[1:] + peaks[:-1]) / 2, fit.places)
    clusters = Categories.of_numbers(nearest)
    weights = clusters.sums(fit.weights)
    places = clusters.means(fit.places, fit.weights)
    if not (density := rows.density(places, weights)).min() > 1e-20:
        return fit
    merged = _assess(rows, grid, *rows.reweigh(places, weights, density))[0]
    return merged if merged.bound < max(100 * _TOLERANCE, fit.bound) else fit
