"""Where a rule and the Bayes rule part ways, along the estimate of the effect."""

from dataclasses import replace
from typing import Any

import numpy as np

from patro_sim._datasets.listing import FINE
from patro_sim._evaluation.solution import Solution
from patro_sim._numerics.arrays import Array
from patro_sim._regret.reweighting import Reweighting
from patro_sim._regret.scores import total_regret
from patro_sim._stress.shortcuts import for_search

_POINTS = 500
_FINENESS = replace(FINE, line=0.02, log_se=0.6, draws=3000)  # y is averaged over
_SMOOTHING = 0.3  # standard errors, where several datasets share an estimate
_LEFT_OUT = 0.005  # of the gap, at each end
_ROOM = 1.5  # standard errors, at least, beyond those ends


def by_estimate(solution: Solution, name: str, seed: int) -> dict[str, Any]:
    """The two rules' decisions, over the data that make up nearly all the gap."""
    study, line = for_search(solution.study), solution.study.on_a_line
    se = study.world.se
    rng = np.random.default_rng(seed)
    datasets = Reweighting.of(study, study.world.prior, _FINENESS, rng)
    world = datasets.under(study.world.prior)
    rule = datasets.under(study.firm.prior).inference.decide(name, solution.lineup.entries[name])
    decisions = rule, world.bayes
    rollout = np.column_stack([decision.margin > 0 for decision in decisions])
    action = np.column_stack([decision.action for decision in decisions])
    cost = np.column_stack([world.cost(decision.action) for decision in decisions])
    regret = total_regret(rollout, ~rollout, cost, world.inference.scoring.oracle_gain[:, None])
    excess = np.maximum(np.nan_to_num(regret[:, 0] - regret[:, 1], posinf=0), 0)

    estimate, mass = datasets.classical.value, world.measure.mass
    if not study.firm.has_estimate:
        estimate = world.inference.believed.nodes.mean
    ends = np.full(2, study.problem.break_even())
    if mass @ excess > 1e-6 * solution.regret.min() + study.problem.least_regret:
        levels = _LEFT_OUT, 1 - _LEFT_OUT
        ends = np.quantile(estimate, levels, weights=mass * excess, method="inverted_cdf")
    room = max(0.1 * np.ptp(ends), _ROOM * se)
    points = np.linspace(ends[0] - room, ends[1] + room, _POINTS)

    if line:
        density = np.exp(world.inference.true.log_evidence) * excess
        near = np.flatnonzero((points[0] <= estimate) & (estimate <= points[-1]))
        points, rollout, action, density = (v[near] for v in (estimate, rollout, action, density))
    else:
        width = max(_SMOOTHING * se, points[1] - points[0])
        terms = np.column_stack([excess, np.ones(len(mass)), rollout, np.where(rollout, action, 0)])
        sums = _smoothed(estimate, mass[:, None] * terms, points, width)
        density, everyone, acting, actions = sums[:, 0], sums[:, 1:2], sums[:, 2:4], sums[:, 4:]
        rollout = acting > everyone / 2
        action = actions / np.maximum(acting, 1e-300)
    return {
        "data_difference": ("dataset", points),
        "data_rollout": (("dataset", "decider"), rollout),
        "data_action": (("dataset", "decider"), action),
        "gap_density": ("dataset", density),
        "data_averaged": not line,
        "data_name": "Observed effect" if study.firm.has_estimate else "Posterior mean",
        "decider": ["rule", "bayes"],
    }


def _smoothed(places: Array, masses: Array, points: Array, width: float) -> Array:
    """Each column of masses as a density at the points, by a normal kernel."""
    kernels = (np.exp(-0.5 * ((places - point) / width) ** 2) for point in points)
    return np.array([kernel @ masses for kernel in kernels]) / (np.sqrt(2 * np.pi) * width)
