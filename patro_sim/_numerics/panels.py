"""Adaptive quadrature of many one-dimensional densities at once, in log space.

A panel is an interval with a Gauss–Legendre rule. Its `owner` is the density that it belongs to. A
panel is halved until the last terms of its Chebyshev series are negligible, the test of Trefethen's
Approximation Theory and Approximation Practice (2013).
"""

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
_MOST_SPLITS = 600  # for each density in one round; more means that it is noise
_ROUNDING = 2e-15  # relative, in a point or a log density
_NO_MASS = 40.0  # fall in log density, past which a point adds nothing to its panel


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
    """Panels of several densities, sorted by owner and then by position."""

    rule: GaussRule
    owner: Array
    left: Array
    right: Array
    log_density: Array  # (panels, points)
    error: Array  # of each density, relative to its mass

    @property
    def points(self) -> Array:
        return self.rule.points(self.left, self.right)

    @cached_property
    def _normalised(self) -> tuple[Array, Array]:
        count = len(self.error)
        first = np.flatnonzero(np.diff(self.owner, prepend=-1))
        top = np.full(count, -np.inf)
        flat = self.log_density.ravel()
        top[self.owner[first]] = np.maximum.reduceat(flat, first * len(self.rule.nodes))
        half = (self.right - self.left) / 2
        with np.errstate(divide="ignore", invalid="ignore"):  # a density may have no mass
            weights = np.exp(self.log_density - top[self.owner, None])
            total = np.bincount(self.owner, half * (weights @ self.rule.weights), count)
            weights *= self.rule.weights
            weights *= (half / total[self.owner])[:, None]
            return weights, top + np.log(total)

    @property
    def weights(self) -> Array:
        """Weights at the points that sum to 1 over each density."""
        return self._normalised[0]

    @property
    def log_mass(self) -> Array:
        """The log of each density's integral."""
        return self._normalised[1]

    def subdivided(self, log_density: LogDensity, parts: int) -> "Panels":
        """Each panel cut into equal parts, for integrands rougher than the density."""
        if parts == 1:
            return self
        edges = np.linspace(self.left, self.right, parts + 1, axis=1)
        left = edges[:, :-1].ravel()
        right = edges[:, 1:].ravel()
        owner = np.repeat(self.owner, parts)
        values = log_density(owner, self.rule.points(left, right))
        return Panels(self.rule, owner, left, right, values, self.error)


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
    rule = gauss_rule(accuracy.order)
    count = len(edges)
    usable = edges[:, 1:] > edges[:, :-1]
    owner, index = np.nonzero(usable if wanted is None else usable & wanted)
    left = edges[owner, index]
    right = edges[owner, index + 1]
    # Lower bounds on the log mass of each density, and of each of its tilted forms.
    floors = np.full((1 + len(tilts), count), -np.inf)
    unresolved = np.full(count, -np.inf)
    done = []
    for halvings in range(_MOST_HALVINGS + 1):
        points = rule.points_and_ends(left, right)
        values = log_density(owner, points)
        forms = [values, *(values + tilt(points) for tilt in tilts)]
        matters, rough = np.zeros((2, len(owner)), dtype=bool)
        errors = []
        for floor, form in zip(floors, forms, strict=True):
            ceiling, error = _assess(form, left, right, owner, rule, floor)
            matters |= ceiling > floor[owner] + np.log(accuracy.negligible)
            rough |= error > floor[owner] + np.log(accuracy.tolerance)
            errors.append(error)
        middle = (left + right) / 2
        split = matters & rough & (left < middle) & (middle < right)
        if halvings == _MOST_HALVINGS or split.sum() > _MOST_SPLITS * count:
            split[:] = False
        keep = matters & ~split
        np.maximum.at(unresolved, owner[keep], errors[0][keep])
        done.append((owner[keep], left[keep], right[keep], values[keep, 1:-1]))
        if not split.any():
            break
        owner = np.tile(owner[split], 2)
        left = np.concatenate([left[split], middle[split]])
        right = np.concatenate([middle[split], right[split]])
    owner, left, right, values = map(np.concatenate, zip(*done, strict=True))
    order = np.argsort(owner + 1j * left, kind="stable")  # a merge of runs that are nearly sorted
    with np.errstate(invalid="ignore"):
        error = np.nan_to_num(np.exp(unresolved - floors[0]))
    return Panels(rule, owner[order], left[order], right[order], values[order], error)


def _assess(
    values: Array, left: Array, right: Array, owner: Array, rule: GaussRule, floor: Array
) -> tuple[Array, Array]:
    """Each panel's ceiling on its log mass, and its log error. Raises each density's `floor`.

    The error is the size of the last two Chebyshev terms of the density, times the half width.
    """
    log_gaps = np.log(np.diff(rule.nodes, prepend=-1, append=1))
    peak, ceiling, least_roughness, hidden = _bounds(values, left, right, owner, log_gaps, floor)
    with np.errstate(all="ignore"):
        density = values[:, 1:-1] - peak[:, None]
        np.exp(np.maximum(density, -2 * _NO_MASS, out=density), out=density)
        roughness = np.abs(density @ rule.to_series[:, -2:]) @ np.ones(2)
        error = np.where(roughness > least_roughness, ceiling - 1 + np.log(roughness), -np.inf)
    return ceiling, np.where(hidden, ceiling, error)


@numba.njit(cache=True, error_model="numpy")
def _bounds(
    values: Array, left: Array, right: Array, owner: Array, log_gaps: Array, floor: Array
) -> tuple[Array, Array, Array, Array]:
    """What the values alone show of each panel.

    That is its highest value; a ceiling on its log mass; the roughness that rounding could give;
    and whether its mass hides between the last node and the edge. Its mass is at least any gap's
    width times the lower of that gap's ends, which raises `floor`.
    """
    peak, ceiling, least_roughness = np.full((3, len(values)), -np.inf)
    hidden = np.zeros(len(values), dtype=np.bool_)
    for p in range(len(values)):
        inner_peak = least_mass = -np.inf
        lowest = np.inf
        for j in range(1, len(log_gaps)):
            inner_peak = max(inner_peak, values[p, j])
            lowest = min(lowest, values[p, j])
        for j in range(len(log_gaps)):
            least_mass = max(least_mass, min(values[p, j], values[p, j + 1]) + log_gaps[j])
        peak[p] = inner_peak
        for end in (values[p, 0], values[p, -1]):
            if np.isfinite(end):  # a pole at a bound holds no mass by itself
                peak[p] = max(peak[p], end)
        if peak[p] == -np.inf:
            continue
        half = (right[p] - left[p]) / 2
        fall = peak[p] - lowest
        # Rounding in the log density, and in the points times its slope, is not worth chasing.
        noise = _ROUNDING * (abs(peak[p]) + abs(left[p]) / half * min(fall, 10.0))
        floor[owner[p]] = max(floor[owner[p]], least_mass + np.log(half) - 4 * noise)
        ceiling[p] = peak[p] + np.log(half) + 1
        least_roughness[p] = 0.0 if fall > _NO_MASS + 50 * noise else noise
        hidden[p] = peak[p] > inner_peak + 1 + noise
    return peak, ceiling, least_roughness, hidden
