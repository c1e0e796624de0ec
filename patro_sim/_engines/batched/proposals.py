"""Proposals for importance sampling: for each dataset, a mixture of multivariate Student-t's."""

from functools import cache
from math import lgamma, log, pi

import numba
import numpy as np
from scipy import special

from patro_sim._numerics.arrays import Array
from patro_sim._numerics.laplace import Gaussians


def _freedom(size: int) -> float:
    """Heavy tails keep weights bounded, but in many dimensions they waste most of the draws."""
    return 4 + size / 3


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


def standard_draws(
    shape: tuple[int, int], size: int, draws: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Scores by dataset, coordinate and draw, in `shape` = (datasets, sets) of `draws` each.

    Also their log densities.
    """
    bank, log_bank = _sobol_scores(size, draws)
    chosen = rng.integers(len(bank), size=shape)
    scores = bank[chosen] * rng.choice([-1.0, 1.0], (*shape, size, 1))
    log_density = log_bank[chosen].reshape(shape[0], -1) + _log_constant(size)
    return scores.swapaxes(1, 2).reshape(shape[0], size, -1), log_density


def _log_constant(size: int) -> float:
    nu = _freedom(size)
    return lgamma((nu + size) / 2) - lgamma(nu / 2) - size / 2 * log(nu * pi)


@cache
def _sobol_scores(size: int, draws: int) -> tuple[Array, Array]:
    """Independent scramblings by set, coordinate and draw, and their log densities."""
    from scipy.stats import qmc  # late, since it is slow to import

    rng, sets = np.random.default_rng(0), int(np.clip(2**18 // (size * draws), 16, 256))
    levels = [qmc.Sobol(size, rng=rng).random(draws).T for _ in range(sets)]
    nu, scores = _freedom(size), np.array(levels) + 2.0**-31
    # Each coordinate given those before it, so that the first is stratified as well as can be.
    squares = np.zeros((sets, draws))
    for k in range(size):
        scores[:, k] = special.stdtrit(nu + k, scores[:, k]) * np.sqrt((nu + squares) / (nu + k))
        squares += scores[:, k] ** 2
    return scores, -(nu + size) / 2 * np.log1p(squares / nu)


def mixture_density(fit: Gaussians, points: Array, log_other: Array) -> tuple[Array, Array]:
    """The log of the sum of the components' densities and another; and each component's share."""
    size, nu = len(points), _freedom(len(points))
    log_scale = _log_constant(size) - np.linalg.slogdet(fit.root)[1]
    return _mixture_density(fit.centre, fit.inverse, log_scale, nu, points, log_other)


@numba.njit(cache=True, error_model="numpy")
def _mixture_density(
    centre: Array, inverse: Array, log_scale: Array, nu: float, points: Array, log_other: Array
) -> tuple[Array, Array]:
    (count, components, size), draws = centre.shape, points.shape[2]
    logs, shares = np.empty((count, draws)), np.empty((count, components, draws))
    score, squares = np.empty(draws), np.empty(draws)
    for i in range(count):
        for c in range(components):
            squares[:] = 0.0
            for a in range(size):
                score[:] = 0.0
                for b in range(size):
                    for j in range(draws):
                        score[j] += inverse[i, c, a, b] * (points[b, i, j] - centre[i, c, b])
                for j in range(draws):
                    squares[j] += score[j] ** 2
            for j in range(draws):
                kernel = np.log(1 + min(squares[j], 1e300) / nu)
                shares[i, c, j] = log_scale[i, c] - (nu + size) / 2 * kernel
        for j in range(draws):
            top = log_other[i, j]
            for c in range(components):
                top = max(top, shares[i, c, j])
            total = np.exp(log_other[i, j] - top)
            for c in range(components):
                shares[i, c, j] = np.exp(shares[i, c, j] - top)
                total += shares[i, c, j]
            logs[i, j] = top + np.log(total)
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
