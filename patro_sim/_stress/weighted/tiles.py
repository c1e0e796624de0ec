"""Tiles over continuous datasets: the estimate x, and the log y of a variance if there is one."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from patro_sim._evaluation.existence import effect_range, largest_effect
from patro_sim._evaluation.integration.coordinates import Coordinates
from patro_sim._evaluation.study import Study
from patro_sim._experiments.joint import Datasets, Plane
from patro_sim._experiments.normal import Normal, Summaries
from patro_sim._numerics.arrays import Array
from patro_sim._numerics.gauss import gauss_rule
from patro_sim._numerics.tiling import Tiling

REACH = 6.5  # standard errors, past which an effect produces no normal data that count
TAIL_MASS = 1e-9  # of a prior, left out at each end
_HEAVY_REACH = 16.0  # where the variance is unknown, so that the estimate has a t's tails
_EVEN_WITHIN = 4.0  # a feature's scales; further off, tiles widen in proportion to the distance
_FARTHEST = 1e9  # standard errors; beyond this, rounding blurs a posterior
_MOST_PARTS = 6  # of a band, to follow a break-even effect or an error that moves with y
_MOST_LOG_SE = 0.3  # the change within a band; a rule's boundary moves with the standard error
_Y_SPREADS = np.array([-3.0, -1, 1, 3])  # the inner edges of bands, where σ has a prior


@dataclass(frozen=True)
class Frame:
    """How an experiment's datasets lie in the plane."""

    y_edges: Array
    at: Callable[[float], tuple[float, float]]  # y -> the break-even effect and the standard error
    datasets_at: Callable[[Array, Array], tuple[Datasets, Array]]  # with their log volumes
    flat: bool = False  # whether a dataset is x alone


def over(study: Study, width: float, bands: int, order: int) -> tuple[Tiling, Datasets, Array]:
    """Tiles `width` standard errors wide over the prior's data; those data; and their volumes."""
    world = study.world
    if world.closed_form:
        frame = _normal_frame(study, world.closed_form)
    else:
        assert world.plane is not None
        frame = _plane_frame(study, world.plane)
    reach = REACH if frame.flat else _HEAVY_REACH
    bounds = []
    for bottom, top in pairwise(_band_edges(frame, bands)):
        edges = _x_edges(study, *frame.at((bottom + top) / 2), width, reach)
        bounds += [(span, (bottom, top)) for span in pairwise(edges)]
    tiling = Tiling(np.array(bounds), (gauss_rule(order), gauss_rule(1 if frame.flat else order)))
    return tiling, *frame.datasets_at(*tiling.points())


def _normal_frame(study: Study, world: Normal) -> Frame:
    problem = study.problem
    if world.variance is None:
        return Frame(
            np.array([0.0, 1.0]),
            lambda y: (float(problem.break_even()), world.se),
            lambda x, y: (Summaries(x), np.zeros(len(x))),
            flat=True,
        )
    most = world.variance.offset + world.variance.component.upper

    def at(y: float) -> tuple[float, float]:
        variance = np.clip(world.sigma**2 * np.exp(y), world.sigma**2, most)
        return float(problem.break_even(np.sqrt(variance))), float(world.se_at(variance))

    def datasets_at(x: Array, y: Array) -> tuple[Summaries, Array]:
        sample_variance = world.sigma**2 * np.exp(y)
        return Summaries(x, sample_variance), np.log(sample_variance)

    return Frame(Coordinates.of(study).y_edges(), at, datasets_at)


def _plane_frame(study: Study, plane: Plane) -> Frame:
    low, high, centre, spread = plane.y_range()
    edges = np.unique(np.clip([low, *(centre + spread * _Y_SPREADS), high], low, high))
    break_even = float(study.problem.break_even())

    def at(y: float) -> tuple[float, float]:
        return break_even, float(plane.x_given(y, np.zeros(1))[2][0])

    return Frame(edges, at, plane.datasets_at)


def _band_edges(frame: Frame, bands: int) -> Array:
    """Bands within which neither the break-even effect nor the standard error moves far."""
    if frame.flat:
        return frame.y_edges
    break_even, se = np.array([frame.at(y) for y in frame.y_edges]).T
    shift = np.abs(np.diff(break_even)) / se[1:]
    stretch = np.abs(np.diff(np.log(se))) / _MOST_LOG_SE
    parts = np.clip(np.ceil(np.maximum(shift, stretch)), 1, _MOST_PARTS).astype(int)
    cut = map(np.linspace, frame.y_edges[:-1], frame.y_edges[1:], bands * parts + 1)
    return np.unique(np.concatenate(list(cut)))


def _x_edges(study: Study, break_even: float, se: float, width: float, reach: float) -> Array:
    """Narrow near break-even and each of the prior's features, and wider away from them all."""
    prior = study.world.prior
    assert prior is not None
    features = [(break_even, se), *((place, se) for _, place in prior.atoms)]
    for _, part in prior.components:
        features.append((part.centre, float(np.hypot(part.spread, se))))
        features += [(bound, se) for bound in (part.lower, part.upper) if np.isfinite(bound)]
    centres, scales = np.array(features).T

    room = se * (np.array([-reach, reach]) + se * np.array(study.integrand.rate_range))
    limits = [side * min(largest_effect(study, side), _FARTHEST * se) for side in (-1, 1)]
    low, high = np.clip(effect_range(study, TAIL_MASS) + room, limits[0], limits[1])
    step = partial(_step, centres, scales, width)
    edges = [low]
    while edges[-1] < high:
        edges.append(min(edges[-1] + step(edges[-1]), high))
    return np.array(edges)


def _step(centres: Array, scales: Array, width: float, x: float) -> float:
    return width * np.maximum(scales, np.abs(x - centres) / _EVEN_WITHIN).min()
