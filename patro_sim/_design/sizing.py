"""The experiment size that earns most: test on n units of a population, roll out to the rest."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize_scalar

from patro_sim._engines.corners import variance_corners
from patro_sim._errors import InputError, brief
from patro_sim._evaluation.exact import solve_study
from patro_sim._evaluation.existence import check_gain, check_regret
from patro_sim._evaluation.grids import Grid
from patro_sim._evaluation.scores import MEASURES
from patro_sim._evaluation.study import Study
from patro_sim._experiments.normal import Normal
from patro_sim._numerics.arrays import Array
from patro_sim._results.store import Tabular
from patro_sim._scenario import limits
from patro_sim._scenario.schema import Cell

type _Outcome = dict[str, tuple[float, float]]
"""Rule -> expected gain, and the chance of a wrong rollout decision."""


@dataclass(frozen=True)
class _Planner:
    cell: Cell
    population: int
    unit_cost: float
    notes: dict[tuple[float, float], list[str]] = field(default_factory=dict)
    _known: dict[tuple[float, float], _Outcome] = field(default_factory=dict)

    def study(self, arms: tuple[float, float], units: float) -> Study:
        payoff = self.cell.payoff.model_copy(update={"rollout_units": float(units)})
        return Study.of(replace(self.cell, payoff=payoff), arms)

    def smooth_arms(self, n: float) -> tuple[float, float]:
        gamma = self.cell.experiment.gamma
        return n / (1 + gamma), n * gamma / (1 + gamma)

    def outcome(self, arms: tuple[float, float]) -> _Outcome:
        if arms not in self._known:
            study = self.study(arms, self.population - sum(arms))
            solution, problem = solve_study(study), study.problem

            def tested(effect: Array, sigma: Array) -> Array:
                payoff = problem.unit_payoff(problem.status_quo_action, effect, sigma)
                return payoff - problem.status_quo

            shared = _oracle_gain(study) + arms[1] * _expect(study, tested)
            gains = shared - self.unit_cost * sum(arms) - solution.regret
            wrong = solution.measures[:, MEASURES.index("error_rate")]
            self._known[arms] = dict(
                zip(solution.lineup.names, zip(gains, wrong, strict=True), strict=True)
            )
            self.notes[arms] = solution.cautions()
        return self._known[arms]


def _expect(study: Study, function: Callable[[Array, Array], Array]) -> float:
    """The mean of function(τ, σ1) under the true prior."""
    world, problem = study.world, study.problem

    def given(variance: float) -> float:
        sigma = np.array(np.sqrt(variance))
        cuts = [float(problem.break_even(sigma))]
        return world.prior.expect(
            lambda effect: function(effect, sigma), study.integrand.tilts, cuts
        )

    if not problem.noise_affects_payoff:
        return given(problem.control_sigma**2)
    part, offset, rate = world.variance.component, world.variance.offset, study.growth.variance.rate
    corners = variance_corners(world, problem.break_even)
    if rate:
        at_each = np.vectorize(lambda free: given(offset + free))
        return part.expect(at_each, [partial(np.multiply, rate)], list(corners))
    total = 0.0
    for ends in pairwise([0, *corners, np.inf]):
        piece = part.restricted(*ends)
        nodes, weights = piece.log_scale_rule(20)
        share = np.exp(piece.log_mass - part.log_mass)
        total += share * (weights @ [given(offset + free) for free in nodes])
    return float(total)


def _oracle_gain(study: Study) -> float:
    problem = study.problem
    return _expect(study, lambda effect, sigma: np.maximum(problem.best_net(effect, sigma), 0))


def _untested_gain(study: Study) -> float:
    """The best that can be expected from the prior alone."""
    problem, (low, high) = study.problem, study.world.prior.span(1e-4)

    def shortfall(effect: float) -> float:
        action = problem.best_action(np.array([effect]))
        return -_expect(study, partial(problem.net, action))

    room = high - low + max(study.world.se, problem.control_sigma)
    options = {"xatol": 1e-7 * room}
    found = minimize_scalar(
        shortfall, bounds=(low - room, high + room), method="bounded", options=options
    )
    rounding = 1e-10 * _oracle_gain(study)
    return -found.fun if -found.fun > rounding else 0.0


def size_experiment(
    cell: Cell, population: int, unit_cost: float, title: str, report: Callable[[float], None]
) -> Tabular:
    gamma, least_treated = (
        cell.experiment.gamma,
        1 if cell.experiment.is_the_papers and not cell.heterogeneity else 2,
    )
    least = int(np.ceil(max(1 + gamma, least_treated * (1 + gamma) / gamma) - 1e-9))
    whole = isinstance(population, int | float | np.integer) and float(population).is_integer()
    if not whole or not least + 2 <= population <= limits.UNITS:
        raise InputError(
            f"population: must be a whole number from {least + 2:,} to {limits.UNITS:,}, "
            f"not {brief(population)}."
        )
    if not 0 <= unit_cost < 1e30:
        raise InputError(f"unit_cost: must be a finite number, at least 0, not {brief(unit_cost)}.")
    planner, most = _Planner(cell, int(population), unit_cost), int(population) - 1
    everyone = planner.study(planner.smooth_arms(np.sqrt(least * most)), population)
    if not isinstance(everyone.world, Normal):
        Grid.of(everyone)  # refuses an experiment that cannot be integrated
    check_regret(everyone)
    check_gain(everyone)

    sizes, rules, peaks = _search(planner, least, most, report)
    best = []
    for rule, peak in zip(rules, peaks, strict=True):
        # Whole units: rounding the arms matters in a small test, so try the neighbours.
        steps = (0, 1) if cell.heterogeneity else (-1, 0, 1, 2)
        near = {min(max(int(peak) + step, least), most) for step in steps}
        if cell.heterogeneity and peak > 50:
            near = {
                min(near, key=lambda n: abs(cell.experiment.arms(n)[1] - planner.smooth_arms(n)[1]))
            }
        best.append(max((planner.outcome(cell.experiment.arms(n))[rule][0], n) for n in near)[1])
    arms = [cell.experiment.arms(n) for n in best]
    gains, wrong = np.array([planner.outcome(a)[r] for a, r in zip(arms, rules, strict=True)]).T

    perfect, untested, notes = _oracle_gain(everyone), _untested_gain(everyone), []
    # Other sizes may be absurd, so only the warnings on the sizes chosen are kept.
    notes += dict.fromkeys(note for each in arms for note in planner.notes[each])
    if gains.max() < untested:
        notes.append(
            f"No test pays for itself: deciding on the prior alone is worth {untested:.6g}."
        )
    curves = [[planner.outcome(planner.smooth_arms(n))[rule][0] for rule in rules] for n in sizes]
    variables = {
        "n": ("rule", np.array(best)),
        "n_control": ("rule", np.array(arms)[:, 0]),
        "n_treated": ("rule", np.array(arms)[:, 1]),
        "expected_gain": ("rule", gains),
        "error_rate": ("rule", wrong),
        "gain_curve": (("size", "rule"), np.array(curves)),
        "population": int(population),
        "perfect_information_gain": perfect,
        "untested_gain": untested,
        "value_of_perfect_information": perfect - untested,
        "warnings": "\n".join(notes),
    }
    attrs = {"title": title, "headline": "n expected_gain error_rate"}
    return Tabular(variables, {"rule": rules, "size": sizes}, attrs)


def _search(
    planner: _Planner, least: int, most: int, report: Callable[[float], None]
) -> tuple[Array, list[str], Array]:
    """Each rule's best n as a real number, from a spline in log n that is refined at its peaks."""
    cheap = planner.cell.heterogeneity is None
    span = float(np.log(least)), float(np.log(most))
    logs = list(np.linspace(*span, max(5, int(np.ptp(span) / (0.7 if cheap else 1.4)) + 1)))
    dense, spacing = np.linspace(*span, 200_001), 0.03 if cheap else 0.2
    for round_ in range(8):
        sizes, outcomes = np.clip(np.exp(np.sort(logs)), least, most), []
        for k, n in enumerate(sizes):
            outcomes.append(planner.outcome(planner.smooth_arms(n)))
            report(0.5 * (k + 1) / len(sizes) if round_ == 0 else 0.5 + round_ / 20)
        rules = [rule for rule in outcomes[0] if all(rule in outcome for outcome in outcomes)]
        gains = np.array([[outcome[rule][0] for rule in rules] for outcome in outcomes])
        peaks = dense[CubicSpline(np.log(sizes), gains)(dense).argmax(axis=0)]
        count = len(logs)
        for trial in np.clip(np.add.outer(peaks, [0, -2 * spacing, 2 * spacing]).ravel(), *span):
            if np.abs(np.subtract(logs, trial)).min() > spacing:
                logs.append(trial)
        if len(logs) == count:
            break
    return sizes, rules, np.exp(peaks)
