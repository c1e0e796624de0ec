"""The prior is right, and awkward: a search of a class, with the rule tuned to each member."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from patro_sim._datasets.listing import USUAL, Fineness
from patro_sim._evaluation.tuning.search import FINE_SCAN, Positions, TuningSet, retune, tune
from patro_sim._numerics.evolution import Steps
from patro_sim._regret.population import Population
from patro_sim._regret.reweighting import Reweighting
from patro_sim._rules.base import Entry, SmoothRule, tuned_keys
from patro_sim._stress.classes import Candidate, PriorClass
from patro_sim._study.study import Study

_MOST_COMPONENTS = 8
_WORTH_A_COMPONENT = 0.01  # of the gap
_MOST_ROUNDS = 4
_FINALISTS = 3  # shapes that each start climbs a little, before it keeps to the best
_LONG_STEP = 0.3  # a climb's first step, from a rough candidate
_SHORT_STEP = 0.1  # from one that is near a peak
_LAST_STEP = 0.04  # on the finer datasets
_SETTLED = 0.1  # of a climb's first step; one this short ends it
_REDRAWS = 3  # of every shape, while no member has a gap to climb from
_REMEMBERED = 4  # sets of tuned keys, to start the local tuner from
_TOLERANCE = 2e-3  # on a tuned key's position
_SAME_KEYS = 0.25  # positions nearer than this are in one valley
_TIE = 2e-4  # a margin, in standard errors or probability, that a finer posterior could reverse
_NO_GAP = 1e-5  # of the Bayes regret; less is the grid's error


@dataclass(frozen=True)
class Budget:
    """In steps and never in seconds, so that a search repeats exactly."""

    starts: int = 4
    steps: int = 40  # of a round, after which the full tuner checks a climb


@dataclass(frozen=True)
class Trial:
    candidate: Candidate
    gap: float
    keys: list[Positions]  # tuned values that served, the latest first


@dataclass(frozen=True)
class Search:
    """Of the class `priors`, for the largest gap of the rule `entry`."""

    priors: PriorClass
    name: str
    entry: Entry
    budget: Budget
    fineness: Fineness
    seed: int

    @cached_property
    def _datasets(self) -> Reweighting:
        """Found once, and reweighted for every candidate."""
        return self._laid_out(self.priors.study)

    @cached_property
    def _imagined(self) -> Reweighting:
        """Those on which a firm with the wrong model tunes its rules."""
        return self._laid_out(self.priors.study.as_believed())

    def _laid_out(self, study: Study) -> Reweighting:
        fineness = self.fineness
        if not isinstance(self.entry.rule, SmoothRule):  # its jumps are not interpolated
            fineness = replace(fineness, line=fineness.line / 2)
        rng = np.random.default_rng([self.seed, fineness.draws])
        return Reweighting.of(study, self.priors.proposal(), fineness, rng)

    def run(self, report: Callable[[float], None]) -> tuple[Trial, list[float]]:
        """The worst member found, and the gap that each independent start reached."""
        *streams, rng = np.random.default_rng(self.seed).spawn(self.budget.starts + 1)
        ends = []
        for stream in streams:
            ends.append(self._grown(self._start(stream), stream))
            report(0.8 * len(ends) / len(streams))
        reached = [trial.gap for trial in ends]
        if not max(reached):
            return self._judge(self.priors.plainest(), []), reached
        best = self._pruned(ends[int(np.argmax(reached))], rng)
        report(0.9)
        fine = replace(self, fineness=self.priors.fine)
        start = fine._judge(best.candidate, best.keys, -np.inf)
        return fine._climb(start, rng, _LAST_STEP), reached

    def _judge(
        self, candidate: Candidate, keys: list[Positions], beat: float | None = None
    ) -> Trial:
        """Given a gap to `beat`, the rule is tuned only locally, and only while it is above that.

        Any keys bound the tuned gap from above, so most candidates fall to the last ones used.
        """
        prior = self.priors.prior(candidate)
        study = self.priors.study.with_prior(prior)
        datasets = self._datasets.produced_by(prior) if study.normal_moments else None
        if datasets is None:
            return Trial(candidate, 0.0, keys)
        population = datasets.under(prior)
        least = population.least_regret
        entry = self.entry
        if tuned_keys(entry.rule):
            if entry.prior == "normal":
                entry, keys = self._tuned(_as_normal(study), keys, beat is None, -np.inf)
            elif study.analysis:
                imagined = self._imagined.produced_by(prior) or self._imagined
                entry, keys = self._tuned(imagined.under(prior), keys, beat is None, -np.inf)
            else:
                enough = -np.inf if beat is None else least + beat
                entry, keys = self._tuned(population, keys, beat is None, enough)
        gap = self._sure_regret(population, entry) - least
        counts = _NO_GAP * least + study.problem.least_regret < gap < np.inf
        return Trial(candidate, gap if counts else 0.0, keys)

    def _sure_regret(self, population: Population, entry: Entry) -> float:
        """With counts, the gap peaks just as a dataset flips, so near ties go the rule's way."""
        study = self.priors.study
        choices = population.inference.decide(self.name, entry)
        if not study.discrete:
            return population.regret(choices)
        tie = _TIE * min(study.world.se, 1.0)
        shifted = (replace(choices, margin=choices.margin + side * tie) for side in (-1, 0, 1))
        return min(map(population.regret, shifted))

    def _tuned(
        self, population: Population, keys: list[Positions], fully: bool, enough: float
    ) -> tuple[Entry, list[Positions]]:
        """The rule at its best keys, and the keys to remember. A regret of `enough` will do."""
        rule, on = self.entry.rule, TuningSet(population, _TOLERANCE, FINE_SCAN)
        found = [retune(self.name, rule, on, keys, enough)] if keys else []
        if fully or not keys:
            found.append(tune(self.name, rule, on))
        best = min(found, key=lambda each: _regret(population, self.name, Entry(each.rule, "")))
        latest = best.path[-1]
        others = [each for each in keys if np.abs(np.subtract(each, latest)).max() > _SAME_KEYS]
        return replace(self.entry, rule=best.rule), [latest, *others][:_REMEMBERED]

    def _best_of(self, candidates: list[Candidate], keys: list[Positions]) -> Trial:
        """The best of some rough candidates, each first moved into the class."""
        best = Trial(candidates[0], -1.0, keys)
        for rough in candidates:
            trial = self._judge(self.priors.decode(self.priors.encode(rough)), best.keys, best.gap)
            best = trial if trial.gap > best.gap else best
        return self._judge(best.candidate, best.keys) if best.gap else best

    def _start(self, rng: np.random.Generator) -> Trial:
        """A race: a few members of each shape, then short climbs from the best, then a long one."""
        count = max(self.budget.steps // 4, 2)
        trials: list[Trial] = []
        for _ in range(_REDRAWS):
            for shape in self.priors.shapes():
                keys = trials[-1].keys if trials else []
                trials.append(self._best_of([shape(rng) for _ in range(count)], keys))
            if any(trial.gap for trial in trials):
                break
        finalists = sorted(trials, key=_gap, reverse=True)[:_FINALISTS]
        winner = max((self._climb(t, rng, _LONG_STEP, rounds=1) for t in finalists), key=_gap)
        return self._climb(winner, rng, _LONG_STEP / 2)

    def _climb(self, best: Trial, rng: np.random.Generator, size: float, rounds: int = 0) -> Trial:
        """A step can only seem better because local tuning missed, so each round is checked.

        By default there is a round for each component. It ends sooner once it stops gaining.
        """
        vector = self.priors.encode(best.candidate)
        steps = Steps(len(vector), size, rng)
        current = best
        for _ in range(rounds or min(len(best.candidate), _MOST_ROUNDS)):
            if not best.gap:
                break
            start = vector
            for _ in range(self.budget.steps):
                moved = vector + steps.propose()
                trial = self._judge(self.priors.decode(moved), current.keys, current.gap)
                steps.learn(trial.gap > current.gap)
                if trial.gap > current.gap:
                    current, vector = trial, moved
            if vector is not start:
                current = self._judge(current.candidate, current.keys)
            if current.gap < best.gap:
                current, vector = replace(best, keys=current.keys), start
            gained = current.gap > (1 + _WORTH_A_COMPONENT / 5) * best.gap
            best = current
            if not gained and steps.size < _SETTLED * size:
                break
        return best

    def _grown(self, best: Trial, rng: np.random.Generator) -> Trial:
        """With components added for as long as each is worth it."""
        ways = self.priors.enlargements()
        while ways and best.gap and len(best.candidate) < _MOST_COMPONENTS:
            count = self.budget.steps // 2
            drawn = [ways[0](best.candidate, rng) for _ in range(count)]
            larger = self._climb(self._best_of(drawn, best.keys), rng, 2 * _SHORT_STEP, rounds=2)
            if larger.gap > (1 + _WORTH_A_COMPONENT) * best.gap:
                best = self._climb(larger, rng, _SHORT_STEP, rounds=2)
            else:
                del ways[0]
        return best

    def _pruned(self, best: Trial, rng: np.random.Generator) -> Trial:
        """The same prior, with as few components as reach the gap."""
        needed = (1 - _WORTH_A_COMPONENT) * best.gap
        while (size := len(best.candidate)) > self.priors.fewest:
            smaller = self._best_of([best.candidate.without(k) for k in range(size)], best.keys)
            if needed / 2 < smaller.gap < needed:
                smaller = self._climb(smaller, rng, _SHORT_STEP)
            if smaller.gap < needed:
                break
            best = smaller
        return best


def _as_normal(study: Study) -> Population:
    """The datasets that a reader of the paper would tune on."""
    imagined = study.as_normal()
    prior = imagined.world.prior
    return Reweighting.of(imagined, prior, USUAL, np.random.default_rng(0)).under(prior)


def _gap(trial: Trial) -> float:
    return trial.gap


def _regret(population: Population, name: str, entry: Entry) -> float:
    return population.regret(population.inference.decide(name, entry))
