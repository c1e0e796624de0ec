"""The experiment size that earns most: test on n units of a population, roll out to the rest."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator

from patro_sim import _limits as limits
from patro_sim._design.gains import about_the_tail, oracle_gain, tested_gain, untested_gain
from patro_sim._errors import InputError, brief
from patro_sim._evaluation.existence import check_gain, check_regret
from patro_sim._evaluation.integration.grids import Grid
from patro_sim._evaluation.integration.solution import about_unscored, solve_study
from patro_sim._evaluation.scores import MEASURES
from patro_sim._evaluation.study import Study
from patro_sim._results.store import Tabular
from patro_sim._rules.calling import RuleError
from patro_sim._scenario.schema import Cell

# Where each size is dear, one this near a rule's best will do. With regret falling as 1/n, that
# gives up about its square times the regret.
_NEAR_ENOUGH = 0.02
_MOST_ROUNDS = 8


@dataclass(frozen=True)
class _Outcome:
    """Of one size. Each rule's expected gain is the oracle's less its regret."""

    oracle: float
    regret: dict[str, float]
    error_rate: dict[str, float]
    cautions: list[str]

    def gain(self, rule: str) -> float:
        return self.oracle - self.regret[rule]


@dataclass(frozen=True)
class _Planner:
    """Whole sizes are ints. A float stands for arms in the exact ratio, which is smooth in n."""

    cell: Cell
    population: int
    unit_cost: float
    least: int
    report: Callable[[float], None]
    _known: dict[tuple[float, float], _Outcome] = field(default_factory=dict)

    @property
    def cheap(self) -> bool:
        return self.cell.traits.normal_estimate and not self.cell.traits.heterogeneous

    def arms(self, n: float) -> tuple[float, float]:
        if isinstance(n, int):
            return self.cell.arms(n)
        gamma = self.cell.experiment.gamma
        return n / (1 + gamma), n * gamma / (1 + gamma)

    def whole(self, n: float, steps: range) -> list[int]:
        return sorted({min(max(int(n) + step, self.least), self.population - 1) for step in steps})

    def most_even(self, n: float) -> int:
        """The whole size near n whose arms are nearest their ratio."""
        near = self.whole(n + 0.5, range(-1, 2) if n > 50 else range(1))
        return min(near, key=lambda k: abs(self.arms(k)[1] - self.arms(float(k))[1]))

    def study(self, n: float, units: float) -> Study:
        payoff = self.cell.payoff.model_copy(update={"rollout_units": float(units)})
        return Study.of(replace(self.cell, payoff=payoff), self.arms(n))

    @cached_property
    def everyone(self) -> Study:
        """With the whole population to roll out to."""
        study = self.study(float(np.sqrt(self.least * (self.population - 1))), self.population)
        if not study.world.closed_form:
            Grid.of(study)  # refuses an experiment that cannot be integrated
        check_regret(study)
        check_gain(study)
        return study

    @cached_property
    def perfect(self) -> float:
        return oracle_gain(self.everyone)

    @cached_property
    def _tested(self) -> float:
        return tested_gain(self.everyone)

    def outcome(self, n: float) -> _Outcome:
        if (arms := self.arms(n)) not in self._known:
            self._known[arms] = self._solve(n)
            self.report(1 - np.exp(-len(self._known) / (20 if self.cheap else 6)))
        return self._known[arms]

    def _solve(self, n: float) -> _Outcome:
        study, rest = self.study(n, self.population - n), 1 - n / self.population
        solution = solve_study(replace(study, rough=not self.cheap))
        oracle = oracle_gain(study) if self.cell.payoff.rollout_cost else rest * self.perfect
        oracle += self.arms(n)[1] * self._tested - self.unit_cost * n
        names, wrong = solution.lineup.names, solution.measures[:, MEASURES.index("error_rate")]
        cautions = [*solution.study.cautions(), *about_unscored(solution.unscored)]
        if (rough := solution.error > 1e-3 * np.maximum(self.perfect, solution.regret)).any():
            cautions.append(
                f"The integrals are hard: the gain of {', '.join(np.compress(rough, names))} may "
                f"be off by up to {solution.error[rough].max():.2g}."
            )
        regret, errors = (dict(zip(names, each, strict=True)) for each in (solution.regret, wrong))
        return _Outcome(oracle, regret, errors, cautions)


def size_experiment(
    cell: Cell, population: int, unit_cost: float, title: str, report: Callable[[float], None]
) -> Tabular:
    gamma, least_treated = cell.experiment.gamma, cell.traits.least_treated
    least = int(np.ceil(max(1 + gamma, least_treated * (1 + gamma) / gamma) - 1e-9))
    whole = isinstance(population, int | float | np.integer) and float(population).is_integer()
    if not whole or not least + 2 <= population <= limits.UNITS:
        raise InputError(
            f"population: must be a whole number from {least + 2:,} to {limits.UNITS:,}, "
            f"not {brief(population)}."
        )
    if not (isinstance(unit_cost, int | float | np.number) and 0 <= unit_cost < 1e30):
        raise InputError(f"unit_cost: must be a finite number, at least 0, not {brief(unit_cost)}.")
    planner = _Planner(cell, int(population), unit_cost, least, report)
    perfect, untested = planner.perfect, untested_gain(planner.everyone)
    sizes, best, notes = _search(planner)
    chosen = {rule: planner.outcome(n) for rule, n in best.items()}
    gains = np.array([outcome.gain(rule) for rule, outcome in chosen.items()])

    # Other sizes may be absurd, so only the warnings on the sizes chosen are kept.
    notes += dict.fromkeys(note for outcome in chosen.values() for note in outcome.cautions)
    notes += about_the_tail(planner.everyone, perfect)
    if gains.max() < untested:
        notes.append(
            f"No test pays for itself: deciding on the prior alone is worth {untested:.6g}."
        )
    control, treated = np.array([planner.arms(n) for n in best.values()]).T
    curves = [[planner.outcome(n).gain(rule) for rule in best] for n in sizes]
    variables = {
        "n": ("rule", control + treated),
        "n_control": ("rule", control),
        "n_treated": ("rule", treated),
        "expected_gain": ("rule", gains),
        "error_rate": ("rule", [outcome.error_rate[rule] for rule, outcome in chosen.items()]),
        "gain_curve": (("size", "rule"), np.array(curves)),
        "population": int(population),
        "perfect_information_gain": perfect,
        "untested_gain": untested,
        "value_of_perfect_information": perfect - untested,
        "warnings": "\n".join(notes),
    }
    attrs = {"title": title, "headline": "n expected_gain error_rate"}
    return Tabular(variables, {"rule": list(best), "size": np.array(sizes, dtype=float)}, attrs)


def _search(planner: _Planner) -> tuple[list[float], dict[str, int], list[str]]:
    """The sizes of a curve, which is refined at its peaks; each rule's best size; and warnings."""
    cheap, ends = planner.cheap, (planner.least, planner.population - 1)
    count = max(5, int(np.log(ends[1] / ends[0]) / (0.7 if cheap else 1.6)) + 1)
    wanted = np.geomspace(*ends, count).tolist()
    failures: dict[float, InputError] = {}
    sizes: list[float] = []
    for _ in range(_MOST_ROUNDS):
        before = len(sizes)
        for n in wanted if cheap else map(planner.most_even, wanted):
            apart = np.abs(np.log(np.divide([*sizes, *failures], n))).min(initial=np.inf)
            if apart > (0.03 if cheap else _NEAR_ENOUGH):
                try:
                    planner.outcome(n)
                    sizes = sorted([*sizes, n])
                except RuleError:
                    raise
                except InputError as error:  # as where too few are left to pay for a rollout
                    failures[n] = error
        if len(sizes) < 2:
            raise next(iter(failures.values()))
        if len(sizes) == before:
            break
        peaks = _peaks(planner, sizes)
        flanks = np.exp([0, -0.06, 0.06] if cheap else [0])
        wanted = np.clip(np.outer([*peaks.values()], flanks), *ends).ravel().tolist()

    best = {}
    for rule, peak in peaks.items():
        # Rounding the arms matters in a small test, so try the neighbours.
        near = planner.whole(peak, range(-1, 3) if cheap else range(2 if peak < 50 else 0))
        tried = [n for n in (*near, *sizes) if isinstance(n, int) and n not in failures]
        scored = [n for n in tried if rule in planner.outcome(n).regret]
        best[rule] = max((planner.outcome(n).gain(rule), n) for n in scored)[1]
    notes = [
        f"The best size may lie nearer {n:,.0f}, which could not be solved. {error}"
        for n, error in failures.items()
        if not any(min(n, peaks["bayes"]) * 1.1 < k < max(n, peaks["bayes"]) / 1.1 for k in sizes)
    ]
    return sizes, best, notes[:1]


def _peaks(planner: _Planner, solved: list[float]) -> dict[str, float]:
    """Each rule's best size, by interpolating the two parts of its gain.

    The oracle's is all but linear in n. Regret for each unit left is all but a power of n, unless
    it dies out, which a floor allows for.
    """
    sizes, outcomes = np.array(solved, dtype=float), [planner.outcome(n) for n in solved]
    rules = [rule for rule in outcomes[0].regret if all(rule in each.regret for each in outcomes)]
    dense = np.geomspace(sizes[0], sizes[-1], 200_001 if planner.cheap else 5001)
    oracle = PchipInterpolator(sizes, [each.oracle for each in outcomes])(dense)
    factor, dense_factor = (n / (planner.population - n) for n in (sizes, dense))
    scaled = factor * [[each.regret[rule] for each in outcomes] for rule in rules]
    floor = 0.03 * np.median(scaled, axis=1, keepdims=True) + 1e-6 * scaled.max(1, keepdims=True)
    spline = CubicSpline(np.log(sizes), np.log(scaled + floor + 1e-300), axis=1)
    regret = np.maximum(np.exp(spline(np.log(dense))) - floor, 0) / dense_factor
    return dict(zip(rules, dense[(oracle - regret).argmax(axis=1)].tolist(), strict=True))
