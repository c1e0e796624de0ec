"""One quantile rule near its best levels: their polish, its shifts, and how flat regret is."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from patro_sim._evaluation.tuning import boundary
from patro_sim._evaluation.tuning.search import TuningSet, polish, tune
from patro_sim._evaluation.tuning.shifts import (
    ACTION,
    KEYS,
    ROLLOUT,
    Shifts,
    action_shift,
    rollout_shift,
)
from patro_sim._numerics.arrays import Array
from patro_sim._rules.base import TUNE, Entry
from patro_sim._rules.quantile import Quantile
from patro_sim._study.inference import View

_PROBE = 0.05  # in normal scores, either side of a level
_TIE = 1e-12  # of a regret: rounding
_UNMOVED = 1e-6  # of a posterior sd: a smaller change in a shift is none
_FEW_SAMPLED = 0.05  # of the mass near the boundary; with less, steps in the regret are real
_SURELY_WORSE = 4  # standard errors
_RESOLUTION = 2e-6  # of a search, in normal scores


def _is_sampled(on: TuningSet, rule: Quantile) -> bool:
    shares = boundary.boundary_shares(on.population, rule)
    return bool((shares * on.sampled).sum() > _FEW_SAMPLED)


def _has_fixed_action(view: View) -> bool:
    posterior, problem = view
    higher = posterior.mean + problem.problem.scale
    with np.errstate(all="ignore"):  # the action may overflow on datasets of no weight
        return np.array_equal(problem.best_action(posterior.mean), problem.best_action(higher))


@dataclass(frozen=True)
class Levels:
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

    def at(self, **levels: Any) -> "Levels":
        return replace(self, entry=replace(self.entry, rule=self.rule.model_copy(update=levels)))

    def moved(self, key: str, step: float) -> "Levels":
        return self.at(**{key: float(ndtr(ndtri(getattr(self.rule, key)) + step))})

    @cached_property
    def terms(self) -> Array:
        population = self.on.population
        return np.nan_to_num(population.terms(population.inference.decide("", self.entry)))

    @cached_property
    def value(self) -> Array:
        """δr and δo. Where no effect changes the action, δo is 0, as in the paper."""
        population = self.world.population
        view = getattr(population.inference, self.entry.prior)
        if self.normal_sd:
            found = self.normal_sd * ndtri([self.rule.q_r or 0.5, self.rule.q_o or 0.5])
        else:
            sampled = _is_sampled(self.world, self.rule)
            of_rollout = rollout_shift(self.rule, view, population, sampled)
            found = np.array([of_rollout, action_shift(self.rule, view, population)])
        if "q_o" in self.tuned and _has_fixed_action(view):
            found[ACTION] = 0
        return found

    def polished(self) -> "Levels":
        if not self.free:
            return self
        start = tuple(float(ndtri(getattr(self.rule, key))) for key in self.free)
        rule, error = polish("", self.at(**dict.fromkeys(self.free, TUNE)).rule, self.on, start)
        return replace(self, search_error=error).at(**dict(rule)).smoothed()

    def _at_zero_gain(self) -> "Levels | None":
        """With the boundary where a local fit says that rolling out stops paying."""
        population = self.on.population
        action = self.rule.action(*population.inference.belief)
        gain = population.inference.scoring.oracle_gain - population.cost(action)
        distances = boundary.distance(population, self.rule)
        fit = boundary.local_fit(distances, gain, population.measure.mass)
        root = boundary.falls_through_zero(fit)
        return None if root is None else self.moved("q_r", root)

    def smoothed(self) -> "Levels":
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

    def _searched_again(self) -> "Levels":
        return self.at(**dict(tune("", self.at(q_r=TUNE).rule, self.on).rule))

    @cached_property
    def _probes(self) -> dict[str, list["Levels"]]:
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
            if not np.max(moves) <= _UNMOVED * self.on.posterior_sd:
                value[k] = np.nan
        biases = np.full(2, bias)
        if _is_sampled(self.on, self.rule):  # data may be discrete, which a local fit smooths over
            distances = boundary.distance(self.on.population, self.rule)
            biases[ROLLOUT] += boundary.spacing(distances) / 2
        resolution = np.array([_RESOLUTION, max(self.search_error, _RESOLUTION)])
        scale = np.abs(self._slopes)
        return Shifts(value, deviations, resolution * scale, biases * scale, tuple(flat))
