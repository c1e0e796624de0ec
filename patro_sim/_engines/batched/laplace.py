"""Many Laplace approximations at once, from values of the log density alone.

Differences are taken one sd apart, along the axes of the current approximation. At that width
they describe the bulk of a density, even one with a corner or a skew at its mode.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from patro_sim._numerics.arrays import Array

type LogDensity = Callable[[Array, Array], Array]
"""(which densities, points by coordinate, density and draw) -> log density."""

_STEP_LENGTHS = np.array([0.05, 0.3, 3.0])


@dataclass(frozen=True)
class Gaussians:
    """Leading axes are a batch. A draw is centre + root @ z, for a standard z."""

    centre: Array
    root: Array

    def __getitem__(self, index: Array | tuple[Array, Array]) -> "Gaussians":
        return Gaussians(self.centre[index], self.root[index])

    @property
    def inverse(self) -> Array:
        """Of `root`."""
        try:
            return np.linalg.inv(self.root)
        except np.linalg.LinAlgError:
            return np.linalg.pinv(self.root)

    def at(self, scores: Array) -> Array:
        """Points by coordinate, batch and draw, from scores by coordinate and draw."""
        return np.moveaxis(self.centre[..., None] + self.root @ scores, -2, 0)


def laplace(log_density: LogDensity, start: Gaussians, most_steps: int) -> tuple[Gaussians, Array]:
    """Damped Newton steps from `start`. Also gives the log density at each centre."""
    fit, size = Gaussians(start.centre.copy(), start.root.copy()), start.centre.shape[1]
    axes, (i, j) = np.eye(size), np.triu_indices(size, 1)
    stencil = np.hstack([axes, -axes, axes[:, i] + axes[:, j]])
    active = np.arange(len(fit.centre))
    height = log_density(active, fit.centre.T[..., None])[:, 0]
    for _ in range(most_steps):
        now = fit[active]
        with np.errstate(invalid="ignore"):
            rises = log_density(active, now.at(stencil)) - height[active, None]
        rises = np.clip(np.nan_to_num(rises, nan=0.0), -1e12, 1e12)
        ahead, behind, across = np.split(rises, [size, 2 * size], axis=1)
        curvature = -(ahead + behind)[:, None] * axes
        curvature[:, i, j] = curvature[:, j, i] = ahead[:, i] + ahead[:, j] - across
        bends, turn = np.linalg.eigh(curvature)
        bends = np.maximum(np.abs(bends), 0.05)
        step = np.einsum("pij,pi->pj", turn, (ahead - behind) / 2) / bends
        move = np.einsum("pij,pjk,pk->pi", now.root, turn, step, optimize=False)
        distance = np.sqrt((step**2 * bends).sum(axis=1))
        fit.root[active] = now.root @ turn / np.sqrt(np.minimum(bends, 1e3))[:, None]

        trial = now.centre + move
        value = log_density(active, trial.T[..., None])[:, 0]
        # Far from the mode, a step may gain much less than the quadratic promised.
        gained = np.nan_to_num(value - np.fmax(height[active], -1e300))
        poor = np.flatnonzero(
            (distance > 0.5) & (np.abs(gained - distance**2 / 2) > distance**2 / 10)
        )
        if len(poor):
            trials = now.centre[poor].T[..., None] + move[poor].T[..., None] * _STEP_LENGTHS
            values = log_density(active[poor], trials)
            row, best = np.arange(len(poor)), values.argmax(axis=1)
            better = values[row, best] > value[poor]
            trial[poor[better]] = trials[:, row, best].T[better]
            value[poor[better]] = values[row, best][better]
        moved = value > height[active]
        fit.centre[active[moved]], height[active[moved]] = trial[moved], value[moved]
        settled = ((distance < 0.7) | ~moved) & (np.abs(np.log(bends)).max(axis=1) < 1)
        if not len(active := active[~settled]):
            break
    return fit, height
