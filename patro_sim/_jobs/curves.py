"""Curves that a run stores for its report to draw: the priors, and each rule against the data."""

import numpy as np

from patro_sim._evaluation.solution import Solution
from patro_sim._jobs.records import Record
from patro_sim._numerics.arrays import Array
from patro_sim._numerics.bisection import first_true
from patro_sim._numerics.tiling import X
from patro_sim._regret.scores import Scores, score_directly
from patro_sim._study.study import Study
from patro_sim._table.lookup import Simulator

_SCANNED = 2001  # datasets, among which each rule's threshold is first sought
_RULE_POINTS, _PRIOR_POINTS, _PRIOR_BINS = 121, 401, 40
_BELOW, _ABOVE = 1, 3  # standard errors past the thresholds; actions show only above them
_PRIOR_TAIL, _PRIOR_MARGIN = 0.02, 0.35  # the range shown: these quantiles, widened by this share
_DRAWN_TAIL = 0.005  # left out of a histogram
_LEAST_ATOM = 0.01  # the share of draws at one value that shows it to be a point mass


def of_rules(solution: Solution, simulator: Simulator) -> Record:
    """Each rule's threshold and action against the estimate, with any other statistic typical."""
    plane = solution.study.world.plane
    y = plane.usual_y[1]
    threshold = _thresholds(solution, simulator, y)
    _, se = plane.x_given(y, 0.0)
    marks = np.append(threshold[np.isfinite(threshold)], solution.study.problem.break_even())
    difference = np.linspace(marks.min() - _BELOW * se, marks.max() + _ABOVE * se, _RULE_POINTS)
    data, _ = plane.datasets_at(difference, np.full(_RULE_POINTS, y))
    scores, _ = score_directly(solution.study, solution.lineup.entries, data)
    return {
        "threshold": threshold,
        "curve_difference": difference,
        "curve_rollout": 1.0 * (scores.margin > 0),
        "curve_action": scores.action,
    }


def _thresholds(solution: Solution, simulator: Simulator, y: float) -> Array:
    """The first d at which each rule starts to roll out; NaN if it always does, or never."""
    datasets_at = simulator.sampler.grid.datasets_at

    def rolls_out(x: Array) -> Array:
        points = x, np.full(len(x), y)
        if solution.lineup.smooth:
            return Scores(simulator.weigh(*points)[0], len(simulator.names)).margin > 0
        data, _ = datasets_at(*points)
        return score_directly(solution.study, solution.lineup.entries, data)[0].margin > 0

    left, right = simulator.extent[X]
    grid = np.linspace(left, right, _SCANNED)
    starts = np.diff(rolls_out(grid).astype(int), axis=0) > 0
    step = starts.argmax(axis=0)
    x = first_true(lambda x: rolls_out(x).diagonal(), grid[step], grid[step + 1])
    threshold = datasets_at(x, np.full(len(x), y))[0][:, 0]
    return np.where(starts.any(axis=0), threshold, np.nan)


def of_priors(study: Study) -> Record:
    """The densities and point masses of the prior and the belief."""
    if study.world.prior is None:
        return _of_draws(study.world.prior_draws)
    priors = {"prior": study.world.prior}
    if not (study.believes_truth or (study.analysis and study.firm.prior == study.world.prior)):
        priors["belief"] = study.firm.prior
    ends = np.array([prior.span(_PRIOR_TAIL) for prior in priors.values()])
    margin = _PRIOR_MARGIN * np.ptp(ends) or 0.1 * study.world.se  # a lone point mass has no width
    grid = np.linspace(ends.min() - margin, ends.max() + margin, _PRIOR_POINTS)
    record = {"prior_effect": grid}
    for name, prior in priors.items():
        record[f"{name}_density"] = np.exp(prior.log_density(grid))
        if prior.atoms:
            record[f"{name}_atom_weight"], record[f"{name}_atom_place"] = np.array(prior.atoms).T
    return record


def _of_draws(effects: Array) -> Record:
    places, counts = np.unique(effects, return_counts=True)
    atoms = counts > _LEAST_ATOM * len(effects)
    continuous = effects[~np.isin(effects, places[atoms])]
    low, high = np.quantile(effects, [_DRAWN_TAIL, 1 - _DRAWN_TAIL])
    heights, edges = np.histogram(continuous, _PRIOR_BINS, (low, high))
    record = {
        "prior_effect": (edges[1:] + edges[:-1]) / 2,
        "prior_density": heights / len(effects) / np.diff(edges),
    }
    if atoms.any():
        record["prior_atom_weight"] = counts[atoms] / len(effects)
        record["prior_atom_place"] = places[atoms]
    return record
