"""A few weighted nodes that stand for each of many standardised distributions."""

from itertools import product

import numpy as np
from scipy.interpolate import CubicSpline

from patro_sim._numerics.arrays import TINY, Array, normalised
from patro_sim._numerics.gauss import gauss_rules_of

_HIGHEST_ORDER = 8  # a lattice of points supports no more
_MIXED_DEGREE = 3  # of the moments across coordinates that are matched
_NEWTON_STEPS = 12
_RIDGE = 1e-6  # and a limit on the step, for moments that no weights can match
_LEAST_WEIGHT = 1e-16  # of a node in use


def product_rule(scores: Array, shares: Array, nodes: int) -> tuple[Array, Array, Array]:
    """The product of the coordinates' Gauss rules, with weights that match their mixed moments.

    Args:
        scores: By coordinate, distribution and point, with a mean of 0 and a variance of 1.
        shares: By distribution and point, summing to 1.
        nodes: For one coordinate; several take more in all.

    Returns:
        Scores by coordinate, distribution and node; their weights; and by distribution, how far
        the mixed moments are from matched.
    """
    size, count, _ = scores.shape
    order = min(nodes if size == 1 else _order_of_each(nodes, size), _HIGHEST_ORDER)
    rules = [gauss_rules_of(each, shares, np.arange(count + 1), order) for each in scores]
    index = np.indices([order] * size).reshape(size, -1)
    places = np.array([points[:, k] for (points, _), k in zip(rules, index, strict=True)])
    weights = np.prod([v[:, 0, k] ** 2 for (_, v), k in zip(rules, index, strict=True)], axis=0)
    if size > 1:
        return places, *_tilted(places, weights, scores, shares, order)
    if nodes > order:
        places, weights = _finer(places[0], weights, round(nodes / order))
    return places, weights, np.zeros(count)


def _order_of_each(nodes: int, size: int) -> int:
    least = 3 if size <= 4 else 2
    return max(round((3 * nodes) ** (1 / size)), least)


def _tilted(
    places: Array, weights: Array, scores: Array, shares: Array, order: int
) -> tuple[Array, Array]:
    """The nearest weights in relative entropy that have those moments, by Newton's method."""
    powers = [p for p in product(range(order), repeat=len(scores)) if 0 < sum(p) <= _MIXED_DEGREE]

    def monomial(values: Array, power: tuple[int, ...]) -> Array:
        return np.prod(np.repeat(values, power, axis=0), axis=0)

    wanted = np.column_stack([np.vecdot(shares, monomial(scores, power)) for power in powers])
    excess = np.stack([monomial(places, power) for power in powers], axis=1) - wanted[..., None]
    logs = np.log(weights + TINY)
    for _ in range(_NEWTON_STEPS):
        miss = np.matvec(excess, weights)
        centred = excess - miss[..., None]
        covariance = (centred * weights[:, None]) @ centred.mT + _RIDGE * np.eye(len(powers))
        change = np.vecmat(np.linalg.solve(covariance, miss[..., None])[..., 0], centred)
        logs -= change / np.maximum(np.sqrt(np.vecdot(weights, change**2)), 1)[:, None]
        weights = normalised(logs)[0]
    return weights, np.abs(np.matvec(excess, weights)).max(axis=1)


def _finer(places: Array, weights: Array, parts: int) -> tuple[Array, Array]:
    """With each step between Gauss nodes cut into parts, for the quantiles of a function.

    A Gauss rule is all but the trapezoid rule in its nodes' index (Heller, 1973), so both its
    nodes and its log weights can be interpolated in that.
    """
    order = places.shape[1]
    index = (np.arange(order * parts) + 0.5) / parts - 0.5
    nearest = np.arange(order).repeat(parts)
    fine = CubicSpline(np.arange(order), places, axis=1)(index)
    logs = CubicSpline(np.arange(order), np.log(weights + TINY), axis=1)(index)
    shares = normalised(logs)[0]
    fine -= np.vecdot(shares, fine)[:, None]
    fine /= np.sqrt(np.vecdot(shares, fine**2) + TINY)[:, None]
    smooth = (weights > _LEAST_WEIGHT).all(axis=1, keepdims=True)
    fine = np.where(smooth, fine, places[:, nearest])
    return fine[None], np.where(smooth, shares, weights[:, nearest] / parts)
