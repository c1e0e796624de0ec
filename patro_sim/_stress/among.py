"""The prior is right, and awkward: a search of a class, with the rule tuned to each member."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from patro_sim._evaluation.tuning.search import KeyScores, Population, retune, tune
from patro_sim._numerics.evolution import Steps
from patro_sim._rules.base import Entry, SmoothRule, tuned_keys
from patro_sim._stress.classes import Candidate, PriorClass
from patro_sim._stress.weighted.covering import USUAL, Detail, covering
from patro_sim._stress.weighted.datasets import WeightedDatasets, least_regret, with_prior

_MOST_COMPONENTS = 8
_WORTH_A_COMPONENT = 0.01  # of the gap
_ROUND = 40  # steps between checks by the full tuner
_NO_GAP = 1e-5  # of the Bayes regret; less is the grid's error


@dataclass(frozen=True)
class Budget:
    """In steps and never in seconds, so that a search repeats exactly."""

    starts: int = 6
    steps: int = 40  # of one climb, for each component


@dataclass(frozen=True)
class Trial:
    candidate: Candidate
    gap: float
    keys: list[KeyScores] = field(
        default_factory=list
    )  # tuned values that served, the latest first


@dataclass(frozen=True)
class Search:
    priors: PriorClass
    name: str
    entry: Entry
    budget: Budget
    detail: Detail
    seed: int

    @cached_property
    def _datasets(self) -> WeightedDatasets:
        """Found once, and reweighted for every candidate."""
        detail = self.detail
        if not isinstance(self.entry.rule, SmoothRule):  # its jumps are not interpolated
            detail = replace(detail, line=detail.line / 2)
        rng = np.random.default_rng([self.seed, detail.draws])
        return covering(self.priors.study, self.priors.cover(), detail, rng)

    def run(self, report: Callable[[float], None]) -> tuple[Trial, list[float]]:
        """The worst member found, and the gap that each independent start reached."""
        *streams, rng = np.random.default_rng(self.seed).spawn(self.budget.starts + 1)
        ends = []
        for k, stream in enumerate(streams):
            ends.append(self._climb(self._start(k, stream), stream, 0.4))
            report(0.6 * len(ends) / len(streams))
        reached = [trial.gap for trial in ends]
        if not max(reached):
            return self._judge(self.priors.plainest(), []), reached
        best = self._grown(ends[int(np.argmax(reached))], rng)
        report(0.8)
        best = self._pruned(best, rng)
        report(0.9)
        fine = replace(self, detail=self.priors.fine)
        best = fine._climb(fine._judge(best.candidate, best.keys, -np.inf), rng, 0.05)
        return best, reached

    def _judge(
        self, candidate: Candidate, keys: list[KeyScores], beat: float | None = None
    ) -> Trial:
        """Given a gap to `beat`, the rule is tuned only locally, and only while it is above that.

        Any keys bound the tuned gap from above, so most candidates fall to the last ones used.
        """
        priors, entry = self.priors, self.entry
        prior = priors.prior(candidate)
        study = with_prior(priors.study, prior)
        if not study.normal_moments:
            return Trial(candidate, 0.0, keys)
        datasets = self._datasets.produced_by(prior)
        if datasets is None:
            return Trial(candidate, 0.0, keys)
        population = taught = datasets.under(prior)
        least = least_regret(population)
        if tuned_keys(entry.rule):
            if entry.prior == "normal":
                imagined = study.as_normal()
                normal = imagined.world.prior
                taught = covering(imagined, normal, USUAL, np.random.default_rng(0)).under(normal)
            enough = least + beat if beat is not None and taught is population else -np.inf
            found = [retune(self.name, entry.rule, taught, keys, enough)] if keys else []
            if beat is None or not keys:
                found.append(tune(self.name, entry.rule, taught))
            best = min(found, key=lambda t: _regret(taught, self.name, Entry(t.rule, "")))
            entry, latest = replace(entry, rule=best.rule), best.path[-1]
            keys = [latest, *(k for k in keys if np.abs(np.subtract(k, latest)).max() > 0.25)][:4]
        gap = _regret(population, self.name, entry) - least
        counts = _NO_GAP * least + priors.study.problem.least_regret < gap < np.inf
        return Trial(candidate, gap if counts else 0.0, keys)

    def _best_of(self, candidates: list[Candidate], keys: list[KeyScores]) -> Trial:
        """Of rough candidates, each first moved into the class."""
        best = Trial(candidates[0], -1.0, keys)
        for rough in candidates:
            trial = self._judge(self.priors.decode(self.priors.encode(rough)), best.keys, best.gap)
            best = trial if trial.gap > best.gap else best
        return self._judge(best.candidate, best.keys) if best.gap else best

    def _start(self, index: int, rng: np.random.Generator) -> Trial:
        """The best of some random members; of more, while none has a gap to climb from."""
        for _ in range(3):
            draws = [self.priors.draw(rng, index) for _ in range(self.budget.steps // 2)]
            if (best := self._best_of(draws, [])).gap:
                break
        return best

    def _climb(self, best: Trial, rng: np.random.Generator, size: float) -> Trial:
        """A step can only seem better because local tuning missed, so each round is checked."""
        vector = self.priors.encode(best.candidate)
        steps, current = Steps(len(vector), size, rng), best
        for _ in range(-(-self.budget.steps * min(len(best.candidate), 4) // _ROUND)):
            if not best.gap or steps.size < 1e-3:
                break
            start = vector
            for _ in range(_ROUND):
                moved = vector + steps.propose()
                trial = self._judge(self.priors.decode(moved), current.keys, current.gap)
                steps.learn(trial.gap > current.gap)
                if trial.gap > current.gap:
                    current, vector = trial, moved
            if vector is not start:
                current = self._judge(current.candidate, current.keys)
            if current.gap < best.gap:
                current, vector = replace(best, keys=current.keys), start
            best = current
        return best

    def _grown(self, best: Trial, rng: np.random.Generator) -> Trial:
        """With components added for as long as each is worth it."""
        while len(best.candidate) < _MOST_COMPONENTS:
            count = self.budget.steps // 2
            parts = zip(
                rng.uniform(0.02, 0.2, count), self.priors.draw_values(rng, count), strict=True
            )
            start = self._best_of([best.candidate.with_part(*part) for part in parts], best.keys)
            larger = self._climb(start, rng, 0.15)
            if larger.gap < (1 + 2 * _WORTH_A_COMPONENT) * best.gap:
                break
            best = larger
        return best

    def _pruned(self, best: Trial, rng: np.random.Generator) -> Trial:
        """With as few components as reach the gap."""
        needed = (1 - _WORTH_A_COMPONENT) * best.gap
        while (size := len(best.candidate)) > self.priors.sizes[0]:
            start = self._best_of([best.candidate.without(k) for k in range(size)], best.keys)
            if start.gap < needed / 2 or (smaller := self._climb(start, rng, 0.1)).gap < needed:
                break
            best = smaller
        return best


def _regret(population: Population, name: str, entry: Entry) -> float:
    return population.regret(population.inference.decide(name, entry))
