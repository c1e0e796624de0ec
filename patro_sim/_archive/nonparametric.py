"""The prior that maximises an archive's marginal likelihood (Kiefer and Wolfowitz).

With f_i the fitted density of row i, let D(τ) = mean_i N(d_i; τ, se_i²)/f_i. By Jensen's inequality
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
from patro_sim._numerics.arrays import Array

_REACH = 9.0  # standard errors; a row's density is nothing further out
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

    def __init__(self, effect: Array, se: Array) -> None:
        octave = np.floor(np.log2(se))
        order = np.lexsort((effect, octave))
        self.effect, self.se, self.work = effect[order], se[order], 0
        edges = np.flatnonzero(np.diff(octave[order])) + 1
        edges = np.union1d(edges, [*range(0, len(se), 256), len(se)])
        self._blocks = [slice(*pair) for pair in pairwise(edges)]

    def _kernels(self, points: Array) -> Iterator[tuple[slice, slice, Array, Array]]:
        """Rows, sorted points, and for each pair z = (d − τ)/se and exp(−z²/2)."""
        for rows in self._blocks:
            effect, se = self.effect[rows, None], self.se[rows, None]
            ends = (effect - _REACH * se).min(), (effect + _REACH * se).max()
            near = slice(*np.searchsorted(points, ends))
            z = effect - points[near]
            z *= 1 / se
            kernel = np.minimum(z * z, 400)  # exp is slow where it underflows
            kernel *= -0.5
            self.work += z.size
            yield rows, near, z, np.exp(kernel, out=kernel)

    def density(self, places: Array, weights: Array) -> Array:
        """f_i, times se_i·√(2π)."""
        return np.concatenate([k @ weights[near] for _, near, _, k in self._kernels(places)])

    def peaks(self, grid: Array, density: Array) -> tuple[Array, Array]:
        """The local maxima of D and its values there: found on the grid, then by Newton."""
        values = np.zeros(len(grid))
        for rows, near, _, kernel in self._kernels(grid):
            values[near] += (1 / density[rows]) @ kernel
        padded = np.pad(values, 1)
        tops = np.flatnonzero((values > padded[:-2]) & (values >= padded[2:]))
        tops = tops[values[tops] > 0.5 * len(density)]
        low, high = grid[np.maximum(tops - 1, 0)], grid[np.minimum(tops + 1, len(grid) - 1)]
        places, best, heights = grid[tops], grid[tops], values[tops]
        for _ in range(5):
            value, slope, curve = np.zeros((3, len(places)))
            for rows, near, z, kernel in self._kernels(places):
                weight, se = 1 / density[rows], self.se[rows]
                value[near] += weight @ kernel
                slope[near] += (weight / se) @ (kernel * z)
                curve[near] += (weight / se**2) @ (kernel * (z * z - 1))
            best, heights = np.where(value > heights, places, best), np.maximum(value, heights)
            low, high = np.where(slope > 0, places, low), np.where(slope > 0, high, places)
            newton = places - slope / np.minimum(curve, -1e-200)
            places = np.where((low <= newton) & (newton <= high), newton, (low + high) / 2)
        return best, heights / len(density)

    def reweigh(self, places: Array, weights: Array, density: Array) -> tuple[Array, Array]:
        """A Newton step for Σ log f_i − rows·Σw under w ≥ 0; the best w sums to 1 by itself."""
        slope, curve = np.full(len(places), -float(len(density))), np.zeros((len(places),) * 2)
        for rows, near, _, kernel in self._kernels(places):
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


def fit_nonparametric(effect: Array, se: Array) -> Nonparametric | None:
    """None where the effects lie so many errors apart that a scenario could not hold the atoms."""
    order = np.lexsort((se, effect))
    effect, se = effect[order], se[order]
    rows = _Likelihood(effect, se)
    grid = _grid(effect, se)
    places, weights = _cover(effect, se)
    last = None
    for _ in range(_ROUNDS):
        if len(places) > 2 * limits.MIXTURE_COMPONENTS:
            break
        fit, peaks, heights, density = _assess(rows, grid, places, weights)
        last = fit, peaks
        if fit.bound < _TOLERANCE * max(len(se) / 1000, 1) or rows.work > _WORK:
            break
        wider = np.union1d(places, peaks[heights > 1])
        spread = np.zeros(len(wider))
        spread[np.searchsorted(wider, places)] = weights
        places, weights = rows.reweigh(wider, spread, density)
    if last is None:
        return None
    fit = _merged(rows, grid, *last)
    return fit if len(fit.places) <= limits.MIXTURE_COMPONENTS else None


def _grid(effect: Array, se: Array) -> Array:
    """Points at most a quarter of an error apart round every row. Like rows share them."""
    step = 2 ** np.floor(np.log2(se / 4))
    cells = np.unique(np.round(effect / (8 * step)) + 1j * step)
    points = (8 * cells.real[:, None] + np.arange(-20, 21)) * cells.imag[:, None]
    return np.unique(np.clip(points, effect.min(), effect.max()))


def _cover(effect: Array, se: Array) -> tuple[Array, Array]:
    """A first prior, with few atoms but one within an error of every row."""
    places: list[float] = []
    counts: list[int] = []
    for k in np.argsort(effect + se, kind="stable"):
        if not places or places[-1] < effect[k] - se[k]:
            places.append(effect[k] + se[k])
            counts.append(0)
        counts[-1] += 1
    return np.array(places), np.array(counts) / len(se)


def _assess(
    rows: _Likelihood, grid: Array, places: Array, weights: Array
) -> tuple[Nonparametric, Array, Array, Array]:
    density = rows.density(places, weights)
    peaks, heights = rows.peaks(np.union1d(grid, places), density)
    log_likelihood = np.log(density / (rows.se * np.sqrt(2 * np.pi))).sum()
    bound = len(density) * np.log(max(heights.max(), 1))
    return Nonparametric(places, weights, log_likelihood, bound), peaks, heights, density


def _merged(rows: _Likelihood, grid: Array, fit: Nonparametric, peaks: Array) -> Nonparametric:
    """The rounds leave clusters of atoms on each peak: make each one atom, at no real cost."""
    nearest = np.searchsorted((peaks[1:] + peaks[:-1]) / 2, fit.places)
    cluster = np.unique(nearest, return_inverse=True)[1]
    weights = np.bincount(cluster, fit.weights)
    places = np.bincount(cluster, fit.weights * fit.places) / weights
    if not (density := rows.density(places, weights)).min() > 1e-20:
        return fit
    merged = _assess(rows, grid, *rows.reweigh(places, weights, density))[0]
    return merged if merged.bound < max(100 * _TOLERANCE, fit.bound) else fit
