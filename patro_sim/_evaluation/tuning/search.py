"""The values of a rule's keys that have the least regret. One search serves every rule.

Two keys are searched one within the other, since regret can have a ridge that moving either
alone would not cross. Under a normal prior it has none, and the paper's alternating algorithm
is the fast path: its steps' first-order conditions are the paper's equations for the two shifts.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from patro_sim._evaluation.tuning.scales import scale_of
from patro_sim._numerics.arrays import Array
from patro_sim._numerics.line_search import (
    RIVAL,
    WIDEST,
    local_minima,
    minimise_along,
    minimise_through_noise,
)
from patro_sim._regret.population import Population
from patro_sim._rules.base import Entry, Rule, SmoothRule, tuned_keys
from patro_sim._rules.calling import RuleError, ask
from patro_sim._rules.quantile import Quantile

type Positions = tuple[float, ...]
"""The keys' values, each as its position: see `scales`."""

# Positions to try first: for one valley, for a few, and for a prior with several modes.
NO_SCAN = (-0.5, 0.0, 0.5)
ROUGH_SCAN = (-2.0, -1.0, -0.4, 0.0, 0.4, 1.0, 2.0)
FINE_SCAN = tuple(np.sinh(np.linspace(-1, 1, 19) * np.arcsinh(5)).round(3))
_UNITLESS_SCAN = tuple(np.linspace(-WIDEST, WIDEST, 37))  # for a user's key, a factor of e apart
_CUSP_SCAN = np.linspace(-0.6, 0.6, 61)  # around the best position so far

_SCAN_TOLERANCE = 0.03  # on a position, while only ranking valleys
_ROLLOUT_PRECISION = 10  # a rollout's key is cheap to try, so it is found this much more closely
_LOCAL_STEP = 0.1  # the first, in a search from a known answer
_MOST_ROUNDS = 30
_SMALL_STEP, _FINEST = 0.02, 1e-5  # on a position, in a final polish: the first, and the last


@dataclass(frozen=True)
class TuningSet:
    """The datasets on which rules are tuned, and how hard to search on them."""

    population: Population
    tolerance: float  # on a position
    scan: tuple[float, ...]  # positions to try for a key that sets the action, which are costly
    alternates: bool = False  # whether the paper's algorithm applies
    # By dataset: whether it stands for others, between which nothing is interpolated.
    sampled: Array | bool = False
    # For listed datasets: a set that is twice as fine where it matters to some quantile rules.
    finer: Callable[[list[Quantile]], "TuningSet"] | None = None

    @cached_property
    def posterior_sd(self) -> float:
        """Typical of the datasets on which the rollout is uncertain, or else the action."""
        inference = self.population.inference
        pays = inference.scoring.oracle_rollout
        sd = inference.believed.nodes.sd
        scale = inference.problem.scale

        def geometric_mean(emphasis: Array) -> float:
            weights = self.population.measure.mass * emphasis + 1e-300
            return float(np.exp(np.average(np.log(sd + 1e-300), weights=weights)))

        for_rollout = geometric_mean(np.abs(pays * (1 - pays)))
        for_action = geometric_mean(np.minimum(sd / scale, 1) ** 2)
        return max(for_rollout, for_action / 4, 1e-6 * scale)


@dataclass(frozen=True)
class Tuned:
    rule: Rule
    path: list[Positions]  # after each round of the alternating algorithm; or the answer alone


def tune(name: str, rule: Rule, on: TuningSet) -> Tuned:
    """Search the whole range of the rule's keys for the least regret."""
    search = _Search(name, rule, on)
    if len(search.keys) == 1:
        path: list[Positions] = [(search.best_of_one(),)]
    elif len(search.keys) > 2:
        path = [search.simplex()]
    elif on.alternates and search.built_in:
        path = search.alternate() or [search.nested()]
    else:
        path = [search.nested()]
    if search.built_in and search.margin_keys == 1 and on.scan == FINE_SCAN:
        path[-1] = search.past_cusps(path[-1])
    if search.regret(path[-1]) == np.inf and search.faults:
        raise search.faults[0]
    return Tuned(search.rule_at(path[-1]), path)


def retune(
    name: str, rule: Rule, on: TuningSet, starts: list[Positions], enough: float = -np.inf
) -> Tuned:
    """A quick local search from the best of earlier answers. It stops at a regret of `enough`."""
    search = _Search(name, rule, on)
    best = min(starts, key=search.regret)
    there_and_back = [*reversed(range(len(best))), *range(1, len(best))]
    for k in there_and_back:
        if search.regret(best) < enough:
            break
        at = partial(_with_entry, best, k)
        best = at(search.nearby(at, best[k], _LOCAL_STEP, on.tolerance))
    return Tuned(search.rule_at(best), [best])


def polish(name: str, rule: Rule, on: TuningSet, start: Positions) -> tuple[Rule, float]:
    """Each key once more, the rollout's last, from positions that are nearly right.

    Returns the rule, and how far the search may have left the action's key from its best.
    """
    search = _Search(name, rule, on)
    best, error = start, 0.0
    for k in reversed(range(len(best))):
        at = partial(_with_entry, best, k)
        if k < search.margin_keys:
            best = at(search.nearby(at, best[k], _SMALL_STEP, _FINEST / _ROLLOUT_PRECISION))
        else:
            position, error = search.through_noise(at, best[k])
            best = at(position)
    return search.rule_at(best), error


def _with_entry(positions: Positions, k: int, position: float) -> Positions:
    return (*positions[:k], position, *positions[k + 1 :])


class _Search:
    """One rule's regret as a function of its keys' positions, with the rollout's keys first."""

    def __init__(self, name: str, rule: Rule, on: TuningSet) -> None:
        self.name = name
        self.rule = rule
        by_estimate = Entry(rule, "").acts_on_estimate
        self.population = on.population.ranked_by_estimate() if by_estimate else on.population
        self.tolerance = on.tolerance
        self.built_in = isinstance(rule, SmoothRule)
        action_keys = rule.action_keys if isinstance(rule, SmoothRule) else ()
        self.keys = sorted(tuned_keys(rule), key=lambda key: key in action_keys)
        self.margin_keys = sum(key not in action_keys for key in self.keys)
        self.scales = [scale_of(rule, key, on.posterior_sd) for key in self.keys]
        self.rollout_scan = FINE_SCAN if self.built_in else _UNITLESS_SCAN
        self.action_scan = on.scan if self.built_in else _UNITLESS_SCAN
        self.halvings = 2 if len(self.action_scan) >= len(FINE_SCAN) else 0
        self.faults: list[RuleError] = []
        self._rollouts: dict[tuple[Positions, bool], Callable[[Array], float]] = {}
        self._costs: dict[Positions, Array] = {}
        self._known: dict[tuple[Positions, bool], float] = {}

    def rule_at(self, positions: Positions) -> Any:
        values = (scale(position) for scale, position in zip(self.scales, positions, strict=True))
        return self.rule.model_copy(update=dict(zip(self.keys, values, strict=True)))

    def regret(self, positions: Positions, rough: bool = False) -> float:
        if (positions, rough) not in self._known:
            method = self._by_parts if self.built_in else self._by_deciding
            self._known[positions, rough] = method(positions, rough)
        return self._known[positions, rough]

    def _by_parts(self, positions: Positions, rough: bool) -> float:
        """A key moves the rollout or the action, so a pair costs a product once each is known."""
        population = self.population
        views = population.inference.belief
        of_rollout = positions[: self.margin_keys], rough
        of_action = positions[self.margin_keys :]
        with np.errstate(all="ignore"):
            if of_rollout not in self._rollouts:
                margin = self.rule_at(positions).margin(*views)
                self._rollouts[of_rollout] = population.rollout(margin, rough)
            if of_action not in self._costs:
                self._costs[of_action] = population.cost(self.rule_at(positions).action(*views))
            return self._rollouts[of_rollout](self._costs[of_action])

    def _by_deciding(self, positions: Positions, rough: bool) -> float:
        try:
            choices = ask(self.name, self.rule_at(positions), *self.population.inference.belief)
        except RuleError as fault:  # it may be only this value of a key that is unusable
            self.faults.append(fault)
            return np.inf
        return self.population.regret(choices, rough)

    def descend(
        self, at: Callable[[float], Positions], start: list[float], tolerance: float
    ) -> float:
        return minimise_along(lambda position: self.regret(at(position)), start, tolerance)

    def nearby(
        self, at: Callable[[float], Positions], start: float, step: float, tolerance: float
    ) -> float:
        found = self.descend(at, [start - step, start, start + step], tolerance)
        return min(start, found, key=lambda position: self.regret(at(position)))

    def through_noise(self, at: Callable[[float], Positions], start: float) -> tuple[float, float]:
        """The best position and its error, where a quantile's corners may notch the regret."""

        def smoothed(centre: float) -> tuple[float, float] | None:
            return minimise_through_noise(lambda z: self.regret(at(z)), centre, _SMALL_STEP)

        if found := smoothed(start):
            return found
        lowest = self.nearby(at, start, _SMALL_STEP, _FINEST)
        return smoothed(lowest) or (lowest, _SMALL_STEP / 2)

    def _best(
        self,
        at: Callable[[float], Positions],
        scan: Iterable[float],
        tolerance: float,
        halvings: int = 0,
    ) -> float:
        """A rough scan for the valleys along one key, and then the floor of each."""
        starts = local_minima(
            lambda position: self.regret(at(position), rough=True), scan, halvings
        )
        found = [self.descend(at, start, tolerance) for start in starts]
        return min(found, key=lambda position: self.regret(at(position)))

    def past_cusps(self, best: Positions) -> Positions:
        """A close scan of the rollout's key, for a prior with several modes.

        Regret has a cusp where the rule starts to roll out on a second stretch of the data.
        """
        at = partial(_with_entry, best, 0)
        scan = np.unique(np.clip(best[0] + _CUSP_SCAN, -WIDEST, WIDEST))
        starts = local_minima(lambda position: self.regret(at(position)), scan)
        others = [start for start in starts if not start[0] <= best[0] <= start[-1]]
        found = [at(self.descend(at, start, 1e-6)) for start in others]
        return min([best, *found], key=self.regret)

    def best_of_one(self) -> float:
        tolerance = self.tolerance
        if self.built_in and self.margin_keys:
            return self._best(lambda z: (z,), self.rollout_scan, tolerance / _ROLLOUT_PRECISION)
        return self._best(lambda z: (z,), self.action_scan, tolerance, self.halvings)

    def _first_given(self, second: float, tolerance: float = 0) -> float:
        """The best first position for this second one; by default to full precision."""
        tolerance = tolerance or self.tolerance / _ROLLOUT_PRECISION
        return self._best(lambda z: (z, second), self.rollout_scan, tolerance)

    def nested(self) -> Positions:
        """Minimise over the second key the regret at the best first one."""
        first_given = cache(self._first_given)

        def profile(second: float, tolerance: float = 0) -> float:
            return self.regret((first_given(second, tolerance), second))

        near_best = (1 + RIVAL) * min(profile(z, _SCAN_TOLERANCE) for z in self.action_scan)

        def scanned(second: float) -> float:
            rough = profile(second, _SCAN_TOLERANCE)
            return profile(second) if self.halvings and rough < near_best else rough

        starts = local_minima(scanned, self.action_scan, self.halvings)
        found = [minimise_along(profile, start, self.tolerance) for start in starts]
        best = min(found, key=profile)
        return first_given(best, 0), best

    def alternate(self) -> list[Positions]:
        """The paper's algorithm: each key in turn, given the other. Empty if it does not settle."""
        path: list[Positions] = [(0.0, 0.0)]
        tolerance = self.tolerance
        tried = set(NO_SCAN)  # their costs are known, so they cost nothing to try again

        def given_first(second: float) -> float:
            tried.add(second)
            return self.regret((path[-1][0], second))

        while len(path) <= _MOST_ROUNDS:
            second = minimise_along(given_first, sorted(tried), tolerance)
            path.append((self._first_given(second), second))
            if np.abs(np.subtract(path[-1], path[-2])).sum() < 4 * tolerance:
                return path
        return []

    def simplex(self) -> Positions:
        """For three keys or more: each scanned in turn, twice over, then Nelder and Mead."""
        from scipy.optimize import minimize  # late, since it is slow to import and seldom needed

        best = (0.0,) * len(self.keys)
        for k in 2 * list(range(len(best))):
            at = partial(_with_entry, best, k)
            best = min(
                best, at(self._best(at, self.rollout_scan, _SCAN_TOLERANCE)), key=self.regret
            )
        simplex = np.vstack([best, best + _LOCAL_STEP * np.eye(len(best))])
        found = minimize(
            lambda positions: self.regret(tuple(positions)),
            best,
            method="Nelder-Mead",
            bounds=[(-WIDEST, WIDEST)] * len(best),
            options={"initial_simplex": simplex, "xatol": 1e-3, "fatol": np.inf},
        )
        return tuple(found.x)
