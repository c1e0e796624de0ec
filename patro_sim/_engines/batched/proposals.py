"""Proposals for importance sampling: for each dataset, a mixture of multivariate Student-t's."""

from functools import cache
from math import lgamma, log, pi

import numpy as np
from scipy import special

from patro_sim._numerics.arrays import Array
from patro_sim._numerics.laplace import Gaussians

_LARGEST = 1e60  # standard deviations, whose products are still finite
_NO_WEIGHT = 1e-150  # likewise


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
    z_scores = bank[chosen] * rng.choice([-1.0, 1.0], (*shape, size, 1))
    log_density = log_bank[chosen].reshape(shape[0], -1) + _log_constant(size)
    return z_scores.swapaxes(1, 2).reshape(shape[0], size, -1), log_density


def _log_constant(size: int) -> float:
    nu = _freedom(size)
    return lgamma((nu + size) / 2) - lgamma(nu / 2) - size / 2 * log(nu * pi)


@cache
def _sobol_scores(size: int, draws: int) -> tuple[Array, Array]:
    """Independent scramblings by set, coordinate and draw, and their log densities."""
    from scipy.stats import qmc  # late, since it is slow to import

    rng, sets = np.random.default_rng(0), int(np.clip(2**18 // (size * draws), 16, 256))
    levels = [qmc.Sobol(size, rng=rng).random(draws).T for _ in range(sets)]
    nu, z_scores = _freedom(size), np.array(levels) + 2.0**-31
    # Each coordinate given those before it, so that the first is stratified as well as can be.
    squares = np.zeros((sets, draws))
    for k in range(size):
        z_scores[:, k] = special.stdtrit(nu + k, z_scores[:, k]) * np.sqrt(
            (nu + squares) / (nu + k)
        )
        squares += z_scores[:, k] ** 2
    return z_scores, -(nu + size) / 2 * np.log1p(squares / nu)


def mixture_density(fit: Gaussians, points: Array, log_other: Array) -> tuple[Array, Array]:
    """The log of the sum of the components' densities and another; and each component's share."""
    size, nu = len(points), _freedom(len(points))
    log_scale = _log_constant(size) - np.linalg.slogdet(fit.root)[1]
    squares = np.minimum((_in_own_coordinates(fit, points) ** 2).sum(axis=2), _LARGEST**2)
    logs = log_scale[..., None] - (nu + size) / 2 * np.log1p(squares / nu)
    top = np.maximum(logs.max(axis=1), log_other)
    shares = np.exp(logs - top[:, None])
    total = shares.sum(axis=1) + np.exp(log_other - top)
    return top + np.log(total), shares / total[:, None]


def _in_own_coordinates(fit: Gaussians, points: Array) -> Array:
    """By dataset, component, coordinate and draw: z, where a point is centre + root @ z."""
    offsets = np.moveaxis(points, 0, 1)[:, None] - fit.centre[..., None]
    return np.clip(fit.inverse @ offsets, -_LARGEST, _LARGEST)


def adapted(fit: Gaussians, points: Array, log_weight: Array, shares: Array) -> Gaussians:
    """One EM step: each component takes the moments of the weight that it answers for."""
    weight = special.softmax(log_weight, axis=1)
    weight = np.minimum(weight, weight.shape[1] ** -0.5)  # truncated, as by Ionides (2008)
    weight = weight[:, None] * shares  # by dataset, component and draw
    weight /= weight.sum(axis=2, keepdims=True) + _NO_WEIGHT
    ess = weight.sum(axis=2) ** 2 / (np.vecdot(weight, weight) + _NO_WEIGHT)
    z = _in_own_coordinates(fit, points)
    mean = np.matvec(z, weight)
    covariance = (z * weight[:, :, None]) @ z.mT - mean[..., None] * mean[..., None, :]
    pull = (ess / (ess + 2 * len(points)))[..., None]  # a few draws move a component only a little
    variances, turn = np.linalg.eigh(covariance)
    variances = pull * np.clip(variances, 1e-4, 1e4) + (1 - pull)
    centre = fit.centre + (fit.root @ (pull * mean)[..., None])[..., 0]
    return Gaussians(centre, fit.root @ turn * np.sqrt(variances)[..., None, :])
