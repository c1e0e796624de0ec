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

    def quantile(self, levels: Array, which: Array) -> Array:
        """The least x with P(X ≤ x) ≥ level, for distribution `which` at each level."""
        return _quantiles(self._panels, self.starts, np.array(levels, dtype=float), which)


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
    panels: tuple[Array, Array, Array, Array], starts: Array, levels: Array, which: Array
) -> Array:
    left, right = panels[0], panels[1]
    result = np.empty(len(levels))
    for i in range(len(levels)):
        first, stop, level = starts[which[i]], starts[which[i] + 1], levels[i]
        low, high, under, over = np.inf, -np.inf, -level, 1 - level
        for p in range(first, stop):
            low, high = min(low, left[p]), max(high, right[p])
        # Point masses are settled first, which leaves a continuous function to solve.
        for p in range(first, stop):
            if left[p] == right[p] and low <= left[p] <= high and (p == first or low < high):
                if p > first and left[p - 1] == right[p - 1] == left[p]:
                    continue
                before = _cdf(panels, first, stop, np.nextafter(left[p], -np.inf)) - level
                after = _cdf(panels, first, stop, left[p]) - level
                if before < 0:
                    low, under = left[p], after
                if after >= 0:
                    high, over = left[p], before
        x, side = high, 0
        for step in range(200):  # the Illinois method, with a bisection every fourth step
            x = (low + high) / 2
            if not low < x < high:
                x = high
                break
            secant = low - under * (high - low) / (over - under)
            if step % 4 != 3 and low < secant < high:
                x = secant
            miss = _cdf(panels, first, stop, x) - level
            if abs(miss) < 1e-13 * min(level, 1 - level) + 4e-16 * level:
                break
            if miss < 0:
                low, under, over, side = x, miss, over / 2 if side < 0 else over, -1
            else:
                high, over, under, side = x, miss, under / 2 if side > 0 else under, 1
        result[i] = x
    return result
