"""Distribution and quantile functions of densities that are known on Gauss panels."""

from dataclasses import dataclass
from functools import cached_property

import numba
import numpy as np

from patro_sim._numerics.arrays import Array
from patro_sim._numerics.gauss import gauss_rule, series_at
from patro_sim._numerics.quantiles import past_atoms, solve

type _Batch = tuple[Array, Array, Array, Array, Array]


@dataclass(frozen=True)
class Piecewise:
    """A batch of distributions. Panels may overlap; one of zero width is a point mass."""

    left: Array
    right: Array
    weight: Array  # (panels, points)
    starts: Array  # distribution i owns panels starts[i]:starts[i + 1]

    @cached_property
    def _batch(self) -> _Batch:
        """With each panel's mass, and the Chebyshev series of its mass up to a point."""
        rule = gauss_rule(self.weight.shape[1])
        series = self.weight @ (rule.to_antiderivative / rule.weights[:, None])
        mass = self.weight @ np.ones(len(rule.nodes))
        return self.starts, self.left, self.right, mass, series

    @cached_property
    def _atoms(self) -> Array:
        return np.unique(self.left[self.left == self.right])

    def cdf(self, points: Array, strict: bool = False) -> Array:
        """P(X ≤ point), or P(X < point) if `strict`, at one point a distribution."""
        points = np.nextafter(points, -np.inf) if strict else np.array(points, dtype=float)
        return _cdfs(self._batch, points)

    def quantile(self, levels: Array, which: Array, guess: Array | None = None) -> Array:
        """The least x with P(X ≤ x) ≥ level, for distribution `which` at each level."""
        guess = np.full(len(which), np.nan) if guess is None else guess
        return _quantiles(self._batch, self._atoms, np.array(levels, dtype=float), which, guess)


@numba.njit(cache=True, error_model="numpy")
def _cdf(batch: _Batch, i: int, x: float) -> tuple[float, float]:
    starts, left, right, mass, series = batch
    below = density = 0.0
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
def _quantiles(batch: _Batch, atoms: Array, levels: Array, which: Array, guesses: Array) -> Array:
    starts, left, right = batch[:3]
    result = np.empty(len(levels))
    for k in range(len(levels)):
        i = which[k]
        low = np.nextafter(left[starts[i] : starts[i + 1]].min(), -np.inf)
        high = right[starts[i] : starts[i + 1]].max()
        low, high = past_atoms(_cdf, batch, i, levels[k], atoms, low, high)
        result[k] = solve(_cdf, batch, i, levels[k], low, high, guesses[k])
    return result
