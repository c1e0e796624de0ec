"""Distribution and quantile functions of densities that are known on Gauss panels."""

from dataclasses import dataclass
from functools import cached_property

import numba
import numpy as np

from patro_sim._numerics.arrays import Array
from patro_sim._numerics.gauss import gauss_rule, series_at
from patro_sim._numerics.quantiles import past_atoms, solve

type _Batch = tuple[Array, Array, Array, Array, Array, Array, Array]


@dataclass(frozen=True)
class Piecewise:
    """A batch of distributions, each on panels that may overlap, and on shared point masses."""

    left: Array
    right: Array
    weight: Array  # (panels, points)
    starts: Array  # distribution i owns panels starts[i]:starts[i + 1]
    atoms: Array  # ascending
    atom_weight: Array  # (distributions, atoms)

    @cached_property
    def _batch(self) -> _Batch:
        """With each panel's mass, and the Chebyshev series of its mass up to a point."""
        rule = gauss_rule(self.weight.shape[1])
        series = self.weight @ (rule.to_antiderivative / rule.weights[:, None])
        mass = self.weight @ np.ones(len(rule.nodes))
        before = np.cumulative_sum(self.atom_weight, axis=1, include_initial=True)
        return self.starts, self.left, self.right, self.atoms, mass, series, before

    def cdf(self, points: Array, strict: bool = False) -> Array:
        """P(X ≤ point), or P(X < point) if `strict`, at one point a distribution."""
        points = np.nextafter(points, -np.inf) if strict else np.array(points, dtype=float)
        return _cdfs(self._batch, points)

    def quantile(self, levels: Array, which: Array, guess: Array | None = None) -> Array:
        """The least x with P(X ≤ x) ≥ level, for distribution `which` at each level."""
        guess = np.full(len(which), np.nan) if guess is None else guess
        return _quantiles(self._batch, np.array(levels, dtype=float), which, guess)


@numba.njit(cache=True, error_model="numpy")
def _cdf(batch: _Batch, i: int, x: float) -> tuple[float, float]:
    starts, left, right, atoms, mass, series, before = batch
    below = before[i, np.searchsorted(atoms, x, side="right")]
    density = 0.0
    for p in range(starts[i], starts[i + 1]):
        if right[p] <= x:
            below += mass[p]
        elif left[p] < x:
            stretch = 2 / (right[p] - left[p])
            value, slope = series_at(series, p, (x - left[p]) * stretch - 1)
            below += value
            density += slope * stretch
    return min(max(below, 0.0), 1.0), density


@numba.njit(cache=True)
def _cdfs(batch: _Batch, points: Array) -> Array:
    result = np.empty(len(points))
    for i in range(len(points)):
        result[i] = _cdf(batch, i, points[i])[0]
    return result


@numba.njit(cache=True, error_model="numpy")
def _quantiles(batch: _Batch, levels: Array, which: Array, guesses: Array) -> Array:
    starts, left, right, atoms = batch[:4]
    result = np.empty(len(levels))
    for k in range(len(levels)):
        i = which[k]
        low, high = (atoms[0], atoms[-1]) if len(atoms) else (np.inf, -np.inf)
        for p in range(starts[i], starts[i + 1]):
            low = min(low, left[p])
            high = max(high, right[p])
        low, high = past_atoms(_cdf, batch, i, levels[k], atoms, np.nextafter(low, -np.inf), high)
        result[k] = solve(_cdf, batch, i, levels[k], low, high, guesses[k])
    return result
