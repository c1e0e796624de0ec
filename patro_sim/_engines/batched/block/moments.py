"""Each site's own integral by Gauss–Hermite quadrature, in the terms of `propagation`."""

from functools import cache
from math import factorial

import numpy as np
from numpy.polynomial.hermite_e import hermegauss, hermevander

from patro_sim._engines.batched.block.gaussian import Sites
from patro_sim._numerics.arrays import Array
from patro_sim._numerics.envelope import kernel

STENCIL = 3  # nodes, which determine a quadratic
WALL = -1e3  # stands for a change in the log density that is not finite
_ORDERS = 4  # of the Hermite coefficients in the sum over pairs
# The nodes show the moments of q·r if its mean is within this times the root of their number, and
# its variance is above this over their number.
_FARTHEST, _NARROWEST = 0.25, 2.5


@cache
def hermite_rule(nodes: int) -> tuple[Array, Array]:
    """z-scores, and the weights that give a function's Hermite coefficients, from the 0th."""
    z_scores, weights = hermegauss(nodes)
    norms = np.sqrt([factorial(k) for k in range(_ORDERS + 1)])
    return z_scores, weights / weights.sum() * (hermevander(z_scores, _ORDERS) / norms).T


def divided(values: Array, sites: Sites, mean: Array, sd: Array) -> Array:
    """log r at the nodes, from the log likelihoods there, which it overwrites."""
    _divide(values, hermite_rule(len(values))[0], sites, mean, sd)
    return values


@kernel
def _divide(values: Array, z_scores: Array, sites: Sites, mean: Array, sd: Array) -> None:
    for k, row in np.ndindex(values.shape[:2]):
        for i in range(values.shape[2]):
            away = mean[row, i] + sd[row, i] * z_scores[k] - sites.anchor[row, i]
            values[k, row, i] -= away * (sites.slope[row, i] - sites.precision[row, i] * away / 2)


def tilted(log_ratios: Array) -> tuple[Array, Array]:
    """Σ log E_q[r] by row, and the coefficients c by order, row and site."""
    with np.errstate(all="ignore"):
        top = np.fmax.reduce(log_ratios, axis=0)
        ratios = np.exp(np.fmax(log_ratios - top, -700))
        moments = np.tensordot(hermite_rule(len(ratios))[1], ratios, 1)
        return (top + np.log(moments[0])).sum(axis=1), moments[1:] / moments[0]


def matched(values: Array, sites: Sites, mean: Array, sd: Array, length: Array) -> Sites:
    """The sites times exp(a·x − b·x²/2), in z-scores x, so that q has the moments of q·r.

    Where the nodes cannot show those moments, a and b come from regressing log r on x instead.
    That is Newton's method, and is exact for a normal outcome. Both are times the step's `length`.
    """
    nodes = len(values)
    log_ratios = divided(values, sites, mean, sd)
    with np.errstate(all="ignore"):
        rises = log_ratios - log_ratios[nodes // 2]
        np.copyto(rises, WALL, where=~np.isfinite(rises))
        first, second = np.tensordot(hermite_rule(nodes)[1][1:3], rises, 1)
        narrowing = -np.sqrt(2) * second
        lowest = -sites.precision * sd**2  # a precision stays positive
        slope = first
        if nodes > STENCIL:
            shift, spread = tilted(log_ratios)[1][:2]
            variance = 1 + np.sqrt(2) * spread - shift**2
            seen = (np.abs(shift) < _FARTHEST * nodes**0.5) & (variance > _NARROWEST / nodes)
            narrowing = np.where(seen, 1 / variance - 1, narrowing)
            slope = np.where(seen, shift * (1 + np.maximum(narrowing, lowest)), slope)
        share = length[:, None] / sd
        precision = np.maximum(sites.precision + share * np.maximum(narrowing, lowest) / sd, 0)
        return Sites(mean, sites.about(mean).slope + share * slope, precision)


@kernel
def sum_over_pairs(
    coefficients: Array, covariance: Array, sd: Array, paired: Array, weights: Array
) -> Array:
    total = np.zeros(len(paired))
    for row, k in np.ndindex(paired.shape):
        c = coefficients[:, row, paired[row, k]]
        own = 0.0
        for j in range(sd.shape[1]):
            rho = covariance[row, k, j] / (sd[row, paired[row, k]] * sd[row, j])
            term = 0.0
            for order in range(_ORDERS - 1, -1, -1):
                term = rho * (term + c[order] * coefficients[order, row, j])
            own += term
        total[row] += weights[row, k] * own / 2
    return total
