"""Φ and its integral from tables of Taylor series, several times as fast as SciPy's.

The newsvendor spends most of its time in these. Both are right to about 1e-15, and to
nine digits in the lower tail down to −10.
"""

import numba
import numpy as np
from scipy.special import eval_hermitenorm, factorial, ndtr

from patro_sim._numerics.arrays import Array

_REACH, _STEPS_A_UNIT, _TERMS = 10, 64, 6


def _taylor_tables() -> tuple[Array, Array]:
    knots = np.linspace(-_REACH, _REACH, 2 * _REACH * _STEPS_A_UNIT + 1)
    density = np.exp(-0.5 * knots**2) / np.sqrt(2 * np.pi)
    slopes = [(-1) ** j * eval_hermitenorm(j, knots) * density for j in range(_TERMS - 1)]
    derivatives = np.column_stack([density + knots * ndtr(knots), ndtr(knots), *slopes])
    factorials = factorial(np.arange(_TERMS))
    return derivatives[:, :-1] / factorials, derivatives[:, 1:] / factorials


_EXCESS, _CDF = _taylor_tables()


def cdf(score: Array) -> Array:
    """Φ(k)."""
    return _look_up(_CDF, False, np.ravel(score)).reshape(np.shape(score))


def excess(score: Array) -> Array:
    """E[(k − Z)⁺] for a standard normal Z."""
    return _look_up(_EXCESS, True, np.ravel(score)).reshape(np.shape(score))


@numba.njit(cache=True, fastmath={"contract"})
def _look_up(table: Array, keeps_rising: bool, scores: Array) -> Array:
    result = np.empty(len(scores))
    for i in range(len(scores)):
        score = scores[i]
        if abs(score) <= _REACH:
            row = int((score + _REACH) * _STEPS_A_UNIT + 0.5)
            step, total = score - (row / _STEPS_A_UNIT - _REACH), 0.0
            for term in range(_TERMS - 1, -1, -1):
                total = total * step + table[row, term]
            result[i] = total
        elif score > 0:
            result[i] = score if keeps_rising else 1.0
        else:
            result[i] = 0.0 if score < 0 else np.nan
    return result
