"""Expectations of Φ and of its integral, where the newsvendor spends most of its time.

Both come from tables of Taylor series, which are several times as fast as SciPy. They are right
to about 1e-15, and to nine digits in the lower tail down to −10.
"""

import numba
import numpy as np
from scipy.special import eval_hermitenorm, factorial, ndtr, ndtri

from patro_sim._numerics.arrays import Array, Nodes

_REACH, _STEPS_A_UNIT, _TERMS = 10, 64, 6


def _taylor_tables() -> tuple[Array, Array]:
    knots = np.linspace(-_REACH, _REACH, 2 * _REACH * _STEPS_A_UNIT + 1)
    density = np.exp(-0.5 * knots**2) / np.sqrt(2 * np.pi)
    slopes = [(-1) ** j * eval_hermitenorm(j, knots) * density for j in range(_TERMS - 1)]
    derivatives = np.column_stack([density + knots * ndtr(knots), ndtr(knots), *slopes])
    factorials = factorial(np.arange(_TERMS))
    return derivatives[:, :-1] / factorials, derivatives[:, 1:] / factorials


_EXCESS, _CDF = _taylor_tables()


def excess(score: Array) -> Array:
    """E[(k − Z)⁺] for a standard normal Z."""
    return _excesses(_EXCESS, np.ravel(score)).reshape(np.shape(score))


def expected_mismatch(
    nodes: Nodes, weights: tuple[Array, Array], level: Array, ratio: float, least: float
) -> Array:
    """Under each set of weights, E[σ·(excess(k) − ratio·k − least)] where k = (level − τ)/σ."""
    sigma = np.broadcast_to(nodes.sigma, nodes.effect.shape)
    points = nodes.effect, sigma, *weights
    return _mismatches(_EXCESS, points, nodes.owner, np.array(level, dtype=float), ratio, least)


def predictive_quantile(nodes: Nodes, level: float) -> Array:
    """The quantile of τ + σ·Z under each distribution."""
    side = 1.0 if level < 0.5 else -1.0  # the lower tail of Φ is the precise one
    points = nodes.effect, np.broadcast_to(nodes.sigma, nodes.effect.shape), nodes.weight
    mean, sd, level = side * nodes.mean, np.hypot(nodes.sd, nodes.rms_sigma), min(level, 1 - level)
    return side * _quantiles(_CDF, points, nodes.starts, mean, sd, side, level, ndtri(level))


@numba.njit(cache=True, inline="always")
def _series(table: Array, score: float) -> tuple[float, float]:
    """A tabulated function and its slope. Past the table's ends, they are those at the end."""
    place = (min(max(score, -_REACH), _REACH) if score == score else 0.0) + _REACH
    row = np.uint64(place * _STEPS_A_UNIT + 0.5)
    step, value, slope = place - row * (1 / _STEPS_A_UNIT), 0.0, 0.0
    for term in range(_TERMS - 1, -1, -1):
        value, slope = value * step + table[row, term], slope * step + value
    return value, slope


@numba.njit(cache=True, inline="always")
def _excess(table: Array, score: float) -> float:
    return _series(table, score)[0] if abs(score) < _REACH else (0.0 if score < 0 else score)


@numba.njit(cache=True, fastmath={"contract"})
def _excesses(table: Array, scores: Array) -> Array:
    result = np.empty(len(scores))
    for i in range(len(scores)):
        result[i] = _excess(table, scores[i])
    return result


@numba.njit(cache=True, error_model="numpy", fastmath={"contract"})
def _mismatches(
    table: Array, points: tuple[Array, ...], owner: Array, level: Array, ratio: float, least: float
) -> Array:
    effect, sigma, first_weight, second_weight = points
    result = np.zeros((2, len(level)))
    for row in range(len(owner)):
        first, second, here = 0.0, 0.0, level[owner[row]]
        for j in range(effect.shape[1]):
            k = (here - effect[row, j]) / sigma[row, j]
            value = sigma[row, j] * (_excess(table, k) - ratio * k - least)
            first += first_weight[row, j] * value
            second += second_weight[row, j] * value
        result[0, owner[row]] += first
        result[1, owner[row]] += second
    return result


@numba.njit(cache=True, error_model="numpy", fastmath={"contract"})
def _quantiles(
    table: Array,
    points: tuple[Array, ...],
    starts: Array,
    mean: Array,
    sd: Array,
    side: float,
    level: float,
    score: float,
) -> Array:
    """Newton's method on the log of the distribution function, kept within a bracket."""
    effect, sigma, weight = points
    result = np.empty(len(mean))
    for i in range(len(mean)):
        odds = np.sqrt(level / (1 - level))  # Cantelli's inequality gives the bracket
        low, x, high = mean[i] - sd[i] / odds, mean[i] + sd[i] * score, mean[i] + sd[i] * odds
        for attempt in range(200):
            below = density = 0.0
            for row in range(starts[i], starts[i + 1]):
                for j in range(effect.shape[1]):
                    precision = 1 / sigma[row, j]
                    value, slope = _series(table, (x - side * effect[row, j]) * precision)
                    below += weight[row, j] * value
                    density += weight[row, j] * slope * precision
            low, high = (x, high) if below < level else (low, x)
            miss = np.log(below / level)
            x -= miss * below / density
            if not low <= x <= high or (attempt > 8 and attempt % 2):
                x = (low + high) / 2
                if not low < x < high:
                    break
            elif abs(miss) < 1e-5:  # the step just taken leaves about its square
                break
        result[i] = x
    return result
