"""A quantile rule's rollout boundary, seen from the datasets near it.

The rule rolls out where P(τ ≤ τ* | data) is under its level q_r. In normal scores, that is where a
dataset's `distance`, Φ⁻¹(P(τ ≤ τ* | data)) − Φ⁻¹(q_r), is negative.

On a sample, regret and the rollout rate are step functions of the level. Whatever is read from
single steps converges as the cube root of the sample's size. A local polynomial in the distance
uses all the datasets nearby, as in a regression discontinuity design.
"""

from typing import Any

import numpy as np
from numpy.polynomial import Polynomial
from scipy.special import ndtri

from patro_sim._numerics.arrays import TINY, Array
from patro_sim._regret.population import Population
from patro_sim._rules.quantile import Quantile
from patro_sim._study.inference import View

_DEGREES = 2, 3, 5, 7
_WIDEST_WINDOW = 1.0  # either side of the boundary, in normal scores
_MOST_POINTS, _LARGEST_SHARE, _FEWEST_POINTS = 2000, 0.4, 30  # of the datasets, in that window


def distance(population: Population, rule: Quantile, view: View | None = None) -> Array:
    """Under the firm's posteriors, unless the rule has another `view`."""
    posterior, problem = view or population.inference.belief
    below = np.clip(posterior.cdf(problem.break_even), 0, 1)
    return np.nan_to_num(ndtri(below), nan=np.inf, posinf=np.inf) - ndtri(rule.q_r or 0.5)


def boundary_shares(population: Population, rule: Quantile) -> Array:
    """Each dataset's share of the mass near the boundary."""
    with np.errstate(over="ignore"):
        near = population.measure.mass * np.exp(-(distance(population, rule) ** 2) / 2)
    return near / (near.sum() + TINY)


def spacing(distances: Array) -> float:
    """The gap between datasets in which a point near the boundary typically falls."""
    gaps = np.diff(np.sort(distances[np.abs(distances) < _WIDEST_WINDOW]))
    return float(gaps @ gaps / gaps.sum()) if gaps.any() else _WIDEST_WINDOW


def local_fit(distances: Array, values: Array, mass: Array) -> Polynomial | None:
    """The values near the boundary, by least squares with tricube weights.

    The degree is that of the least BIC, since noise calls for a low one and a bend for a high one.
    The polynomial's `domain` is its window. There is none unless datasets lie on both sides.
    """
    count = min(_MOST_POINTS, int(_LARGEST_SHARE * len(distances)))
    reach = min(np.partition(np.abs(distances), count)[count], _WIDEST_WINDOW)
    inside = (np.abs(distances) < reach) & np.isfinite(values) & (mass > 0)
    x = distances[inside]
    if min(len(np.unique(x[x < 0])), len(np.unique(x[x > 0]))) < _FEWEST_POINTS / 2:
        return None
    weight = mass[inside] * (1 - np.abs(x / reach) ** 3) ** 3
    effective = weight.sum() ** 2 / (weight @ weight)

    def criterion(fit: Polynomial) -> float:
        scatter = weight @ (values[inside] - fit(x)) ** 2
        return effective * np.log(scatter + TINY) + fit.degree() * np.log(effective)

    options: dict[str, Any] = {"domain": (-reach, reach), "w": np.sqrt(weight)}
    return min((Polynomial.fit(x, values[inside], k, **options) for k in _DEGREES), key=criterion)


def falls_through_zero(fit: Polynomial | None) -> float | None:
    """The root nearest the boundary at which a fit falls, if its window has one."""
    if fit is None:
        return None
    roots = fit.roots()
    real = roots[np.isreal(roots)].real
    falling = real[(np.abs(real) < fit.domain[1]) & (fit.deriv()(real) < 0)]
    return float(min(falling, key=abs)) if len(falling) else None
