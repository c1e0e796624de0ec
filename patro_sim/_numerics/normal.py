"""Expectations of Φ and of its integral, where the newsvendor spends most of its time.

Both come from tables of Taylor series, which are several times as fast as SciPy. They are right
to about 1e-15, and to nine digits in the lower tail down to −10.
"""

import numba
import numpy as np
from scipy.special import eval_hermitenorm, factorial, ndtr, ndtri

from patro_sim._numerics.arrays import NOISE, Array, Nodes
from patro_sim._numerics.quantiles import solve

_REACH = 10  # sd; beyond it Φ is within 1e-23 of 0 or 1
_KNOTS_PER_SD = 64
_TERMS = 6  # half a step from a knot, the next term is under 1e-15


def _taylor_tables() -> tuple[Array, Array]:
    """Coefficients by knot, of φ(k) + k·Φ(k) and of its derivative Φ(k)."""
    knots = np.linspace(-_REACH, _REACH, 2 * _REACH * _KNOTS_PER_SD + 1)
    density = np.exp(-0.5 * knots**2) / np.sqrt(2 * np.pi)
    of_density = [(-1) ** j * eval_hermitenorm(j, knots) * density for j in range(_TERMS - 1)]
    derivatives = np.column_stack([density + knots * ndtr(knots), ndtr(knots), *of_density])
    factorials = factorial(np.arange(_TERMS))
    return derivatives[:, :-1] / factorials, derivatives[:, 1:] / factorials


_EXCESS, _CDF = _taylor_tables()


def excess(z_score: Array) -> Array:
    """E[(k − Z)⁺] = φ(k) + k·Φ(k), for a standard normal Z."""
    return _excesses(_EXCESS, np.ravel(z_score)).reshape(np.shape(z_score))


def expected_mismatch(
    nodes: Nodes, weights: tuple[Array, Array], level: Array, ratio: float, least: float
) -> Array:
    """Under each set of weights, E[σ·(excess(k) − ratio·k − least)] where k = (level − τ)/σ."""
    sigma = np.broadcast_to(nodes.quantities[NOISE], nodes.effect.shape)
    points = nodes.effect, sigma, *weights
    return _mismatches(_EXCESS, points, nodes.owner, np.array(level, dtype=float), ratio, least)


def predictive_quantile(nodes: Nodes, level: float) -> Array:
    """The quantile of τ + σ·Z under each distribution."""
    side = 1.0 if level < 0.5 else -1.0  # mirrored, since the lower tail of Φ is the precise one
    level = min(level, 1 - level)
    sigma = np.broadcast_to(nodes.quantities[NOISE], nodes.effect.shape)
    mean = side * nodes.mean
    sd = np.sqrt(nodes.sd**2 + nodes.expect(nodes.quantities[NOISE] ** 2))
    odds = np.sqrt(level / (1 - level))  # Cantelli's inequality gives a bracket
    batch = _CDF, nodes.starts, nodes.effect, sigma, nodes.weight, side
    guess = mean + sd * ndtri(level)
    return side * _quantiles(batch, level, mean - sd / odds, mean + sd * odds, guess)


@numba.njit(cache=True, inline="always")
def _series(table: Array, z_score: float) -> tuple[float, float]:
    """A tabulated function and its slope. Past the table's ends, they are those at the end."""
    place = (0.0 if np.isnan(z_score) else min(max(z_score, -_REACH), _REACH)) + _REACH
    knot = np.uint64(place * _KNOTS_PER_SD + 0.5)
    step = place - knot * (1 / _KNOTS_PER_SD)
    value = slope = 0.0
    for term in range(_TERMS - 1, -1, -1):
        slope = slope * step + value
        value = value * step + table[knot, term]
    return value, slope


@numba.njit(cache=True, inline="always")
def _excess(table: Array, z_score: float) -> float:
    return (
        _series(table, z_score)[0] if abs(z_score) < _REACH else (0.0 if z_score < 0 else z_score)
    )


@numba.njit(cache=True, fastmath={"contract"})
def _excesses(table: Array, z_scores: Array) -> Array:
    result = np.empty(len(z_scores))
    for i in range(len(z_scores)):
        result[i] = _excess(table, z_scores[i])
    return result


@numba.njit(cache=True, error_model="numpy", fastmath={"contract"})
def _mismatches(
    table: Array, points: tuple[Array, ...], owner: Array, level: Array, ratio: float, least: float
) -> Array:
    effect, sigma, first_weight, second_weight = points
    result = np.zeros((2, len(level)))
    for row in range(len(owner)):
        here = level[owner[row]]
        first = second = 0.0
        for j in range(effect.shape[1]):
            k = (here - effect[row, j]) / sigma[row, j]
            value = sigma[row, j] * (_excess(table, k) - ratio * k - least)
            first += first_weight[row, j] * value
            second += second_weight[row, j] * value
        result[0, owner[row]] += first
        result[1, owner[row]] += second
    return result


@numba.njit(cache=True, error_model="numpy", fastmath={"contract"})
def _predictive_cdf(batch: tuple, i: int, x: float) -> tuple[float, float]:
    """E[Φ((x − τ)/σ)] and its derivative."""
    table, starts, effect, sigma, weight, side = batch
    below = density = 0.0
    for row in range(starts[i], starts[i + 1]):
        for j in range(effect.shape[1]):
            precision = 1 / sigma[row, j]
            value, slope = _series(table, (x - side * effect[row, j]) * precision)
            below += weight[row, j] * value
            density += weight[row, j] * slope * precision
    return below, density


@numba.njit(cache=True, error_model="numpy")
def _quantiles(batch: tuple, level: float, low: Array, high: Array, guess: Array) -> Array:
    result = np.empty(len(guess))
    for i in range(len(guess)):
        result[i] = solve(_predictive_cdf, batch, i, level, low[i], high[i], guess[i])
    return result
