"""Where a grid's points put the scales: about evenly in the normal scores of their priors.

The log of a spread that may be near zero has a long tail on one side and a cliff on the other.
Even steps that resolved the cliff would take hundreds of nodes to cover the tail. So, in PyMC's
unbounded coordinates and with z a normal score,

    scale = centre + width·(z + lean·(√(z² + 4) − 2))
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from patro_sim._numerics.arrays import Array

_STEP = 1.4  # the widest of a grid, in normal scores
_FITTED = 2.0  # the normal score, on either side, whose quantiles are matched
_MOST_LEAN = 0.8  # at 1 the short side would end at a bound


@dataclass(frozen=True)
class Scales:
    """Each is by scale."""

    centre: Array
    width: Array
    lean: Array

    @classmethod
    def of(cls, draws: Array) -> "Scales":
        """From draws of the prior, by draw and scale."""
        levels = ndtr([-_FITTED, 0, _FITTED])
        low, centre, high = np.reshape(
            [np.nanquantile(each, levels) for each in draws.T], (-1, 3)
        ).T
        width = (high - low) / (2 * _FITTED)
        lean = (low + high - 2 * centre) / (2 * width * _bend(np.array(_FITTED)))
        return cls(centre, width, np.clip(lean, -_MOST_LEAN, _MOST_LEAN))

    def __len__(self) -> int:
        return len(self.centre)

    def at(self, points: Array) -> Array:
        z = _STEP * points
        return self.centre + self.width * (z + self.lean * _bend(z))

    def log_jacobian(self, points: Array) -> Array:
        z = _STEP * points
        return np.log(_STEP * self.width * (1 + self.lean * z / np.hypot(z, 2))).sum(axis=1)


def _bend(z: Array) -> Array:
    return np.hypot(z, 2) - 2
