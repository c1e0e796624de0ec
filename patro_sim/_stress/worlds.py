"""The worlds that a firm thinks possible, and a rule's gap to the Bayes rule of each."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from patro_sim._numerics.arrays import Array, Quantities, select
from patro_sim._priors.prior import Prior, mixture_of, point_masses
from patro_sim._regret.population import Population
from patro_sim._regret.reweighting import Reweighting
from patro_sim._regret.scores import regret_at, total_regret
from patro_sim._rules.calling import Choices

_NEGLIGIBLE = 1e-13  # the chance of a dataset, given a stray effect


class Worlds:
    """Each world is known by one number, its `label`. A mixture of them is a belief."""

    datasets: Reweighting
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
            found.append(self.population(label).least_regret)
            report(len(found) / len(self.labels))
        return np.array(found)


@dataclass(frozen=True)
class Rivals(Worlds):
    """A label is a position among the priors."""

    datasets: Reweighting
    labels: Array
    priors: list[Prior]

    def belief(self, weights: Array, labels: Array) -> Prior:
        return mixture_of(zip(weights.tolist(), (self.priors[int(k)] for k in labels), strict=True))

    @cached_property
    def _populations(self) -> list[Population]:
        return [self.population(label) for label in self.labels]

    def regrets(self, decision: Choices) -> Array:
        return np.array([each.regret(decision) for each in self._populations])


@dataclass(frozen=True)
class Contaminated(Worlds):
    """(1 − share)·prior + share·(a point mass). A label is the place of that mass."""

    datasets: Reweighting
    labels: Array
    prior: Prior
    share: float

    def belief(self, weights: Array, labels: Array) -> Prior:
        return mixture_of(
            [(1 - self.share, self.prior), (self.share, point_masses(labels, weights))]
        )

    @cached_property
    def uncontaminated(self) -> Population:
        return self.datasets.under(self.prior)

    @cached_property
    def _strays(self) -> tuple[Array, Array, Array, Array]:
        """Each world and curve that go together; their ratio of evidence; the oracle's payoff."""
        likelihood, pieces = self.datasets.likelihood, []
        mass = self.datasets.proposal.mass[likelihood.owner]
        for world, place in enumerate(self.labels):
            ratio = self.datasets.ratio_at(np.array([place]))[:, 0]
            kept = np.flatnonzero(ratio * mass > _NEGLIGIBLE)
            pieces.append((np.full(len(kept), world), kept, ratio[kept]))
        worlds, curves, ratios = map(np.concatenate, zip(*pieces, strict=True))
        given = self._given(worlds, curves)
        return (
            worlds,
            curves,
            ratios,
            self.datasets.study.problem.best_net(self.labels[worlds], given),
        )

    def _given(self, worlds: Array, curves: Array) -> Quantities:
        found = self.datasets.likelihood.quantities(curves, self.labels[worlds, None])
        return select(found, np.s_[:, 0])

    @cached_property
    def _under_proposal(self) -> Population:
        return Population(self.uncontaminated.inference, self.datasets.proposal)

    def regrets(self, decision: Choices) -> Array:
        """Regret is linear in the prior, so the stray effects' part is added to the rest's."""
        worlds, curves, ratios, best = self._strays
        likelihood, problem = self.datasets.likelihood, self.datasets.study.problem
        rows, given = likelihood.owner[curves], self._given(worlds, curves)
        acts, holds = (side[rows] for side in self._under_proposal.sides(decision.margin))
        cost, missed = regret_at(problem, decision.action[rows], self.labels[worlds], given, best)
        terms = total_regret(acts, holds, np.where(acts == 0, 0, cost), missed)
        strays = self.share * np.bincount(worlds, ratios * terms, len(self.labels))
        if self.share == 1:
            return strays
        return strays + (1 - self.share) * self.uncontaminated.regret(decision)
