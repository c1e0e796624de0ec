"""The shape k of a generalised Pareto tail, for many samples at once.

This is Zhang and Stephens' (2009) estimator with the weak prior of Vehtari and others (2024), as
ArviZ has it. ArviZ fits one sample at a time, which would cost more than the posteriors.
"""

import numba
import numpy as np

from patro_sim._numerics.arrays import Array

_PRIOR_DRAWS = 10  # the weight of the prior on k, which is centred on ½
_FACTORS = 12  # multiplied before a log is taken; more could overflow


def pareto_k(values: Array) -> Array:
    """Of each row's upper tail. Moments below 1/k exist; a tail of ties gives −inf."""
    count = int(min(0.2 * values.shape[1], 3 * np.sqrt(values.shape[1])))
    tail = np.sort(np.partition(values, -count - 1, axis=1)[:, -count - 1 :], axis=1)
    with np.errstate(all="ignore"):
        excess = (tail[:, 1:] - tail[:, :1]) / (tail[:, -1:] - tail[:, :1])
        quartile = excess[:, [int(count / 4 + 0.5) - 1]]
        points = 30 + int(np.sqrt(count))
        grid = 1 + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
        # For each θ = −k/σ on the grid, the likeliest k and its log likelihood.
        shapes = _mean_logs(grid, excess)
        likelihood = count * (np.log(-grid / shapes) - shapes - 1)
        weight = np.exp(likelihood - likelihood.max(axis=1, keepdims=True))
        best = (weight * grid).sum(axis=1) / weight.sum(axis=1)
        shape = _mean_logs(best[:, None], excess)[:, 0]
    shrunk = (count * shape + _PRIOR_DRAWS / 2) / (count + _PRIOR_DRAWS)
    shape = np.where(quartile[:, 0] > 0, shrunk, -np.inf)
    return np.where(np.isfinite(tail[:, -1]) & ~np.isnan(shape), shape, np.inf)


@numba.njit(cache=True, error_model="numpy")
def _mean_logs(grid: Array, excess: Array) -> Array:
    """The mean of log(1 − θ·x) over each row of x, for each θ; as logs of products, for speed."""
    result = np.zeros(grid.shape)
    product = np.ones(grid.shape[1])
    for i in range(len(grid)):
        for start in range(0, excess.shape[1], _FACTORS):
            product[:] = 1.0
            for x in excess[i, start : start + _FACTORS]:
                for k in range(len(product)):
                    product[k] *= 1 - grid[i, k] * x
            result[i] += np.log(product)
    return result / excess.shape[1]
