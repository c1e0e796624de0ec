"""Datasets for a covering prior: on tiles or a lattice if they can be listed, or else drawn."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from patro_sim._engines.posteriors.conditional import COARSE, Plan
from patro_sim._evaluation.integration.grids import DatasetGrid
from patro_sim._evaluation.monte_carlo.sampling import EffectSampler
from patro_sim._evaluation.study import Study
from patro_sim._numerics.arrays import Array
from patro_sim._priors.prior import Part, Prior
from patro_sim._stress.weighted import tiles
from patro_sim._stress.weighted.datasets import WeightedDatasets, with_prior
from patro_sim._stress.weighted.likelihoods import normal_curves, tabulated_curves

_NEGLIGIBLE = 1e-10  # a dataset's mass, times its stakes in units of the usual
_MOST_OBSERVATIONS = 2_000_000  # in all the drawn datasets together
_PARTS_AT_ONCE = 16
_FEWEST_DRAWS = 1000
_NARROWEST_TABLE = 0.2  # standard errors of the experiment


@dataclass(frozen=True)
class Detail:
    """How finely the datasets are resolved."""

    line: float  # a tile's width in standard errors, where a dataset is one number
    plane: float  # and where it is two
    bands: int  # parts of each band of the second number
    order: int  # datasets along each side of a tile
    variances: int  # curves a dataset, under heterogeneity
    parts: int  # of each panel of a lattice of counts
    draws: int
    plan: Plan = COARSE


USUAL = Detail(line=0.2, plane=0.8, bands=1, order=4, variances=6, parts=8, draws=8_000)
FINE = Detail(line=0.05, plane=0.5, bands=2, order=4, variances=8, parts=16, draws=32_000)


def is_drawn(study: Study) -> bool:
    return study.world.closed_form is None and study.world.plane is None


def is_line(study: Study) -> bool:
    """Whether a dataset is one number."""
    return study.world.closed_form is not None and study.world.variance is None


def mixture(weighted: Iterable[tuple[float, Prior]]) -> Prior:
    """Without the parts that have no weight."""
    pairs: list[tuple[float, Part]] = [
        (share * weight, part)
        for share, prior in weighted
        for weight, part in zip(prior.weights, prior.parts, strict=True)
        if share * weight > 0
    ]
    weights, parts = zip(*pairs, strict=True)
    return Prior(weights, parts)


def point_masses(places: Array, weights: Array | None = None) -> Prior:
    """Equally likely, unless `weights` are given."""
    weights = np.full(len(places), 1 / len(places)) if weights is None else weights
    return Prior(tuple(weights.tolist()), tuple(places.tolist()))


def covering(
    study: Study, cover: Prior, detail: Detail, rng: np.random.Generator
) -> WeightedDatasets:
    """They serve any prior whose effects all lie within a standard error of the cover's."""
    study = with_prior(study, cover)
    world, tiling, drawn = study.world, None, 0
    if is_drawn(study):
        affordable = max(_MOST_OBSERVATIONS // world.observations, _FEWEST_DRAWS)
        drawn = min(detail.draws, affordable)
        sample = EffectSampler.even(study).draw(rng, drawn)
        data = sample.data
        with np.errstate(divide="ignore"):
            log_volume = np.log(sample.weight / drawn)
    elif world.plane and world.plane.discrete:
        _, data, log_volume = DatasetGrid.of(study).cells(detail.parts).representatives()
    else:
        width = detail.line if is_line(study) else detail.plane
        tiling, data, log_volume = tiles.over(study, width, detail.bands, detail.order)

    classical = world.classical(data)
    if world.closed_form:
        curves = normal_curves(study, data, detail.variances)
    else:
        centre, widths = classical.value, classical.se
        if drawn:  # the estimate may be wild, or missing; but the likelihood is near the truth
            assert sample.effect is not None
            centre = sample.effect
            widths = np.clip(
                np.nan_to_num(widths, nan=np.inf), _NARROWEST_TABLE * world.se, world.se
            )
        span = float(np.ptp(cover.span(1e-6))) + tiles.REACH * world.se
        curves = tabulated_curves(study, data, centre, widths, span, rng)

    unweighted = np.zeros(len(curves))
    found = WeightedDatasets(
        study, curves, classical, detail.plan, log_volume, unweighted, tiling, drawn
    )
    log_cover = _log_evidence(found, cover)
    found = replace(found, log_cover=log_cover)
    if drawn:
        return replace(found, log_volume=log_volume - log_cover)
    return found.only(_matter(found))


def _log_evidence(datasets: WeightedDatasets, prior: Prior) -> Array:
    """A few parts at a time, since a cover may have hundreds."""
    total = np.full(len(datasets), -np.inf)
    for start in range(0, len(prior.parts), _PARTS_AT_ONCE):
        some = slice(start, start + _PARTS_AT_ONCE)
        evidence = datasets.posterior(Prior(prior.weights[some], prior.parts[some])).log_evidence
        total = np.logaddexp(total, evidence)
    return total


def _matter(datasets: WeightedDatasets) -> Array:
    """A rare dataset is kept if its stakes make up for that: they may grow like d² or exp(d)."""
    study = datasets.study
    distance = datasets.classical.value - study.problem.break_even()
    log_stakes = 2 * np.log1p(np.abs(distance) / study.world.se)
    log_stakes += np.max(np.multiply.outer(study.integrand.rate_range, distance), axis=0)
    with np.errstate(divide="ignore"):
        return np.log(datasets.cover.mass) + log_stakes > np.log(_NEGLIGIBLE)
