"""Integrating σ out once for all datasets, where it meets them through one sum of squares.

Any dataset at any effect has, up to a known factor, the likelihood of one whose estimate is exactly
the effect and whose variance holds all its squares. So one table against that variance serves all.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline

from patro_sim._engines.batched.curves import IMPOSSIBLE, Integrals, SinhGrid
from patro_sim._engines.batched.nested import Nested
from patro_sim._experiments.unknown_sigma import UnknownSigma
from patro_sim._numerics.arrays import Array

_KNOTS = SinhGrid(400, 0.04)  # in sd of the log variance, out to 100 of them
_FARTHEST = 60.0  # in the log variance, past which squares could overflow
_DEEPEST = 700.0  # below the top; past a cliff the spline would ring all along the table


@dataclass(frozen=True)
class Tabulated(Nested):
    """`inner` is the grid over σ with which the table is made."""

    experiment: UnknownSigma

    name = "tabulated quadrature"

    @cached_property
    def _table(self) -> tuple[CubicSpline, Array]:
        """The log likelihood against the log variance, and its error at the knots."""
        _, _, centre, spread = self.experiment.y_range()
        offsets = spread * _KNOTS.z
        knots = centre + offsets[np.abs(offsets) < _FARTHEST]
        data, _ = self.experiment.datasets_at(np.zeros(len(knots)), knots)
        found = super().integrate(data, np.zeros((len(knots), 1)))
        possible = found.log[:, 0] > found.log.max() - _DEEPEST
        knots, log, error = knots[possible], found.log[possible, 0], found.error[possible, 0]
        # The spline goes through every other knot, and the rest show its error.
        spline = CubicSpline(knots[::2], log[::2])
        error += np.convolve(np.abs(spline(knots) - log), np.ones(3), "same")
        return spline, error[::2]

    def integrate(
        self, data: Array, effects: Array, fit: object = None, rng: object = None
    ) -> Integrals:
        spline, errors = self._table
        log_variance, log_factor = self.experiment.with_squares_pooled(data, effects)
        log = spline(np.clip(log_variance, *spline.x[[0, -1]])) + log_factor
        error = np.interp(log_variance, spline.x, errors, left=1, right=1)
        return Integrals(np.fmax(log, IMPOSSIBLE), np.fmin(error, 1))
