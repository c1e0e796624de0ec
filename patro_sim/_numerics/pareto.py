"""The shape k of a generalised Pareto tail, for many samples at once.

This is Zhang and Stephens' (2009) estimator with the weak prior of Vehtari and others (2024), as
ArviZ has it. ArviZ fits one sample at a time, which would cost more than the posteriors.
"""

import numpy as np
from scipy.special import softmax

from patro_sim._numerics.arrays import Array


def pareto_k(values: Array) -> Array:
    """Of each row's upper tail. Moments below 1/k exist; a tail of ties gives −inf."""
    count = int(min(0.2 * values.shape[1], 3 * np.sqrt(values.shape[1])))
    tail = np.sort(np.partition(values, -count - 1, axis=1)[:, -count - 1 :], axis=1)
    with np.errstate(all="ignore"):
        excess = (tail[:, 1:] - tail[:, :1]) / (tail[:, -1:] - tail[:, :1])
        quartile = excess[:, [int(count / 4 + 0.5) - 1]]
        points = 30 + int(np.sqrt(count))
        grid = 1 + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
        shapes = np.log1p(-grid[..., None] * excess[:, None]).mean(axis=2)
        likelihood = count * (np.log(-grid / shapes) - shapes - 1)
        best = (softmax(likelihood, axis=1) * grid).sum(axis=1, keepdims=True)
        shape = np.log1p(-best * excess).mean(axis=1)
    shape = np.where(quartile[:, 0] > 0, (count * shape + 5) / (count + 10), -np.inf)
    return np.where(np.isfinite(tail[:, -1]), shape, np.inf)
