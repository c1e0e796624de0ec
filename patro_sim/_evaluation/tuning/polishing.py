"""Tuning the quantile rules finely enough for their shifts, and finding how well those are known.

Regret is flat at its least, so levels that give it to six digits give a shift to three at most.
Listed datasets are therefore refined until the shifts settle, and the last change is their error.
Drawn datasets get the Bayesian bootstrap (Rubin, 1981), which repeats the tuning too.

The firm tunes on the datasets that it expects. Shifts are measured on those of the world.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from patro_sim._datasets.base import Masses
from patro_sim._datasets.sampling import Seeds, Stream
from patro_sim._evaluation.tuning import boundary
from patro_sim._evaluation.tuning.search import TuningSet, polish, tune
from patro_sim._evaluation.tuning.sets import tuning_set
from patro_sim._evaluation.tuning.shifts import (
    ACTION,
    KEYS,
    ROLLOUT,
    Shifts,
    action_shift,
    rollout_shift,
)
from patro_sim._numerics.arrays import Array
from patro_sim._regret.population import Population
from patro_sim._rules.base import TUNE, Entry
from patro_sim._rules.quantile import Quantile
from patro_sim._study.study import Study

_MOST_REFINEMENTS = 2
_MOST_TO_REFINE = 8000  # datasets
_SETTLED = 3e-3  # a relative change in a shift
_REPLICATES = 40
_PROBE = 0.05  # in normal scores, either side of a level
_TIE = 1e-12  # of a regret: rounding
_UNMOVED = 1e-6  # of a posterior sd: a smaller change in a shift is none
_FEW_SAMPLED = 0.05  # of the mass near the boundary; with less, steps in the regret are real
_SURELY_WORSE = 4  # standard errors
_RESOLUTION = 2e-6  # of a search, in normal scores
# In normal scores: the error of posteriors that are no formulas, which no replicate shows.
_POSTERIOR_BIAS = 5e-5


def find_shifts(
    study: Study,
    entries: dict[str, Entry],
    tuned: dict[str, list[str]],
    on: TuningSet,
    normal_sd: dict[str, float],
    seeds: Seeds,
) -> tuple[dict[str, Entry], dict[str, Shifts]]:
    """The entries with their levels polished, and each quantile rule's shifts.

    Args:
        study: The comparison.
        entries: Its rules, already tuned.
        tuned: By rule, the keys that were.
        on: The datasets on which PATRO was.
        normal_sd: As in `Lineup`. The paper's algorithm is exact for those posteriors.
        seeds: For datasets that are drawn.
    """
    closed_form = "belief" in normal_sd
    world = on if study.believes_truth or closed_form else tuning_set(study, seeds, may_jump=False)
    rules = {
        name: _Candidate(
            entry, tuned.get(name, []), normal_sd.get(entry.prior), on, world, on.tolerance
        )
        for name, entry in entries.items()
        if isinstance(entry.rule, Quantile)
    }
    if closed_form:
        deviations = dict.fromkeys(rules, np.zeros((0, 2)))
    elif on.finer:
        rules, deviations = _refine(rules)
    else:
        rules = {name: each.smoothed() for name, each in rules.items()}
        rng = seeds.rng(Stream.BOOTSTRAP)
        weights = [_bootstrap(each, rng) for each in (on, world)]
        replicates = list(zip(weights[0], weights[world is not on], strict=True))
        deviations = {name: each.deviations_over(replicates) for name, each in rules.items()}
    bias = 0.0 if study.world.exact and study.on_a_line else _POSTERIOR_BIAS
    polished = {name: each.entry for name, each in rules.items()}
    return entries | polished, {n: each.judged(deviations[n], bias) for n, each in rules.items()}


def _refine(rules: dict[str, "_Candidate"]) -> tuple[dict[str, "_Candidate"], dict[str, Array]]:
    rules = {name: each.polished() for name, each in rules.items()}
    for _ in range(_MOST_REFINEMENTS):
        patro = rules["patro"]
        assert patro.on.finer and patro.world.finer
        on = patro.on.finer(patro.rule)
        world = on if patro.world is patro.on else patro.world.finer(patro.rule)
        finer = {n: replace(each, on=on, world=world).polished() for n, each in rules.items()}
        changes = {name: finer[name].value - rules[name].value for name in rules}
        rules = finer
        moving = any((abs(changes[n]) > _SETTLED * abs(rules[n].value)).any() for n in rules)
        if not moving or len(on.population.measure.mass) > _MOST_TO_REFINE:
            break
    return rules, {name: change[None] for name, change in changes.items()}


def _bootstrap(on: TuningSet, rng: np.random.Generator) -> list[TuningSet]:
    mass, inference = on.population.measure.mass, on.population.inference
    weights = rng.exponential(size=(_REPLICATES, len(mass)))
    return [replace(on, population=Population(inference, Masses(mass * w))) for w in weights]


def _is_sampled(on: TuningSet, rule: Quantile) -> bool:
    shares = boundary.boundary_shares(on.population, rule)
    return bool((shares * on.sampled).sum() > _FEW_SAMPLED)


@dataclass(frozen=True)
class _Candidate:
    """One quantile rule, with the datasets that it is tuned `on` and those of the `world`."""

    entry: Entry
    tuned: list[str]
    normal_sd: float | None
    on: TuningSet
    world: TuningSet
    search_error: float  # of q_o, in normal scores

    @property
    def rule(self) -> Quantile:
        assert isinstance(self.entry.rule, Quantile)
        return self.entry.rule

    @property
    def free(self) -> list[str]:
        """The keys to polish. A rule that sees another posterior was tuned on other datasets."""
        return self.tuned if self.entry.prior == "belief" else []

    def at(self, **levels: Any) -> "_Candidate":
        return replace(self, entry=replace(self.entry, rule=self.rule.model_copy(update=levels)))

    def moved(self, key: str, step: float) -> "_Candidate":
        return self.at(**{key: float(ndtr(ndtri(getattr(self.rule, key)) + step))})

    @cached_property
    def terms(self) -> Array:
        population = self.on.population
        return np.nan_to_num(population.terms(population.inference.decide("", self.entry)))

    @cached_property
    def value(self) -> Array:
        """δr and δo. Where no effect changes the action, δo is 0, as in the paper."""
        if self.normal_sd:
            return self.normal_sd * ndtri([self.rule.q_r or 0.5, self.rule.q_o or 0.5])
        population = self.world.population
        view = posterior, problem = getattr(population.inference, self.entry.prior)
        of_rollout = rollout_shift(self.rule, view, population, _is_sampled(self.world, self.rule))
        actions = [problem.best_action(posterior.mean + k * posterior.sd) for k in (0, 1)]
        if "q_o" in self.tuned and np.array_equal(*actions):
            return np.array([of_rollout, 0.0])
        return np.array([of_rollout, action_shift(self.rule, view, population)])

    def polished(self) -> "_Candidate":
        if not self.free:
            return self
        start = tuple(float(ndtri(getattr(self.rule, key))) for key in self.free)
        rule, error = polish("", self.at(**dict.fromkeys(self.free, TUNE)).rule, self.on, start)
        return replace(self, search_error=error).at(**dict(rule)).smoothed()

    def _at_zero_gain(self) -> "_Candidate | None":
        """With the boundary where a local fit says that rolling out stops paying."""
        population = self.on.population
        action = self.rule.action(*population.inference.belief)
        gain = population.inference.scoring.oracle_gain - population.cost(action)
        distances = boundary.distance(population, self.rule)
        fit = boundary.local_fit(distances, gain, population.measure.mass)
        root = boundary.falls_through_zero(fit)
        return None if root is None else self.moved("q_r", root)

    def smoothed(self) -> "_Candidate":
        """On a sample, q_r is from a local fit, unless the sample itself shows that to be wrong."""
        if "q_r" not in self.free or not _is_sampled(self.on, self.rule):
            return self
        smooth = self._at_zero_gain() or self
        excess = smooth.terms - self.terms
        return self if excess.sum() > _SURELY_WORSE * np.linalg.norm(excess) else smooth

    def _to_best_action(self) -> float:
        """The step in q_o's normal score to the least regret, by a parabola; 0 if it is flat."""
        low, middle, high = (self.moved("q_o", s * _PROBE).terms.sum() for s in (-1, 0, 1))
        curvature = abs(low + high - 2 * middle)
        return _PROBE * (low - high) / (2 * curvature) if curvature > _TIE * middle else 0.0

    def deviations_over(self, replicates: list[tuple[TuningSet, TuningSet]]) -> Array:
        """A new q_o would need new quantiles of every posterior, so its effect is linearised."""
        rows = []
        for on, world in replicates:
            again = replace(self, on=on, world=world)
            step = again._to_best_action() - self._action_step if "q_o" in self.free else 0.0
            if "q_r" in self.free:
                again = again._at_zero_gain() or again._searched_again()
            rows.append(again.value - self.value + [0, step * self._slopes[ACTION]])
        return np.array(rows) / np.sqrt(len(rows))

    @cached_property
    def _action_step(self) -> float:
        return self._to_best_action()

    def _searched_again(self) -> "_Candidate":
        return self.at(**dict(tune("", self.at(q_r=TUNE).rule, self.on).rule))

    @cached_property
    def _probes(self) -> dict[str, list["_Candidate"]]:
        return {key: [self.moved(key, s * _PROBE) for s in (-1, 1)] for key in self.free}

    @cached_property
    def _slopes(self) -> Array:
        """Of each shift in its own level's normal score."""
        slopes = np.zeros(2)
        for key, (low, high) in self._probes.items():
            k = KEYS.index(key)
            slopes[k] = (high.value[k] - low.value[k]) / (2 * _PROBE)
        return np.nan_to_num(slopes)

    def judged(self, deviations: Array, bias: float) -> Shifts:
        """A shift is not determined if regret is flat in its level, and the shift is not."""
        value, flat = self.value.copy(), []
        regret = self.terms.sum()
        for key, probes in self._probes.items():
            k = KEYS.index(key)
            tied = [each for each in probes if each.terms.sum() <= (1 + _TIE) * regret]
            moves = [abs(each.value[k] - value[k]) for each in tied]
            if not tied or (_is_sampled(self.on, self.rule) and len(tied) < len(probes)):
                continue  # on a sample, one neighbour may be as good by chance
            flat.append(key)
            if self.normal_sd and k == ACTION and value[k] == 0:
                continue  # the search leaves a level that nothing depends on at the median
            if not np.max(moves) <= _UNMOVED * self.on.posterior_sd:
                value[k] = np.nan
        biases = np.full(2, bias)
        if _is_sampled(self.on, self.rule):  # data may be discrete, which a local fit smooths over
            biases[ROLLOUT] += (
                boundary.spacing(boundary.distance(self.on.population, self.rule)) / 2
            )
        resolution = np.array([_RESOLUTION, max(self.search_error, _RESOLUTION)])
        scale = np.abs(self._slopes)
        return Shifts(value, deviations, resolution * scale, biases * scale, tuple(flat))
