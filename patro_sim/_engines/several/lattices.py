"""Evenly spaced nodes over the parameters that several effects share, for each dataset."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import log_expit

from patro_sim._models.conditioned import bounded, unbounded
from patro_sim._models.several.levels import Levels
from patro_sim._numerics.arrays import Array
from patro_sim._posteriors.base import Posterior
from patro_sim._priors.component import Component
from patro_sim._priors.prior import Part

_SCAN, _ROUNDS = 33, 3
_TAIL = 1e-9  # of a prior, and then a margin on its unbounded scale for data that conflict with it
_MARGIN = 4.0
_OFF_THE_BOUND = 1e-12  # of a prior's spread


@dataclass(frozen=True)
class Grade:
    """How finely one attempt integrates."""

    scales: int  # nodes over a variance, or σ
    baselines: int
    depth: float  # the fall in log density to which they reach
    points: int  # over one level, given all that is shared
    draws: int  # of what is shared, where that is sampled
    bin_width: float  # in posterior sd
    tolerance: float  # of a prior as a mixture of normals
    rows: int  # effects at once
    alone: bool = False  # whether one dataset is all that is wanted


GRADES = (
    Grade(12, 20, depth=11, points=12, draws=128, bin_width=0.35, tolerance=1e-3, rows=2048),
    Grade(24, 60, depth=16, points=20, draws=512, bin_width=0.2, tolerance=2e-4, rows=256),
    Grade(40, 240, depth=20, points=32, draws=4096, bin_width=0.1, tolerance=2e-5, rows=16),
)
ALONE = replace(GRADES[-1], alone=True)
EXTRA_DIMENSIONS = 3  # of a joint draw, beside one for each effect


class Fit(NamedTuple):
    """Of some datasets."""

    posterior: Posterior  # with a row for each effect
    # From uniform numbers by dataset, draw and dimension, to draws as in `Posterior.joint`.
    draw: Callable[[Array], Array]


def zoom(
    log_density: Callable[[Array], Array],
    low: Array,
    high: Array,
    count: int,
    depth: float,
    scan: int = _SCAN,
) -> Array:
    """Nodes over the part of each interval in which the log density is near its top."""
    for _ in range(_ROUNDS):
        nodes = np.linspace(low, high, scan, axis=-1)
        logs = np.nan_to_num(log_density(nodes), nan=-np.inf)
        counts = logs >= logs.max(axis=-1, keepdims=True) - depth
        first, last = counts.argmax(axis=-1), scan - 1 - counts[..., ::-1].argmax(axis=-1)
        step = (high - low) / (scan - 1)
        low, high = (
            low + step * np.maximum(first - 1, 0),
            low + step * np.minimum(last + 1, scan - 1),
        )
        if (last - first > scan // 2).all():
            break
    return np.linspace(low, high, count, axis=-1)


def log_step(nodes: Array) -> Array:
    return np.log(nodes[..., 1:2] - nodes[..., :1])


def lattice_error(mass: Array) -> Array:
    """By dataset, along the last axis: the mass at its ends, and the trapezoid rule's error.

    The alternating sum is the error at twice the step, and halving the step squares that.
    """
    if mass.shape[-1] == 1:
        return np.zeros(len(mass))
    alternating = np.abs(mass @ (-1.0) ** np.arange(mass.shape[-1])).reshape(len(mass), -1)
    return alternating.sum(axis=1) ** 2 + mass[..., [0, -1]].reshape(len(mass), -1).sum(axis=1)


def over_prior(
    part: Part,
    log_likelihood: Callable[[Array], Array],
    shape: tuple[int, ...],
    grade: Grade,
    scan: int = _SCAN,
) -> tuple[Array, Array]:
    """Values of a positive parameter where its posterior lies, and their log prior weights."""
    if not isinstance(part, Component):
        return np.full((*shape, 1), part), np.zeros((*shape, 1))

    def log_prior(place: Array) -> Array:
        two_sided = part.upper < np.inf
        slope = log_expit(place) + log_expit(-place) if two_sided else place
        return part.log_density(bounded(place, part)) + slope

    ends, _ = unbounded(part.quantile([_TAIL, 1 - _TAIL]), _OFF_THE_BOUND * part.spread, part)
    low, high = np.full(shape, ends[0] - _MARGIN), np.full(shape, ends[1] + _MARGIN)

    def log_posterior(place: Array) -> Array:
        return log_prior(place) + log_likelihood(bounded(place, part))

    places = zoom(log_posterior, low, high, grade.scales, grade.depth, scan)
    return bounded(places, part), log_prior(places) + log_step(places)


def over_noise(levels: Levels, grade: Grade) -> tuple[Array, Array]:
    """By dataset and node: σ, and its log weight given the scatter within the arms."""
    noise, shape = levels.noise, levels.baseline.shape
    if noise is None:
        return np.ones((*shape, 1)), np.zeros((*shape, 1))

    def log_likelihood(sigma: Array) -> Array:
        return -noise.degrees_of_freedom * (np.log(sigma) + noise.variance[:, None] / sigma**2 / 2)

    sigma, log_prior = over_prior(noise.prior, log_likelihood, shape, grade)
    return sigma, log_prior + log_likelihood(sigma)


def pick(weight: Array, uniform: Array) -> Array:
    """For each row of weights, the places at which its running sum passes these shares of it."""
    running = weight.cumsum(axis=1)
    rows = np.arange(len(weight))[:, None]
    places = np.searchsorted((rows + running / running[:, -1:]).ravel(), rows + uniform)
    return np.clip(places - rows * weight.shape[1], 0, weight.shape[1] - 1)
