"""The modes of many posteriors, from several searches each."""

from collections.abc import Callable

import numpy as np

from patro_sim._engines.batched.laplace import Gaussians, laplace
from patro_sim._experiments.user.stated import robust_sd
from patro_sim._numerics.arrays import Array

_NEGLIGIBLE = np.log(1e-4)  # a mode's share of the mass
_SAME_MODE = 2.5  # sd, within which two searches have found the same one
_MOST_STEPS = 30
_MOST_NUMBERS = 2**21  # at once


def find_modes(
    log_density: Callable[[Array, Array], Array], data: Array, starts: Array, prior: Array
) -> tuple[Gaussians, Array]:
    """Laplace fits by dataset and search, heaviest first; and which are new modes that matter.

    `starts` are by dataset, search and coordinate. Draws of the `prior` give the first scales.
    """
    numbers = starts.shape[1] * (starts.shape[2] ** 3 + data[0].size)
    step = max(_MOST_NUMBERS // numbers, 1)
    root = np.diag(robust_sd(prior) / 2)
    blocks = [
        _modes(log_density, data[k : k + step], starts[k : k + step], root)
        for k in range(0, len(data), step)
    ]
    centre, root, distinct = map(np.concatenate, zip(*blocks, strict=True))
    return Gaussians(centre, root), distinct


def _modes(
    log_density: Callable[[Array, Array], Array], data: Array, starts: Array, root: Array
) -> tuple[Array, Array, Array]:
    count, searches, size = starts.shape
    start = Gaussians(starts.reshape(-1, size), np.tile(root, (count * searches, 1, 1)))
    fit, height = laplace(
        lambda search, points: log_density(points, data[search // searches]), start, _MOST_STEPS
    )
    log_mass = (np.fmax(height, -1e300) + np.linalg.slogdet(fit.root)[1]).reshape(count, -1)
    order = np.argsort(-log_mass, axis=1, kind="stable")
    fit = fit[order + searches * np.arange(count)[:, None]]
    log_mass = np.take_along_axis(log_mass, order, axis=1)

    offsets = fit.centre.transpose(0, 2, 1)[:, None] - fit.centre[..., None]
    apart = np.linalg.norm(fit.inverse @ offsets, axis=2)
    same = np.maximum(apart, apart.transpose(0, 2, 1)) < _SAME_MODE
    distinct = ~np.tril(same, -1).any(axis=2) & (log_mass >= log_mass[:, :1] + _NEGLIGIBLE)
    return fit.centre, fit.root, distinct
