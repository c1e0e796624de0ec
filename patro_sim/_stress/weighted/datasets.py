"""Datasets that stand for all those an experiment could produce, under any of several priors.

They are weighted for one prior that covers the others. Under another prior,

    weight = the cover's weight × evidence under that prior / evidence under the cover
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from patro_sim._engines.posteriors.conditional import Plan
from patro_sim._evaluation.study import Study
from patro_sim._evaluation.tuning.populations import Masses
from patro_sim._evaluation.tuning.search import FINE_SCAN, Population, Weights
from patro_sim._numerics.arrays import Array, Estimate
from patro_sim._numerics.tiling import Measure, Tiling
from patro_sim._priors.component import Component
from patro_sim._priors.prior import Prior
from patro_sim._rules.calling import Choices
from patro_sim._rules.registry import STANDARD
from patro_sim._stress.weighted.likelihoods import Likelihoods
from patro_sim._stress.weighted.posteriors import Reweighted, UnderComponent

_TOLERANCE = 2e-3  # on tuned keys' scores
_NEGLIGIBLE = 1e-9  # the chance of a dataset, given an effect
_ROUGHEST_LIKELIHOOD = 0.02  # the mean error of its log
_SPARE_COMPONENTS = 8  # remembered beyond those of the latest prior


@dataclass(frozen=True)
class Rescaled:
    """A cover's weights, times each dataset's ratio of evidence."""

    cover: Weights
    ratio: Array

    @cached_property
    def mass(self) -> Array:
        return self.cover.mass * self.ratio

    def weights(self, margin: Array) -> Array:
        return self.cover.weights(margin) * self.ratio


@dataclass(frozen=True)
class WeightedDatasets:
    study: Study
    curves: Likelihoods
    classical: Estimate
    plan: Plan
    log_volume: Array  # plus the log evidence, it is a log mass; or a log density on a tiling
    log_cover: Array  # the evidence under the cover
    tiling: Tiling | None = None  # where decisions are interpolated between datasets
    drawn: int = 0  # how many were drawn, if they were
    _known: dict[Component, UnderComponent] = field(default_factory=dict, repr=False)

    def __len__(self) -> int:
        return len(self.curves)

    @cached_property
    def cover(self) -> Weights:
        logs = self.log_volume + self.log_cover
        if self.tiling is None:
            return Masses(np.exp(logs))
        return Measure(self.tiling, logs.reshape(self.tiling.shape))

    @cached_property
    def _log_least(self) -> Array:
        """The log likelihood below which each dataset's chance is negligible, as a column."""
        return (np.log(_NEGLIGIBLE / (self.cover.mass + 1e-300)) + self.log_cover)[:, None]

    def only(self, chosen: Array) -> "WeightedDatasets":
        """The datasets marked as chosen, and any that share a tile with one."""
        tiling = self.tiling
        if tiling is not None:
            by_tile = chosen.reshape(len(tiling), -1)
            chosen = np.repeat(by_tile.any(axis=1), by_tile.shape[1])
            tiling = tiling[by_tile.any(axis=1)]
        if chosen.all():
            return self
        whole = self.classical
        sigma = None if whole.sigma is None else whole.sigma[chosen]
        return replace(
            self,
            curves=self.curves[chosen],
            classical=replace(whole, value=whole.value[chosen], se=whole.se[chosen], sigma=sigma),
            log_volume=self.log_volume[chosen],
            log_cover=self.log_cover[chosen],
            tiling=tiling,
            _known={},
        )

    def produced_by(self, prior: Prior) -> "WeightedDatasets | None":
        """Without the datasets that a few point masses cannot produce; None if that is all."""
        if prior.components:
            return self
        possible = np.zeros(len(self), dtype=bool)
        for _, place in prior.atoms:
            possible |= (self.curves.at(np.array([place]))[..., 0] > self._log_least).any(axis=1)
        return self.only(possible) if possible.any() else None

    def posterior(self, prior: Prior) -> Reweighted:
        """Only a continuous part that has not been seen lately is integrated."""
        components, known = [], self._known
        for weight, part in prior.components:
            found = known.pop(part, None)
            known[part] = found or UnderComponent.of(
                part, self.curves, self.study.integrand, self.plan
            )
            components.append((weight, known[part]))
        while len(known) > len(components) + _SPARE_COMPONENTS:
            del known[next(iter(known))]
        return Reweighted.of(self.curves, components, prior.atoms)

    def under(self, prior: Prior) -> Population:
        """The datasets of a world with this prior, as a firm that knows it sees them."""
        posterior = self.posterior(prior)
        inference = with_prior(self.study, prior).inference(self.classical, posterior, posterior)
        weights = Rescaled(self.cover, np.exp(posterior.log_evidence - self.log_cover))
        return Population(inference, weights, _TOLERANCE, FINE_SCAN, sampled=self.drawn > 0)

    def cautions(self) -> list[str]:
        error = float(np.average(self.curves.error, weights=self.cover.mass))
        if error <= _ROUGHEST_LIKELIHOOD:
            return []
        return [
            f"The likelihood of the effect is hard to integrate: it is off by about {error:.0%} in "
            "a typical dataset, and the gaps' Monte Carlo errors leave that out."
        ]

    def standard_error(self, terms: Array) -> float:
        """Of a sum with one term a dataset; zero unless they were drawn."""
        if not self.drawn:
            return 0.0
        return float(np.sqrt(max(terms @ terms - terms.sum() ** 2 / self.drawn, 0)))


def with_prior(study: Study, prior: Prior) -> Study:
    """The study of a world with another prior, which the firm knows."""
    world = replace(study.world, prior=prior)  # type: ignore[type-var]
    return replace(study, world=world, firm=world)


def bayes_decision(population: Population) -> Choices:
    return population.inference.decide("bayes", STANDARD["bayes"])


def least_regret(population: Population) -> float:
    return population.regret(bayes_decision(population))


def regret_terms(population: Population, decision: Choices) -> Array:
    """Each dataset's part of the regret."""
    acts = population.measure.weights(decision.margin)
    holds = population.measure.weights(np.ones(len(acts))) - acts
    with np.errstate(all="ignore"):
        cost = population.cost(decision.action)
    return acts * cost + holds * population.inference.scoring.oracle_gain
