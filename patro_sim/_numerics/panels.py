"""Adaptive quadrature of many one-dimensional densities at once, in log space."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numba
import numpy as np

from patro_sim._numerics.arrays import Array
from patro_sim._numerics.gauss import GaussRule, gauss_rule

type LogDensity = Callable[[Array, Array], Array]
"""(which density each row belongs to, rows of points) -> log density."""

type Tilt = Callable[[Array], Array]
"""The log of a fast-growing factor whose integral against the density must be right too."""

_MOST_HALVINGS = 120
_MOST_PANELS_A_LINE = 600


@dataclass(frozen=True)
class Accuracy:
    """Points a panel, its allowed interpolation error, and the mass below which it is dropped.

    Both bounds are shares of the density's mass. Integrals of smooth functions come out far
    better than `tolerance`, since a Gauss rule has twice the degree of its interpolant.
    """

    order: int
    tolerance: float
    negligible: float


@dataclass(frozen=True)
class Panels:
    """Panels of several densities ("lines"), sorted by line and then by position."""

    rule: GaussRule
    owner: Array
    left: Array
    right: Array
    log_density: Array
    error: Array  # of each line, relative to its mass

    @property
    def points(self) -> Array:
        return self.rule.points(self.left, self.right)

    @cached_property
    def _normalised(self) -> tuple[Array, Array]:
        half_widths, count = (self.right - self.left) / 2, len(self.error)
        return _normalise(self.log_density, half_widths, self.rule.weights, self.owner, count)

    @property
    def weights(self) -> Array:
        """Weights at the points that sum to 1 over each line."""
        return self._normalised[0]

    @property
    def log_mass(self) -> Array:
        return self._normalised[1]

    def subdivided(self, log_density: LogDensity, parts: int) -> "Panels":
        """Each panel cut into equal parts, for integrands rougher than the density."""
        if parts == 1:
            return self
        edges = np.linspace(self.left, self.right, parts + 1, axis=1)
        left, right = edges[:, :-1].ravel(), edges[:, 1:].ravel()
        line = np.repeat(self.owner, parts)
        values = log_density(line, self.rule.points(left, right))
        return Panels(self.rule, line, left, right, values, self.error)


def integrate(
    log_density: LogDensity,
    edges: Array,
    accuracy: Accuracy,
    tilts: Sequence[Tilt] = (),
    wanted: Array | None = None,
) -> Panels:
    """Halve the panels between each row of sorted `edges` until every density is resolved.

    `wanted` can rule panels out beforehand. Between two edges a density should have one mode
    at most: then the highest value seen lies in the panel that holds it, so none is missed.
    """
    rule, count = gauss_rule(accuracy.order), len(edges)
    usable = edges[:, 1:] > edges[:, :-1]
    line, index = np.nonzero(usable if wanted is None else usable & wanted)
    left, right = edges[line, index], edges[line, index + 1]
    grid = np.concatenate([[-1.0], rule.nodes, [1.0]])
    last_terms = np.ascontiguousarray(rule.to_series[:, -2:].T)
    floors = np.full((1 + len(tilts), count), -np.inf)
    unresolved = np.full(count, -np.inf)
    done = []
    for halvings in range(_MOST_HALVINGS + 1):
        points = ((left + right) / 2)[:, None] + ((right - left) / 2)[:, None] * grid
        points[:, 0], points[:, -1] = left, right
        values = log_density(line, points)
        matters, rough = np.zeros((2, len(line)), dtype=bool)
        errors = []
        for floor, tilted in zip(
            floors, [values, *(values + tilt(points) for tilt in tilts)], strict=True
        ):
            ceiling, error = _assess(tilted, left, right, line, grid, last_terms, floor)
            matters |= ceiling > floor[line] + np.log(accuracy.negligible)
            rough |= error > floor[line] + np.log(accuracy.tolerance)
            errors.append(error)
        middle = (left + right) / 2
        split = matters & rough & (left < middle) & (middle < right)
        if halvings == _MOST_HALVINGS or split.sum() > _MOST_PANELS_A_LINE * count:
            split[:] = False
        keep = matters & ~split
        np.maximum.at(unresolved, line[keep], errors[0][keep])
        done.append((line[keep], left[keep], right[keep], values[keep, 1:-1]))
        if not split.any():
            break
        line = np.tile(line[split], 2)
        left, right = (
            np.concatenate([left[split], middle[split]]),
            np.concatenate([middle[split], right[split]]),
        )
    line, left, right, values = map(np.concatenate, zip(*done, strict=True))
    order = np.lexsort((left, line))
    with np.errstate(invalid="ignore"):
        error = np.nan_to_num(np.exp(unresolved - floors[0]))
    return Panels(rule, line[order], left[order], right[order], values[order], error)


@numba.njit(cache=True, error_model="numpy")
def _normalise(
    log_density: Array, half_widths: Array, rule_weights: Array, line: Array, count: int
) -> tuple[Array, Array]:
    top, total, weight = np.full(count, -np.inf), np.zeros(count), np.empty(log_density.shape)
    for p, j in np.ndindex(weight.shape):
        top[line[p]] = max(top[line[p]], log_density[p, j])
    for p, j in np.ndindex(weight.shape):
        weight[p, j] = np.exp(log_density[p, j] - top[line[p]]) * half_widths[p] * rule_weights[j]
        total[line[p]] += weight[p, j]
    for p, j in np.ndindex(weight.shape):
        weight[p, j] /= total[line[p]]
    return weight, top + np.log(total)


@numba.njit(cache=True, error_model="numpy")
def _assess(
    values: Array,
    left: Array,
    right: Array,
    line: Array,
    grid: Array,
    last_terms: Array,
    floor: Array,
) -> tuple[Array, Array]:
    """Each panel's ceiling on its log mass, and its log error. Raises each line's `floor`."""
    count, width = values.shape
    ceiling, error = np.full(count, -np.inf), np.full(count, -np.inf)
    log_gaps = np.log(grid[1:] - grid[:-1])
    for p in range(count):
        half = (right[p] - left[p]) / 2
        log_half = np.log(half)
        inner, lowest, least = -np.inf, np.inf, -np.inf
        for j in range(1, width - 1):
            inner, lowest = max(inner, values[p, j]), min(lowest, values[p, j])
        for j in range(width - 1):
            least = max(least, min(values[p, j], values[p, j + 1]) + log_gaps[j])
        peak = inner
        for end in (values[p, 0], values[p, -1]):
            if np.isfinite(end):
                peak = max(peak, end)
        if peak == -np.inf:
            continue
        # Rounding in the points and in the log density is not worth chasing.
        noise = 2e-15 * (abs(peak) + abs(left[p]) / half * min(peak - lowest, 10.0))
        floor[line[p]] = max(floor[line[p]], least + log_half - 4 * noise)
        ceiling[p] = peak + log_half + 1
        if peak > inner + 1 + noise:  # the mass hides between the last node and the edge
            error[p] = ceiling[p]
            continue
        first = second = 0.0
        for j in range(1, width - 1):
            density = np.exp(values[p, j] - peak)
            first += density * last_terms[0, j - 1]
            second += density * last_terms[1, j - 1]
        roughness = abs(first) + abs(second)
        if roughness > noise or peak - lowest > 40 + 50 * noise:
            error[p] = peak + log_half + np.log(roughness)
    return ceiling, error
