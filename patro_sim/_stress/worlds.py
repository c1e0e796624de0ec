"""The worlds that a firm thinks possible, and a rule's gap to the Bayes rule of each."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from patro_sim._evaluation.tuning.search import Population
from patro_sim._numerics.arrays import Array
from patro_sim._priors.prior import Prior
from patro_sim._rules.calling import Choices
from patro_sim._stress.weighted.covering import mixture, point_masses
from patro_sim._stress.weighted.datasets import WeightedDatasets, least_regret

_NEGLIGIBLE = 1e-13  # the chance of a dataset, given a stray effect


class Worlds:
    """Each world is known by one number, its `label`. A mixture of them is a belief."""

    datasets: WeightedDatasets
    labels: Array

    def belief(self, weights: Array, labels: Array) -> Prior:
        raise NotImplementedError

    def regrets(self, decision: Choices) -> Array:
        raise NotImplementedError

    def population(self, label: float) -> Population:
        return self.datasets.under(self.belief(np.ones(1), np.array([label])))

    def least_regrets(self, report: Callable[[float], None] = lambda done: None) -> Array:
        """Of each world's own Bayes rule. A gap is a regret less this."""
        found = []
        for label in self.labels.tolist():
            found.append(least_regret(self.population(label)))
            report(len(found) / len(self.labels))
        return np.array(found)


@dataclass(frozen=True)
class Rivals(Worlds):
    """A label is a position among the priors."""

    datasets: WeightedDatasets
    labels: Array
    priors: list[Prior]

    def belief(self, weights: Array, labels: Array) -> Prior:
        return mixture(zip(weights.tolist(), (self.priors[int(k)] for k in labels), strict=True))

    @cached_property
    def _populations(self) -> list[Population]:
        return [self.population(label) for label in self.labels]

    def regrets(self, decision: Choices) -> Array:
        return np.array([each.regret(decision) for each in self._populations])


@dataclass(frozen=True)
class Contaminated(Worlds):
    """(1 − share)·prior + share·(a point mass). A label is the place of that mass."""

    datasets: WeightedDatasets
    labels: Array
    prior: Prior
    share: float

    def belief(self, weights: Array, labels: Array) -> Prior:
        return mixture([(1 - self.share, self.prior), (self.share, point_masses(labels, weights))])

    @cached_property
    def uncontaminated(self) -> Population:
        return self.datasets.under(self.prior)

    @cached_property
    def _strays(self) -> tuple[Array, Array, Array, Array, Array]:
        """Each world, dataset and σ1 that go together; their ratio of evidence; the best payoff."""
        datasets, pieces = self.datasets, []
        curves = datasets.curves
        sigma = np.broadcast_to(curves.sigma, curves.lines.shape)
        for world, place in enumerate(self.labels):
            ratio = np.exp(curves.at(np.array([place]))[..., 0] - datasets.log_cover[:, None])
            kept = np.nonzero(ratio * datasets.cover.mass[:, None] > _NEGLIGIBLE)
            pieces.append((np.full(len(kept[0]), world), kept[0], sigma[kept], ratio[kept]))
        worlds, rows, sigmas, ratios = map(np.concatenate, zip(*pieces, strict=True))
        best = datasets.study.problem.best_net(self.labels[worlds], sigmas)
        return worlds, rows, sigmas, ratios, best

    @cached_property
    def _everyone(self) -> Array:
        return self.datasets.cover.weights(np.ones(len(self.datasets)))

    def regrets(self, decision: Choices) -> Array:
        """Regret is linear in the prior, so the stray effects' part is added to the rest's."""
        worlds, rows, sigmas, ratios, best = self._strays
        acts = self.datasets.cover.weights(decision.margin)[rows]
        with np.errstate(all="ignore"):
            problem = self.datasets.study.problem
            loss = problem.loss(decision.action[rows], self.labels[worlds], sigmas, best)
            # Rolling out forgoes only `loss` of the best payoff, and holding back all of it.
            terms = self._everyone[rows] * np.maximum(best, 0)
            terms += np.where(acts == 0, 0, acts * (loss - best))
        strays = self.share * np.bincount(worlds, ratios * terms, len(self.labels))
        if self.share == 1:
            return strays
        return strays + (1 - self.share) * self.uncontaminated.regret(decision)
