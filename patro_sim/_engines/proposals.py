"""Proposals for importance sampling: for each dataset, a mixture of products of Student-t's."""

from functools import cache
from math import lgamma, log, pi

import numba
import numpy as np
from scipy import special

from patro_sim._engines.laplace import Gaussians
from patro_sim._numerics.arrays import Array

# Tails this heavy keep weights bounded, and the density is a whole power: (1 + z²/7)⁻⁴.
_NU = 7.0
_LOG_CONSTANT = lgamma((_NU + 1) / 2) - lgamma(_NU / 2) - log(_NU * pi) / 2


def draw(fit: Gaussians, draws: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Points by coordinate, dataset and draw, `draws` from each component in turn.

    Also each point's log density under its own component, up to a constant for the component.
    """
    count, components, size = fit.centre.shape
    bank, log_bank = _sobol_scores(size, draws)
    chosen = rng.integers(len(bank), size=(count, components))
    mirrored = fit.root * rng.choice([-1.0, 1.0], (count, components, 1, size))
    points = Gaussians(fit.centre, mirrored).at(bank[chosen])
    return points.reshape(size, count, -1), log_bank[chosen].reshape(count, -1)


@cache
def _sobol_scores(size: int, draws: int) -> tuple[Array, Array]:
    """Independent scramblings by set, coordinate and draw, and their log densities."""
    from scipy.stats import qmc  # late, since it is slow to import

    rng, sets = np.random.default_rng(0), int(np.clip(2**18 // (size * draws), 16, 256))
    levels = [qmc.Sobol(size, rng=rng).random(draws).T for _ in range(sets)]
    scores = special.stdtrit(_NU, np.array(levels) + 2.0**-31)
    return scores, -4 * np.log1p(scores**2 / _NU).sum(axis=1)


def mixture_density(fit: Gaussians, points: Array, log_other: Array) -> tuple[Array, Array]:
    """The log of the sum of the components' densities and another; and each component's share."""
    log_scale = len(points) * _LOG_CONSTANT - np.linalg.slogdet(fit.root)[1]
    top = log_scale.max(axis=1)
    scale, inverse = np.exp(log_scale - top[:, None]), fit.inverse
    return _mixture_density(fit.centre, inverse, scale, top, points, log_other)


@numba.njit(cache=True, error_model="numpy")
def _mixture_density(
    centre: Array, inverse: Array, scale: Array, top: Array, points: Array, log_other: Array
) -> tuple[Array, Array]:
    (count, components, size), draws = centre.shape, points.shape[2]
    logs, shares = np.empty((count, draws)), np.empty((count, components, draws))
    score, product = np.empty(draws), np.empty(draws)
    for i in range(count):
        for c in range(components):
            product[:] = 1.0
            for a in range(size):
                score[:] = 0.0
                for b in range(size):
                    for j in range(draws):
                        score[j] += inverse[i, c, a, b] * (points[b, i, j] - centre[i, c, b])
                for j in range(draws):
                    product[j] *= 1 + score[j] ** 2 / _NU
            for j in range(draws):
                shares[i, c, j] = scale[i, c] / min(product[j], 1e60) ** 4
        for j in range(draws):
            excess, total = log_other[i, j] - top[i], 1e-300
            for c in range(components):
                total += shares[i, c, j]
            total += np.exp(min(excess, 600.0))
            logs[i, j] = top[i] + np.log(total) + max(excess - 600, 0.0)
            for c in range(components):
                shares[i, c, j] /= total
    return logs, shares


def adapted(fit: Gaussians, points: Array, log_weight: Array, shares: Array) -> Gaussians:
    """One EM step: each component takes the moments of the weight that it answers for."""
    weight = special.softmax(log_weight, axis=1)
    weight = np.minimum(weight, weight.shape[1] ** -0.5)  # truncated, as by Ionides (2008)
    ess, mean, covariance = _moments(fit.centre, fit.inverse, points, weight[:, None] * shares)
    pull = (ess / (ess + 2 * len(points)))[..., None]  # a few draws move a component only a little
    variances, turn = np.linalg.eigh(covariance)
    variances = pull * np.clip(variances, 1e-4, 1e4) + (1 - pull)
    centre = fit.centre + (fit.root @ (pull * mean)[..., None])[..., 0]
    return Gaussians(centre, fit.root @ turn * np.sqrt(variances)[..., None, :])


@numba.njit(cache=True, error_model="numpy", fastmath={"reassoc"})
def _moments(
    centre: Array, inverse: Array, points: Array, weight: Array
) -> tuple[Array, Array, Array]:
    """Each component's effective draws, and their mean and covariance in its own coordinates."""
    (count, components, size), draws = centre.shape, points.shape[2]
    ess, mean = np.empty((count, components)), np.zeros(centre.shape)
    covariance, scores = np.zeros(inverse.shape), np.empty((size, draws))
    for i, c in np.ndindex(count, components):
        share = weight[i, c] / (weight[i, c].sum() + 1e-150)
        ess[i, c] = share.sum() ** 2 / (np.square(share).sum() + 1e-150)
        scores[:] = 0.0
        for a in range(size):
            for b in range(size):
                for j in range(draws):
                    scores[a, j] += inverse[i, c, a, b] * (points[b, i, j] - centre[i, c, b])
            for j in range(draws):
                scores[a, j] = min(max(scores[a, j], -1e60), 1e60)
                mean[i, c, a] += share[j] * scores[a, j]
            for b in range(a + 1):
                total = 0.0
                for j in range(draws):
                    total += share[j] * scores[a, j] * scores[b, j]
                total -= mean[i, c, a] * mean[i, c, b]
                covariance[i, c, a, b] = covariance[i, c, b, a] = total
    return ess, mean, covariance
