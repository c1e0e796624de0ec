"""Regret under many priors, from one batch of datasets and their likelihoods.

This is importance sampling over datasets. They are laid out once, for a *proposal* prior that has
mass wherever any of the others does. With Z a dataset's evidence, its weight under another prior is

    weight under the proposal × Z(that prior) / Z(proposal)
"""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from patro_sim._datasets.base import Datasets, Weights
from patro_sim._datasets.listing import Fineness, lay_out
from patro_sim._engines.likelihood import likelihood_of
from patro_sim._numerics.arrays import Array, Estimate
from patro_sim._posteriors.likelihood import Likelihood
from patro_sim._posteriors.parts import Plan, Update
from patro_sim._priors.component import Component
from patro_sim._priors.prior import Prior
from patro_sim._regret.population import Population
from patro_sim._study.study import Study

_NEGLIGIBLE = 1e-9  # the chance of a dataset, given an effect
_NEGLIGIBLE_STAKE = 1e-10  # a dataset's mass, times its stakes in units of the usual
_ROUGHEST_LIKELIHOOD = 0.02  # the mean error of its log
_CURVE_STEP = 0.6  # in sd; a wider one is too coarse for the tails
_TILE_IF_LEARNED, _LOG_SE_IF_LEARNED, _CURVES_IF_LEARNED = 1.2, 1.2, 4  # see `Fineness`
_REMEMBERED = 8  # continuous parts, beyond those of the latest prior
_PARTS_AT_ONCE = 16  # of a proposal, which may have hundreds


@dataclass(frozen=True)
class Rescaled:
    """A proposal's weights, times each dataset's ratio of evidence."""

    proposal: Weights
    ratio: Array

    @cached_property
    def mass(self) -> Array:
        return self.proposal.mass * self.ratio

    def weights(self, margin: Array) -> Array:
        return self.proposal.weights(margin) * self.ratio


@dataclass(frozen=True)
class Reweighting:
    """It serves any prior whose effects all lie within a standard error of the proposal's."""

    study: Study  # under the proposal
    datasets: Datasets
    likelihood: Likelihood
    classical: Estimate
    log_proposal: Array  # the evidence under the proposal
    plan: Plan
    error: float  # of a typical log likelihood, near its peak
    of_firm: Likelihood | None = None  # where the firm's model is another
    _updates: dict[Component, Update] = field(default_factory=dict, repr=False)

    @classmethod
    def of(
        cls, study: Study, proposal: Prior, fineness: Fineness, rng: np.random.Generator
    ) -> "Reweighting":
        study = study.with_prior(proposal)
        world, needs = study.world, study.needs
        fineness = _beside_curves(fineness) if world.learned else fineness
        datasets = lay_out(study, fineness, rng)
        found = partial(
            likelihood_of, needs=needs, rng=rng, nodes=fineness.curves, step=_CURVE_STEP
        )
        likelihood = found(world, study.for_world(datasets.data))
        of_firm = found(study.firm, study.for_firm(datasets.data)) if study.analysis else None
        log_proposal = np.full(len(datasets.data), -np.inf)
        for start in range(0, len(proposal.parts), _PARTS_AT_ONCE):
            some = slice(start, start + _PARTS_AT_ONCE)
            part = Prior(proposal.weights[some], proposal.parts[some])
            log_proposal = np.logaddexp(
                log_proposal, likelihood.times(part, needs, fineness.plan).log_evidence
            )
        mass = datasets.weights(log_proposal).mass
        error = float(np.average(likelihood.error_near_peak, weights=mass))
        classical = study.classical(datasets.data)
        plan = fineness.plan
        whole = cls(study, datasets, likelihood, classical, log_proposal, plan, error, of_firm)
        if datasets.drawn:
            return whole
        return whole._only(_matter(study, world.classical(datasets.data).value, mass))

    @cached_property
    def proposal(self) -> Weights:
        return self.datasets.weights(self.log_proposal)

    def _only(self, chosen: Array) -> "Reweighting":
        datasets, chosen = self.datasets.only(chosen)
        if chosen.all():
            return self
        return replace(
            self,
            datasets=datasets,
            likelihood=self.likelihood.only(chosen),
            classical=self.classical[chosen],
            log_proposal=self.log_proposal[chosen],
            of_firm=self.of_firm and self.of_firm.only(chosen),
            _updates={},
        )

    def ratio_at(self, effects: Array) -> Array:
        """By curve and effect: its part of the evidence under a point mass, over the proposal's."""
        return np.exp(
            self.likelihood.by_curve(effects) - self.log_proposal[self.likelihood.owner, None]
        )

    def produced_by(self, prior: Prior) -> "Reweighting | None":
        """Without the datasets that a few point masses cannot produce; None if that is all."""
        if prior.components:
            return self
        ratio = self.ratio_at(np.array([place for _, place in prior.atoms])).max(axis=1)
        possible = (
            np.maximum.reduceat(ratio, self.likelihood.starts) * self.proposal.mass > _NEGLIGIBLE
        )
        return self._only(possible) if possible.any() else None

    def _update(self, part: Component) -> Update:
        """Only a continuous part that has not been seen lately is integrated."""
        known = self._updates.pop(part, None)
        self._updates[part] = known or self.likelihood.update(part, self.study.needs, self.plan)
        return self._updates[part]

    def under(self, prior: Prior) -> Population:
        """The datasets of a world with this prior, as a firm that knows it sees them."""
        posterior = self.likelihood.times(prior, self.study.needs, known=self._update)
        while len(self._updates) > len(prior.components) + _REMEMBERED:
            del self._updates[next(iter(self._updates))]
        believed = (
            self.of_firm.times(prior, self.study.needs, self.plan) if self.of_firm else posterior
        )
        inference = self.study.with_prior(prior).inference(self.classical, believed, posterior)
        ratio = np.exp(posterior.log_evidence - self.log_proposal)
        return Population(inference, Rescaled(self.proposal, ratio))

    def cautions(self) -> list[str]:
        if self.error <= _ROUGHEST_LIKELIHOOD:
            return []
        return [
            "The likelihood of the effect is hard to integrate: it is off by about "
            f"{self.error:.0%} in a typical dataset, and the gaps' Monte Carlo errors leave that "
            "out."
        ]


def _beside_curves(fineness: Fineness) -> Fineness:
    """A learned key multiplies each dataset's cost, so the plane is cut into fewer."""
    return replace(
        fineness,
        plane=max(fineness.plane, _TILE_IF_LEARNED),
        bands=(fineness.bands + 1) // 2,
        log_se=max(fineness.log_se, _LOG_SE_IF_LEARNED),
        curves=min(fineness.curves, _CURVES_IF_LEARNED),
    )


def _matter(study: Study, estimate: Array, mass: Array) -> Array:
    """A rare dataset is kept if its stakes make up for that: they may grow like d² or exp(d)."""
    distance = estimate - study.problem.break_even()
    log_stakes = 2 * np.log1p(np.abs(distance) / study.world.se)
    log_stakes += np.max(np.multiply.outer(study.needs.rate_range, distance), axis=0)
    with np.errstate(divide="ignore"):
        return np.log(mass) + log_stakes > np.log(_NEGLIGIBLE_STAKE)
