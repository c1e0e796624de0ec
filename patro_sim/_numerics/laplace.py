"""Many Laplace approximations at once, from values of the log density alone.

Differences are taken one sd apart, along the axes of the current approximation. At that width
they describe the bulk of a density, even one with a corner or a skew at its mode.

The approximation is that of Tierney and Kadane (1986).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from patro_sim._numerics.arrays import Array

type LogDensity = Callable[[Array, Array], Array]
"""(which densities, points by coordinate, density and draw) -> log density."""

# Curvatures are in units of the current fit, so these let a step widen it 4.5 times at most, and
# narrow it 32 times. A flat or rough stretch then cannot throw the next differences far off.
_LEAST_CURVATURE = 0.05
_MOST_CURVATURE = 1e3
_STEEPEST = 1e12  # stands in for the infinite fall at the edge of a support
_NO_DENSITY = -1e300

_STEP_LENGTHS = np.array([0.05, 0.3, 3.0])  # tried, as multiples of Newton's, where that misleads
_MISFIT = 0.2  # the relative error in the promised gain at which it does
_SHORT = 0.5  # sd: a step that is not worth a line search

# A search ends when its step is this short, in sd, and no variance changes by more than a factor e.
_ARRIVED = 0.7
_SETTLED_LOG_CURVATURE = 1.0


@dataclass(frozen=True)
class Gaussians:
    """Leading axes are a batch. A draw is centre + root @ z, for a standard z."""

    centre: Array
    root: Array

    def __getitem__(self, index: Any) -> "Gaussians":
        return Gaussians(self.centre[index], self.root[index])

    @property
    def inverse(self) -> Array:
        """The inverse of `root`, which turns a point into its z-scores."""
        try:
            return np.linalg.inv(self.root)
        except np.linalg.LinAlgError:
            return np.linalg.pinv(self.root)

    def at(self, z_scores: Array) -> Array:
        """Points by coordinate, batch and draw, from z-scores by coordinate and draw."""
        return np.moveaxis(self.centre[..., None] + self.root @ z_scores, -2, 0)


def laplace(log_density: LogDensity, start: Gaussians, most_steps: int) -> tuple[Gaussians, Array]:
    """Damped Newton steps from `start`. Also gives the log density at each centre."""
    fit = Gaussians(start.centre.copy(), start.root.copy())
    active = np.arange(len(fit.centre))
    height = log_density(active, fit.centre.T[..., None])[:, 0]
    for _ in range(most_steps):
        now = fit[active]
        slope, curvature = _differences(log_density, active, now, height[active])
        # Along the curvature's own axes, Newton's step is slope / curvature in each.
        curvatures, turn = np.linalg.eigh(curvature)
        curvatures = np.maximum(np.abs(curvatures), _LEAST_CURVATURE)
        step = np.einsum("pij,pi->pj", turn, slope) / curvatures
        move = np.einsum("pij,pjk,pk->pi", now.root, turn, step, optimize=False)
        distance = np.sqrt((step**2 * curvatures).sum(axis=1))  # in the new sd
        narrowing = np.sqrt(np.minimum(curvatures, _MOST_CURVATURE))
        fit.root[active] = now.root @ turn / narrowing[:, None]

        trial, value = _line_search(log_density, active, now.centre, move, height[active], distance)
        moved = value > height[active]
        fit.centre[active[moved]] = trial[moved]
        height[active[moved]] = value[moved]
        in_place = (distance < _ARRIVED) | ~moved
        in_scale = np.abs(np.log(curvatures)).max(axis=1) < _SETTLED_LOG_CURVATURE
        active = active[~(in_place & in_scale)]
        if not len(active):
            break
    return fit, height


def _differences(
    log_density: LogDensity, which: Array, fit: Gaussians, height: Array
) -> tuple[Array, Array]:
    """The gradient and minus the Hessian, in the coordinates z of each fit.

    With r(z) the rise above the centre: gᵢ = (r(eᵢ) − r(−eᵢ))/2, Hᵢᵢ = −r(eᵢ) − r(−eᵢ), and
    Hᵢⱼ = r(eᵢ) + r(eⱼ) − r(eᵢ + eⱼ).
    """
    size = fit.centre.shape[1]
    axes = np.eye(size)
    i, j = np.triu_indices(size, 1)
    stencil = np.hstack([axes, -axes, axes[:, i] + axes[:, j]])
    with np.errstate(invalid="ignore"):
        rises = log_density(which, fit.at(stencil)) - height[:, None]
    rises = np.clip(np.nan_to_num(rises, nan=0.0), -_STEEPEST, _STEEPEST)
    ahead, behind, across = np.split(rises, [size, 2 * size], axis=1)
    curvature = -(ahead + behind)[:, None] * axes
    curvature[:, i, j] = curvature[:, j, i] = ahead[:, i] + ahead[:, j] - across
    return (ahead - behind) / 2, curvature


def _line_search(
    log_density: LogDensity,
    which: Array,
    centre: Array,
    move: Array,
    height: Array,
    distance: Array,
) -> tuple[Array, Array]:
    """The point at the end of each move and its log density, or a better point along the line.

    Other lengths are tried only where the gain is far from the quadratic's, distance²/2.
    """
    trial = centre + move
    value = log_density(which, trial.T[..., None])[:, 0]
    gained = np.nan_to_num(value - np.fmax(height, _NO_DENSITY))
    promised = distance**2 / 2
    poor = np.flatnonzero((distance > _SHORT) & (np.abs(gained - promised) > _MISFIT * promised))
    if len(poor):
        trials = centre[poor].T[..., None] + move[poor].T[..., None] * _STEP_LENGTHS
        values = log_density(which[poor], trials)
        rows = np.arange(len(poor))
        best = values.argmax(axis=1)
        better = values[rows, best] > value[poor]
        trial[poor[better]] = trials[:, rows, best].T[better]
        value[poor[better]] = values[rows, best][better]
    return trial, value
