"""A rule's gap to Bayes on a fixed grid of datasets: quick enough to search on.

These figures only steer a search. What it finds is solved afresh before it is reported.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import PchipInterpolator

from patro_sim._evaluation.study import Study
from patro_sim._evaluation.tuning.search import FINE_SCAN, Population
from patro_sim._experiments.normal import Normal, Summaries
from patro_sim._numerics.arrays import Array
from patro_sim._numerics.tiling import Measure, Tiling, X
from patro_sim._payoffs.problem import Problem
from patro_sim._priors.prior import Prior
from patro_sim._rules.base import Entry
from patro_sim._rules.registry import STANDARD

REACH = 6.5  # sd of the data, past which an effect produces none that count
_TOLERANCE = 2e-3  # on tuned keys' scores
_TABLE_REACH = 10.0  # the inverse hyperbolic sine of a distance in standard errors
_FINEST_RESOLUTION = 2


@dataclass(frozen=True)
class _Tabulated(Problem):
    """With a user's best actions interpolated. The payoff is flat at its top, and so forgives."""

    @cached_property
    def _spline(self) -> PchipInterpolator:
        x = np.linspace(-_TABLE_REACH, _TABLE_REACH, 8001)
        with np.errstate(all="ignore"):
            actions = super().best_action(self.break_even() + self.scale * np.sinh(x))
        usable = np.abs(actions) < 1e150
        return PchipInterpolator(x[usable], actions[usable], extrapolate=False)

    def best_action(self, effect: Array, sigma: Array | None = None) -> Array:
        actions = self._spline(np.arcsinh((effect - self.break_even()) / self.scale))
        if (missing := np.isnan(actions)).any():
            actions[missing] = super().best_action(effect[missing])
        return actions

    def best_net(self, effect: Array, sigma: Array | None = None) -> Array:
        return self.net(self.best_action(effect), effect)


def for_search(study: Study[Normal]) -> Study[Normal]:
    """The study with the short cuts that a search needs, and can afford."""
    problem = study.problem
    if not problem.has_closed_forms:
        problem = _Tabulated(**{f.name: getattr(problem, f.name) for f in fields(problem)})
    return replace(study, problem=problem, resolution=min(study.resolution, _FINEST_RESOLUTION))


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
    low, high = np.arcsinh((ends - origin) / se)
    return tiles_between(origin + se * np.sinh(np.linspace(low, high, 30)), 4)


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
