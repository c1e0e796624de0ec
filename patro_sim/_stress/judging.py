"""A hedge's figures, found again on datasets that its search did not use."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from patro_sim._errors import InputError
from patro_sim._evaluation.tuning.lineup import Lineup
from patro_sim._numerics.arrays import Array
from patro_sim._priors.prior import Prior
from patro_sim._regret.population import Population
from patro_sim._regret.reweighting import Reweighting
from patro_sim._rules.calling import Choices
from patro_sim._stress.minimax import Belief, Minimax
from patro_sim._stress.worlds import Worlds
from patro_sim._study.existence import effect_range
from patro_sim._study.study import Study

type Report = Callable[[float], None]

_RIVAL_PEAK = 0.95  # a peak this high in the search may be the highest on the other datasets
_MOST_PEAKS = 4
_NOISE = 6.5  # standard errors, past which an effect produces no data that count
_FAR_TAIL = 1e-5  # of a world's effects
_MOST_FROM_TAIL = 0.05  # of a gap; with more from the far tail, it has not converged
_UNHEDGED = "the unhedged Bayes rule"


@dataclass(frozen=True)
class Amount:
    """An amount of money, with its error."""

    value: float
    error: float = 0.0  # by Monte Carlo


class Judge:
    """The search's datasets say in which worlds to look, and finer or fresh ones give the gaps."""

    def __init__(self, search: Minimax, worlds: Worlds, found: Belief) -> None:
        self.search = search
        self.worlds = worlds
        assert search.certificate is not None
        self.certificates = found, search.certificate
        self._least: dict[float, Array] = {}  # each dataset's part of the Bayes regret, by world

    def prefers(self, belief: Prior, prior: Prior) -> bool:
        """Whether the belief's Bayes rule has the smaller worst gap."""
        rough, fine = (
            {
                "bayes": each.under(belief).bayes,
                _UNHEDGED: each.under(prior).bayes,
            }
            for each in (self.search.worlds.datasets, self.worlds.datasets)
        )
        worst = _worst(self._gaps(fine, self._curves(rough), lambda done: None))
        return worst["bayes"].value < worst[_UNHEDGED].value - self.search.floor

    def _curves(self, decisions: dict[str, Choices]) -> dict[str, Array]:
        """Each rule's gap in every world, on the search's datasets."""
        worlds, least = self.search.worlds, self.search.least
        return {name: worlds.regrets(decision) - least for name, decision in decisions.items()}

    def _least_in(self, label: float, population: Population | None = None) -> Array:
        if label not in self._least:
            self._least[label] = _least_terms(population or self.worlds.population(label))
        return self._least[label]

    def everything(
        self, study: Study, belief: Prior, lineup: Lineup, report: Report
    ) -> tuple[dict[str, Amount], dict[str, Any]]:
        """The headline figures, and the variables by rule and by world."""

        def decisions(datasets: Reweighting) -> dict[str, Choices]:
            inference = datasets.under(belief).inference
            found = {name: inference.decide(name, entry) for name, entry in lineup.entries.items()}
            return found | {_UNHEDGED: datasets.under(study.world.prior).bayes}

        curves = self._curves(decisions(self.search.worlds.datasets))
        fine = decisions(self.worlds.datasets)
        gaps = self._gaps(fine, curves, lambda done: report(0.85 + 0.1 * done))
        worst = _worst(gaps)
        if not np.isfinite(worst["bayes"].value):
            raise InputError(
                "Even the hedged rule's gap is infinite, or too heavy-tailed to compute, in some "
                "world. Set lower and upper in the priors that have heavy tails."
            )
        lower = max(map(self._lower_bound, self.certificates), key=lambda figure: figure.value)
        own = self.worlds.datasets.under(study.world.prior)
        figures = {
            "gap_to_bayes": worst["bayes"],
            "lower_bound": replace(lower, value=min(lower.value, worst["bayes"].value)),
            "unhedged_gap_to_bayes": worst[_UNHEDGED],
            "premium": self._gap(own, _least_terms(own), fine["bayes"]),
        }
        by_rule = [worst[name] for name in lineup.names]
        variables: dict[str, Any] = {
            "rule_gap": ("rule", [figure.value for figure in by_rule]),
            "rule_gap_mcse": ("rule", [figure.error for figure in by_rule]),
        }
        for key, name in ("hedged_gap", "bayes"), ("unhedged_gap", _UNHEDGED):
            if self.search.scale:
                places, curve = self.search.between(curves[name])
                variables[key] = "world", np.maximum(curve, 0)
                variables["world_place"] = "world", places
            else:
                variables[key] = "world", [figure.value for figure in gaps[name].values()]
        return figures, variables

    def _gaps(
        self, decisions: dict[str, Choices], curves: dict[str, Array], report: Report
    ) -> dict[str, dict[float, Amount]]:
        """By rule, in the worlds where it may do worst. One world is held in memory at a time."""
        wanted = dict.fromkeys(decisions, self.worlds.labels)
        if self.search.scale:
            for name, curve in curves.items():
                wanted[name] = self.search.summits(curve, _RIVAL_PEAK)[0][:_MOST_PEAKS]
            wanted["bayes"] = self.search.summits(curves["bayes"], _RIVAL_PEAK)[0]
        labels = np.unique(np.concatenate(list(wanted.values()))).tolist()
        gaps: dict[str, dict[float, Amount]] = {name: {} for name in decisions}
        for done, label in enumerate(labels, 1):
            population = self.worlds.population(label)
            least = self._least_in(label, population)
            far = self._far_out(label)
            for name, decision in decisions.items():
                if label in wanted[name]:
                    gaps[name][label] = self._gap(population, least, decision, far)
            report(done / len(labels))
        return gaps

    def _far_out(self, label: float) -> Array:
        """The datasets that only a world's most extreme effects produce."""
        datasets = self.worlds.datasets
        prior = self.worlds.belief(np.ones(1), np.array([label]))
        low, high = effect_range(datasets.study.with_prior(prior), _FAR_TAIL)
        room = _NOISE * datasets.study.world.se
        centre = datasets.likelihood.centre
        below = (centre < low - room) & (prior.tail(-1).rate < np.inf)
        return below | ((centre > high + room) & (prior.tail(1).rate < np.inf))

    def _gap(
        self, population: Population, least: Array, decision: Choices, far: Array | None = None
    ) -> Amount:
        terms = population.terms(decision) - least
        gap = float(terms.sum())
        tail = 0.0 if far is None else terms[far].sum()
        if not tail <= _MOST_FROM_TAIL * abs(gap) + self.search.floor:
            return Amount(np.inf)
        return Amount(
            gap * (gap > self.search.floor), self.worlds.datasets.datasets.standard_error(terms)
        )

    def _lower_bound(self, belief: Belief) -> Amount:
        """Σ λ·gap is the mixture's Bayes regret, less the mean of the worlds' own."""
        worlds = self.worlds
        terms = _least_terms(worlds.datasets.under(worlds.belief(belief.weights, belief.labels)))
        for weight, label in zip(belief.weights, belief.labels, strict=True):
            terms -= weight * self._least_in(label)
        bound = float(terms.sum())
        return Amount(
            bound * (bound > self.search.floor), worlds.datasets.datasets.standard_error(terms)
        )


def _worst(gaps: dict[str, dict[float, Amount]]) -> dict[str, Amount]:
    return {name: max(each.values(), key=lambda gap: gap.value) for name, each in gaps.items()}


def _least_terms(population: Population) -> Array:
    return population.terms(population.bayes)
