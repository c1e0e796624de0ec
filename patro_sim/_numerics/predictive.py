"""Quantiles of τ + σ·Z, for a standard normal Z and a weighted set of (τ, σ)."""

import math

import numba
import numpy as np
from scipy.special import ndtri

from patro_sim._numerics.arrays import Array, Nodes
from patro_sim._numerics.quantiles import solve


def predictive_quantile(nodes: Nodes, level: float) -> Array:
    """One quantile for each dataset. σ is the quantity `sigma`."""
    side = 1.0 if level < 0.5 else -1.0  # mirrored, since the lower tail of Φ is the precise one
    level = min(level, 1 - level)
    sigma = np.broadcast_to(nodes.quantities["sigma"], nodes.effect.shape)
    mean = side * nodes.mean
    sd = np.sqrt(nodes.sd**2 + nodes.expect(sigma**2))
    odds = np.sqrt(level / (1 - level))  # Cantelli's inequality gives a bracket
    batch = nodes.starts, nodes.effect, sigma, nodes.weight, side
    guess = mean + sd * ndtri(level)
    return side * _quantiles(batch, level, mean - sd / odds, mean + sd * odds, guess)


@numba.njit(cache=True, error_model="numpy")
def _cdf(batch: tuple, i: int, x: float) -> tuple[float, float]:
    """E[Φ((x − τ)/σ)] and its derivative."""
    starts, effect, sigma, weight, side = batch
    below = density = 0.0
    for row in range(starts[i], starts[i + 1]):
        for j in range(effect.shape[1]):
            z = (x - side * effect[row, j]) / sigma[row, j]
            below += weight[row, j] * math.erfc(-z / math.sqrt(2)) / 2
            density += weight[row, j] * math.exp(-z * z / 2) / sigma[row, j]
    return below, density / math.sqrt(2 * math.pi)


@numba.njit(cache=True, error_model="numpy")
def _quantiles(batch: tuple, level: float, low: Array, high: Array, guess: Array) -> Array:
    result = np.empty(len(guess))
    for i in range(len(guess)):
        result[i] = solve(_cdf, batch, i, level, low[i], high[i], guess[i])
    return result
