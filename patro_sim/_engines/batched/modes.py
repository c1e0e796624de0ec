"""The modes of many posteriors, from several searches each.

A mode of little mass still matters if it lies across the break-even effect, since all the regret
of a dataset may then be there. Such a mode is usually in a tail of the prior, where plain draws of
the prior would seldom start a search.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

from patro_sim._models.user.stated import PriorDraws, robust_sd
from patro_sim._numerics.arrays import Array
from patro_sim._numerics.laplace import Gaussians, laplace

type LogDensity = Callable[[Array, Array], Array]
"""(points by coordinate, dataset and draw; the datasets) -> log density by dataset and draw."""

_HEAVY = np.log(1e-4)  # a share of the mass, from which any separate fit counts as a mode
_FAINT = np.log(1e-7)  # and from which one counts if a valley parts it from the heaviest
_VALLEY = 2.0  # the fall in log density that makes one
_ON_THE_WAY = np.linspace(0, 1, 9)[1:-1]  # where a valley is looked for
_SAME_MODE = 2.5  # sd, within which two searches have found the same one
_MOST_STEPS = 30
_MOST_NUMBERS = 2**21  # at once
_NO_DENSITY = -1e300

_REACH = 3.0  # normal scores of the effect's rank, over which the starts are spread
_PUSH = 2.0  # times as far from the prior's median as it was drawn, for every other start


def starting_points(
    prior: Array, effects: Array, datasets: int, searches: int, rng: np.random.Generator
) -> Array:
    """By dataset, search and coordinate, from draws of the `prior` and their `effects`.

    The first is the prior's median. The rest are stratified over the effect, far into its tails,
    and every other one, counting from each end, is pushed out further still.
    """
    median = np.median(prior, axis=0)
    others = searches - 1
    strata = (np.arange(others) + rng.random((datasets, others))) / max(others, 1)
    levels = ndtr(_REACH * (2 * strata - 1)) if others > 1 else strata
    starts = prior[np.argsort(effects, kind="stable")[(levels * len(prior)).astype(int)]]
    if others > 1:
        from_an_end = np.minimum(np.arange(others), np.arange(others)[::-1])
        pushed = from_an_end % 2 == 0
        starts[:, pushed] = median + _PUSH * (starts[:, pushed] - median)
    return np.concatenate([np.tile(median, (datasets, 1, 1)), starts], axis=1)


def trial_for_modes(
    count_modes: Callable[[Array], Array], survey: PriorDraws, size: int
) -> tuple[float, bool]:
    """The share of `size` plain datasets with several modes, and whether any dataset has them.

    Where a second mode is rare, it is heaviest in the datasets of the most extreme effects, so
    half as many of those are tried too.
    """
    order = np.argsort(survey.effect, kind="stable")
    each_end = max(size // 4, 1)
    chosen = np.concatenate([np.arange(size), order[:each_end], order[-each_end:]])
    several = count_modes(survey.data[chosen]) > 1
    return float(several[:size].mean()), bool(several.any())


def find_modes(
    log_density: LogDensity, data: Array, starts: Array, prior: Array
) -> tuple[Gaussians, Array]:
    """Laplace fits by dataset and search, heaviest first; and which are new modes that matter.

    `starts` are by dataset, search and coordinate. Draws of the `prior` give the first scales.
    """
    _, searches, size = starts.shape
    step = max(_MOST_NUMBERS // (searches * (size**3 + data[0].size)), 1)
    first_root = np.diag(robust_sd(prior) / 2)
    blocks = [
        _modes(log_density, data[k : k + step], starts[k : k + step], first_root)
        for k in range(0, len(data), step)
    ]
    centre, root, distinct = map(np.concatenate, zip(*blocks, strict=True))
    return Gaussians(centre, root), distinct


def _modes(
    log_density: LogDensity, data: Array, starts: Array, root: Array
) -> tuple[Array, Array, Array]:
    count, searches, size = starts.shape
    start = Gaussians(starts.reshape(-1, size), np.tile(root, (count * searches, 1, 1)))
    fit, height = laplace(
        lambda search, points: log_density(points, data[search // searches]), start, _MOST_STEPS
    )
    # Laplace's approximation: the mass is the height times the volume.
    log_mass = np.fmax(height, _NO_DENSITY) + np.linalg.slogdet(fit.root)[1]
    order = np.argsort(-log_mass.reshape(count, searches), axis=1, kind="stable")
    order += searches * np.arange(count)[:, None]
    fit = fit[order]
    log_share = log_mass[order] - log_mass[order[:, :1]]

    offsets = fit.centre.transpose(0, 2, 1)[:, None] - fit.centre[..., None]
    apart = np.linalg.norm(fit.inverse @ offsets, axis=2)
    same = np.maximum(apart, apart.transpose(0, 2, 1)) < _SAME_MODE
    distinct = ~np.tril(same, -1).any(axis=2) & (log_share >= _FAINT)

    # A faint fit may be no mode at all, but a search that stalled on the flank of the heaviest.
    dataset, search = np.nonzero(distinct & (log_share < _HEAVY))
    if len(dataset):
        heaviest = fit.centre[dataset, 0].T[..., None]
        faint = fit.centre[dataset, search].T[..., None]
        lowest = log_density(heaviest + _ON_THE_WAY * (faint - heaviest), data[dataset]).min(axis=1)
        distinct[dataset, search] = lowest < height[order[dataset, search]] - _VALLEY
    return fit.centre, fit.root, distinct
