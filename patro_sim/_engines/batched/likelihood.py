"""The likelihood of the effect, with every other parameter integrated out."""

import numpy as np

from patro_sim._engines.base import Integrand
from patro_sim._engines.batched.nested import Grid, Nested
from patro_sim._experiments.joint import Datasets
from patro_sim._experiments.two_arms import TwoArms
from patro_sim._numerics.arrays import Array

_GRIDS = (
    Grid(8, 0.68),
    Grid(50, 0.25),
)  # over the other parameters; the second where the first fails
_TOLERANCE = 1e-4  # of a log likelihood
_MOST_POINTS = 2_000_000  # at once


def log_likelihood(
    joint: TwoArms, data: Datasets, effects: Array, rng: np.random.Generator | None = None
) -> tuple[Array, Array]:
    """log p(dataset | effect) and its estimated absolute error, each by dataset and effect.

    `effects` is one row for all the datasets, or a row for each. An error of 1 means unknown.
    """
    effects = np.broadcast_to(effects, (len(data), np.shape(effects)[-1]))
    found = np.full((2, *effects.shape), np.inf)
    for grid in _GRIDS:
        method = Nested(joint, Integrand(), grid, grid)
        rows, columns = np.nonzero(~(found[1] < _TOLERANCE))
        step = max(_MOST_POINTS // len(grid.u) ** len(joint.parameters), 1)
        for start in range(0, len(rows), step):
            i, j = rows[start : start + step], columns[start : start + step]
            found[:, i, j] = method._marginal(data[i], effects[i, j, None])[..., 0]
    return np.fmax(found[0], -1e30), np.fmin(found[1], 1)
