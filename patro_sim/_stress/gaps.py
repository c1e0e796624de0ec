"""A rule's gap to Bayes on a fixed grid of datasets: quick enough to search on.

These figures only steer a search. What it finds is solved afresh before it is reported.
"""

from dataclasses import replace

import numpy as np

from patro_sim._evaluation.study import Study
from patro_sim._evaluation.tuning import FINE_SCAN, Population
from patro_sim._experiments.normal import Normal, Summaries
from patro_sim._numerics.arrays import Array
from patro_sim._numerics.tiling import Measure, Tiling, X
from patro_sim._priors.prior import Prior
from patro_sim._rules.base import Entry
from patro_sim._rules.registry import STANDARD

REACH = 6.5  # sd of the data, past which an effect produces none that count
_TOLERANCE = 2e-3  # on tuned keys' scores


def in_world(study: Study[Normal], prior: Prior, known: bool) -> Study[Normal]:
    """The study under another true prior. Unless that is `known`, the firm keeps its own."""
    world = replace(study.world, prior=prior)
    return replace(study, world=world, firm=world if known else study.firm)


def tiles_near(study: Study[Normal], effects: Array, width: float) -> Tiling:
    """Over the data that these effects produce. Tiles are `width` standard errors wide.

    They lie on one lattice, so that their errors change little as the effects move.
    """
    se, origin = study.world.se, float(study.problem.break_even())
    reach = np.array([-REACH, REACH]) + np.multiply(study.integrand.rate_range, se)
    spans = np.floor(((effects[:, None] - origin) / se + reach) / width)
    steps = np.unique(np.concatenate([np.arange(low, high + 1) for low, high in spans]))
    edges = np.union1d(steps, steps + 1)
    return tiles_between(origin + se * width * edges, 3)[np.isin(edges[:-1], steps)]


def tiles_of_normal(study: Study[Normal]) -> Tiling:
    """Over the data of the normal prior that has the firm's mean and variance."""
    assert study.normal_moments
    (mean, variance), se = study.normal_moments, study.world.se
    total, origin = variance + se**2, float(study.problem.break_even())
    ends = mean + np.array([-REACH, REACH]) * total**0.5
    ends += np.multiply(study.integrand.rate_range, total)
    return tiles_between(
        origin + se * np.sinh(np.linspace(*np.arcsinh((ends - origin) / se), 30)), 4
    )


def tiles_between(edges: Array, order: int) -> Tiling:
    bounds = np.stack([edges[:-1], edges[1:], 0 * edges[1:], 0 * edges[1:] + 1], axis=1)
    return replace(
        Tiling.grid(edges[:2], np.arange(2), (order, 1)), bounds=bounds.reshape(-1, 2, 2)
    )


def population_on(study: Study[Normal], tiling: Tiling) -> Population:
    inference = study.infer(Summaries(tiling.points()[X]))
    measure = Measure(tiling, inference.true.log_evidence.reshape(tiling.shape))
    return Population(inference, measure, _TOLERANCE, FINE_SCAN)


def regret(population: Population, name: str, entry: Entry) -> float:
    return population.regret(population.inference.decide(name, entry))


def least_regret(population: Population) -> float:
    """Of the Bayes rule under the true prior."""
    return regret(population, "bayes_true", STANDARD["bayes_true"])
