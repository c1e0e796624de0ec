"""Distribution and quantile functions of densities that are known on Gauss panels."""

from dataclasses import dataclass
from functools import cached_property

import numba
import numpy as np

from patro_sim._numerics.arrays import Array
from patro_sim._numerics.gauss import gauss_rule, series_at


@dataclass(frozen=True)
class Piecewise:
    """A batch of distributions. Panels may overlap; one of zero width is a point mass."""

    left: Array
    right: Array
    weight: Array  # (panels, points)
    starts: Array  # distribution i owns panels starts[i]:starts[i + 1]

    @cached_property
    def _panels(self) -> tuple[Array, Array, Array, Array]:
        rule = gauss_rule(self.weight.shape[1])
        series = self.weight @ (rule.to_antiderivative / rule.weights[:, None])
        return self.left, self.right, self.weight.sum(axis=1), series

    def cdf(self, points: Array, strict: bool = False) -> Array:
        """P(X ≤ point), or P(X < point) if `strict`, at one point a distribution."""
        points = np.nextafter(points, -np.inf) if strict else np.array(points, dtype=float)
        return _cdfs(self._panels, self.starts, points)

    def quantile(
        self, levels: Array, which: Array, guess: tuple[Array, Array] | None = None
    ) -> Array:
        """The least x with P(X ≤ x) ≥ level, for distribution `which` at each level.

        A `guess` at each answer and at the density there shortens the search.
        """
        start, slope = guess or np.full((2, len(which)), np.nan)
        levels = np.array(levels, dtype=float)
        return _quantiles(self._panels, self.starts, levels, which, start, slope)


@numba.njit(cache=True, error_model="numpy")
def _cdf(panels: tuple[Array, Array, Array, Array], first: int, stop: int, x: float) -> float:
    left, right, mass, series = panels
    total = 0.0
    for p in range(first, stop):
        if right[p] <= x:
            total += mass[p]
        elif left[p] < x:
            total += series_at(series[p], 2 * (x - left[p]) / (right[p] - left[p]) - 1)
    return min(max(total, 0.0), 1.0)


@numba.njit(cache=True)
def _cdfs(panels: tuple[Array, Array, Array, Array], starts: Array, points: Array) -> Array:
    result = np.empty(len(points))
    for i in range(len(points)):
        result[i] = _cdf(panels, starts[i], starts[i + 1], points[i])
    return result


@numba.njit(cache=True, error_model="numpy")
def _quantiles(
    panels: tuple[Array, Array, Array, Array],
    starts: Array,
    levels: Array,
    which: Array,
    guesses: Array,
    slopes: Array,
) -> Array:
    left, right = panels[0], panels[1]
    result = np.empty(len(levels))
    for i in range(len(levels)):
        first, stop, level = starts[which[i]], starts[which[i] + 1], levels[i]
        low, high = np.nextafter(left[first:stop].min(), -np.inf), right[first:stop].max()
        # Point masses are settled first, which leaves a continuous function to solve.
        settled = np.nan
        for p in range(first, stop):
            if left[p] == right[p] and low < left[p] <= high and left[p] != settled:
                settled, just_below = left[p], np.nextafter(left[p], -np.inf)
                if _cdf(panels, first, stop, settled) < level:
                    low = settled
                elif _cdf(panels, first, stop, just_below) < level:
                    low, high = just_below, settled
                else:
                    high = just_below
        x, slope, before, miss_before = guesses[i], slopes[i], np.nan, np.nan
        for step in range(300):  # the secant method, with bisections where it strays or stalls
            if not low < x < high or (step > 8 and step % 2):
                x = (low + high) / 2
            if not low < x < high:
                x = high
                break
            miss = _cdf(panels, first, stop, x) - level
            if abs(miss) < 1e-13 * min(level, 1 - level) + 4e-16 * level:
                break
            low, high = (x, high) if miss < 0 else (low, x)
            if step:
                slope = (miss - miss_before) / (x - before)
            before, miss_before, x = x, miss, x - miss / slope
        result[i] = x
    return result
