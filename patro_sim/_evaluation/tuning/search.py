"""The values of a rule's keys that have the least regret. One search serves every rule.

Two keys are searched one within the other, since regret can have a ridge that moving either
alone would not cross. Under a normal prior it has none, and the paper's alternating algorithm
is the fast path: its steps' first-order conditions are the paper's equations for the two shifts.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from typing import Annotated, Any, Protocol

import numpy as np
from pydantic import TypeAdapter
from scipy.special import ndtr

from patro_sim._evaluation.inference import Inference
from patro_sim._numerics.arrays import Array
from patro_sim._numerics.line_search import RIVAL, WIDEST, local_minima, minimise_along
from patro_sim._payoffs.base import LARGEST
from patro_sim._rules.base import Rule, SmoothRule, number_type, tuned_keys
from patro_sim._rules.calling import Choices, RuleError, ask
from patro_sim._rules.views import Memory

type Scores = tuple[float, ...]
"""The keys' values, each mapped to the line so that the search spans ±`WIDEST`."""

NO_SCAN = (-0.5, 0.0, 0.5)
ROUGH_SCAN = (-2.0, -1.0, -0.4, 0.0, 0.4, 1.0, 2.0)
FINE_SCAN = tuple(np.sinh(np.linspace(-1, 1, 19) * np.arcsinh(5)).round(3))
_UNITLESS_SCAN = tuple(np.linspace(-WIDEST, WIDEST, 37))
_SCAN_TOLERANCE = 0.03
_MOST_ROUNDS = 30
_OVERFLOW = 1e280


class Weights(Protocol):
    @property
    def mass(self) -> Array:
        """The share of all datasets that each stands for."""

    def weights(self, margin: Array) -> Array:
        """Weights that average a quantity over all datasets, times 1{margin > 0}."""


@dataclass(frozen=True)
class Population:
    """Datasets that stand for all those the experiment could produce."""

    inference: Inference
    measure: Weights
    tolerance: float  # on the scores
    scan: tuple[float, ...]  # scores to try for a key that sets the action, which are dear
    alternates: bool = False
    sampled: bool = False
    _memory: Memory = field(default_factory=Memory, repr=False)

    @cached_property
    def _everyone(self) -> Array:
        return self.measure.weights(np.ones(len(self.measure.mass)))

    @cached_property
    def posterior_sd(self) -> float:
        """Typical of the datasets on which the rollout is uncertain, or else the action."""
        pays, sd = self.inference.scoring.oracle_rollout, self.inference.believed.nodes.sd
        scale = self.inference.problem.scale
        rollout, action = (
            float(np.exp(np.average(np.log(sd + 1e-300), weights=self.measure.mass * w + 1e-300)))
            for w in (np.abs(pays * (1 - pays)), np.minimum(sd / scale, 1) ** 2)
        )
        return max(rollout, action / 4, 1e-6 * scale)

    def rollout(self, margin: Array, rough: bool = False) -> Callable[[Array], float]:
        """The regret of rolling out where the margin is positive, as a function of the `cost`.

        `rough` never interpolates, so it is safe where costs are too wild for that.
        """
        mass, gain = self.measure.mass, self.inference.scoring.oracle_gain
        acts = mass * (margin > 0) if rough else self._memory(self.measure.weights, margin)
        missed = float(((mass if rough else self._everyone) - acts) @ gain)
        negative = np.maximum(-acts, 0)

        def regret(cost: Array) -> float:
            total = float(acts @ cost) + missed
            # Wild costs could turn an interpolant's negative weights into any regret at all.
            if not rough and negative @ cost > total / 4:
                total = max(total, self.rollout(margin, rough=True)(cost))
            return total if abs(total) < _OVERFLOW**0.5 else np.inf

        return regret

    def cost(self, action: Array) -> Array:
        """Of rolling out. It is kept finite, since it does no harm where it has no weight."""
        return np.fmin(np.add(*self.inference.scoring.costs(action)), _OVERFLOW)

    def regret(self, decision: Choices, rough: bool = False) -> float:
        with np.errstate(all="ignore"):
            return self.rollout(decision.margin, rough)(self.cost(decision.action))


@dataclass(frozen=True)
class Tuned:
    rule: Rule
    path: list[Scores]  # after each round of the alternating algorithm; or the answer alone


def tune(name: str, rule: Rule, population: Population) -> Tuned:
    """The global search."""
    search = _Search(name, rule, population)
    if len(search.keys) == 1:
        path: list[Scores] = [(search.best_of_one(),)]
    elif len(search.keys) > 2:
        path = [search.simplex()]
    elif not (population.alternates and search.built_in and (path := search.alternate())):
        path = [search.nested()]
    if search.built_in and search.margin_keys == 1 and population.scan == FINE_SCAN:
        path[-1] = search.past_cusps(path[-1])
    if search.regret(path[-1]) == np.inf and search.faults:
        raise search.faults[0]
    return Tuned(search.rule_at(path[-1]), path)


def retune(
    name: str, rule: Rule, population: Population, starts: list[Scores], enough: float = -np.inf
) -> Tuned:
    """A quick local search from the best of earlier answers. It stops at a regret of `enough`."""
    search = _Search(name, rule, population)
    best = min(starts, key=search.regret)
    for k in [*reversed(range(len(best))), *range(1, len(best))]:
        if search.regret(best) < enough:
            break
        at, near = partial(_with_entry, best, k), [best[k] - 0.1, best[k], best[k] + 0.1]
        best = min(best, at(search.descend(at, near, population.tolerance)), key=search.regret)
    return Tuned(search.rule_at(best), [best])


def _with_entry(scores: Scores, k: int, score: float) -> Scores:
    return (*scores[:k], score, *scores[k + 1 :])


class _Search:
    def __init__(self, name: str, rule: Rule, population: Population) -> None:
        self.name, self.rule, self.population = name, rule, population
        self.built_in = isinstance(rule, SmoothRule)
        action_keys = rule.action_keys if isinstance(rule, SmoothRule) else ()
        self.keys = sorted(tuned_keys(rule), key=lambda key: key in action_keys)
        self.margin_keys = sum(key not in action_keys for key in self.keys)
        self.scales = [_scale(rule, key, population.posterior_sd) for key in self.keys]
        self.cheap_scan = FINE_SCAN if self.built_in else _UNITLESS_SCAN
        self.dear_scan = population.scan if self.built_in else _UNITLESS_SCAN
        self.halvings = 2 if len(self.dear_scan) >= len(FINE_SCAN) else 0
        self.faults: list[RuleError] = []
        self._rollouts: dict[tuple[Scores, bool], Callable[[Array], float]] = {}
        self._costs: dict[Scores, Array] = {}
        self._known: dict[tuple[Scores, bool], float] = {}

    def rule_at(self, scores: Scores) -> Any:
        values = (scale(score) for scale, score in zip(self.scales, scores, strict=True))
        return self.rule.model_copy(update=dict(zip(self.keys, values, strict=True)))

    def regret(self, scores: Scores, rough: bool = False) -> float:
        if (scores, rough) not in self._known:
            method = self._by_halves if self.built_in else self._by_deciding
            self._known[scores, rough] = method(scores, rough)
        return self._known[scores, rough]

    def _by_halves(self, scores: Scores, rough: bool) -> float:
        """A key moves the rollout or the action, so a pair costs a product once each is known."""
        population, view = self.population, self.population.inference.belief
        first, second = (scores[: self.margin_keys], rough), scores[self.margin_keys :]
        with np.errstate(all="ignore"):
            if first not in self._rollouts:
                margin = self.rule_at(scores).margin(*view)
                self._rollouts[first] = population.rollout(margin, rough)
            if second not in self._costs:
                self._costs[second] = population.cost(self.rule_at(scores).action(*view))
            return self._rollouts[first](self._costs[second])

    def _by_deciding(self, scores: Scores, rough: bool) -> float:
        try:
            decision = ask(self.name, self.rule_at(scores), *self.population.inference.belief)
        except RuleError as fault:  # it may be only this value of a key that is unusable
            self.faults.append(fault)
            return np.inf
        return self.population.regret(decision, rough)

    def descend(self, at: Callable[[float], Scores], start: list[float], tolerance: float) -> float:
        return minimise_along(lambda score: self.regret(at(score)), start, tolerance)

    def _best(
        self,
        at: Callable[[float], Scores],
        scan: Iterable[float],
        tolerance: float,
        halvings: int = 0,
    ) -> float:
        """A rough scan for the valleys along one key, and then the floor of each."""
        starts = local_minima(lambda score: self.regret(at(score), rough=True), scan, halvings)
        found = [self.descend(at, start, tolerance) for start in starts]
        return min(found, key=lambda score: self.regret(at(score)))

    def past_cusps(self, best: Scores) -> Scores:
        """A close scan of the rollout's key, for a prior with several modes.

        Regret has a cusp where the rule starts to roll out on a second stretch of the data.
        """
        at = partial(_with_entry, best, 0)
        scan = np.unique(np.clip(best[0] + np.linspace(-0.6, 0.6, 61), -WIDEST, WIDEST))
        starts = local_minima(lambda score: self.regret(at(score)), scan)
        others = [start for start in starts if not start[0] <= best[0] <= start[-1]]
        found = [at(self.descend(at, start, 1e-6)) for start in others]
        return min([best, *found], key=self.regret)

    def best_of_one(self) -> float:
        tolerance = self.population.tolerance
        if self.built_in and self.margin_keys:
            return self._best(lambda z: (z,), self.cheap_scan, tolerance / 10)
        return self._best(lambda z: (z,), self.dear_scan, tolerance, self.halvings)

    def _first_given(self, second: float, tolerance: float = 0) -> float:
        tolerance = tolerance or self.population.tolerance / 10
        return self._best(lambda z: (z, second), self.cheap_scan, tolerance)

    def nested(self) -> Scores:
        first_given = cache(self._first_given)

        def profile(second: float, tolerance: float = 0) -> float:
            return self.regret((first_given(second, tolerance), second))

        near_best = (1 + RIVAL) * min(profile(z, _SCAN_TOLERANCE) for z in self.dear_scan)

        def scanned(second: float) -> float:
            rough = profile(second, _SCAN_TOLERANCE)
            return profile(second) if self.halvings and rough < near_best else rough

        starts = local_minima(scanned, self.dear_scan, self.halvings)
        found = [minimise_along(profile, start, self.population.tolerance) for start in starts]
        best = min(found, key=profile)
        return first_given(best, 0), best

    def alternate(self) -> list[Scores]:
        """Empty if it does not settle."""
        path: list[Scores] = [(0.0, 0.0)]
        tolerance, tried = self.population.tolerance, set(NO_SCAN)

        def given_first(second: float) -> float:
            tried.add(second)
            return self.regret((path[-1][0], second))

        while len(path) <= _MOST_ROUNDS:
            second = minimise_along(given_first, sorted(tried), tolerance)
            path.append((self._first_given(second), second))
            if np.abs(np.subtract(path[-1], path[-2])).sum() < 4 * tolerance:
                return path
        return []

    def simplex(self) -> Scores:
        """For three keys or more: each scanned in turn, twice over, then Nelder and Mead."""
        from scipy.optimize import minimize  # late, since it is slow to import and seldom needed

        best = (0.0,) * len(self.keys)
        for k in 2 * list(range(len(best))):
            at = partial(_with_entry, best, k)
            best = min(best, at(self._best(at, self.cheap_scan, _SCAN_TOLERANCE)), key=self.regret)
        simplex = np.vstack([best, best + 0.1 * np.eye(len(best))])
        found = minimize(
            lambda scores: self.regret(tuple(scores)),
            best,
            method="Nelder-Mead",
            bounds=[(-WIDEST, WIDEST)] * len(best),
            options={"initial_simplex": simplex, "xatol": 1e-3, "fatol": np.inf},
        )
        return tuple(found.x)


def _scale(rule: Rule, key: str, posterior_sd: float) -> Callable[[float], Any]:
    """From a score to a value within the field's bounds."""
    lower, upper = _bounds(type(rule), key)
    size = rule.typical_size(key, posterior_sd) if isinstance(rule, SmoothRule) else None

    def value(score: float) -> float:
        if lower > -LARGEST and upper < LARGEST:
            return lower + (upper - lower) * ndtr(score)
        if lower > -LARGEST or upper < LARGEST:
            room = (size or 1) * np.exp(3 * score)
            return lower + room if lower > -LARGEST else upper - room
        return size * np.sinh(score) if size else 0.02 * np.sinh(3 * score)

    whole = number_type(type(rule), key) is int
    return lambda score: round(value(score)) if whole else float(value(score))


@cache
def _bounds(rule: type[Rule], key: str) -> tuple[float, float]:
    declared = rule.model_fields[key]
    constrained: Any = Annotated[declared.annotation, *declared.metadata, None]
    schema = TypeAdapter(constrained).json_schema()
    schema = next((s for s in schema.get("anyOf", ()) if s.get("type") != "null"), {}) | schema
    lower = schema.get("minimum", schema.get("exclusiveMinimum", -LARGEST))
    return lower, schema.get("maximum", schema.get("exclusiveMaximum", LARGEST))
