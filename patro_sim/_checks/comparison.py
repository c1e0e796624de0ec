"""Checks made on every run: of the table's interpolation, and at the true effect."""

from dataclasses import replace

import numpy as np

from patro_sim._datasets.sampling import BoxSampler, EffectSampler, Stream
from patro_sim._evaluation.solution import Solution
from patro_sim._numerics.arrays import TINY, Array
from patro_sim._numerics.lookup import Interpolant
from patro_sim._regret.scores import Scores, moments, realised_regret, score_directly
from patro_sim._regret.tally import reference_of
from patro_sim._study.study import Study
from patro_sim._table.lookup import Simulator

_CANDIDATES = 50_000  # datasets among which to find the most extreme
_USUAL = 400  # datasets decided directly, with the extreme ones
_EXTREME = 8  # at each end of each of the table's coordinates
# The table is too rough for a rule if its error on one dataset passes either of these shares.
_MOST_OF_GAP = 0.1
_MOST_OF_REGRET = 0.05
_LEAST_GAP = 1e-5  # of the regret: an error under this matters to no gap
_ROUNDING = 1e-9  # of the regret

_CROSS_CHECK_DATASETS = 20_000
_PLACES = 5000  # datasets that show where regret arises
_MARGIN = 3  # standard errors past those, within which an effect can give such data


def check_interpolation(solution: Solution, simulator: Simulator) -> dict[str, Array]:
    """Set the table's regrets against those of the same datasets decided directly."""
    x, y = _usual_and_extreme(simulator)
    values, weight, _ = simulator.weigh(x, y)
    data, _ = simulator.sampler.grid.datasets_at(x, y)
    direct, _ = score_directly(solution.study, solution.lineup.entries, data)
    error = weight[:, None] * (Scores(values, direct.rules).regret - direct.regret)

    best = reference_of(simulator.names)
    in_gap = np.abs(error - error[:, [best]]).max(axis=0)
    in_regret = np.abs(error).max(axis=0)
    regret = solution.regret
    floor = solution.study.problem.least_regret
    allowed_in_gap = np.maximum(_MOST_OF_GAP * (regret - regret[best]), _LEAST_GAP * regret + floor)
    return {
        "interpolation_error": in_gap,
        "regret_interpolation_error": in_regret,
        "_rough": (in_gap > allowed_in_gap) | (in_regret > _MOST_OF_REGRET * regret + floor),
    } | known_errors(solution, error[:_USUAL])


def _usual_and_extreme(simulator: Simulator) -> tuple[Array, Array]:
    """Datasets in the table's coordinates, the usual ones first."""
    rng = simulator.seeds.rng(Stream.INTERPOLATION)
    x, y = simulator.draw_points(rng, _CANDIDATES)
    inside = simulator.holds(x, y)
    x, y = x[inside], y[inside]
    chosen = [rng.choice(len(x), _USUAL, replace=False)]
    for order in np.argsort(x), np.argsort(y):
        chosen += [order[:_EXTREME], order[-_EXTREME:]]
    rows = np.concatenate(chosen)
    return x[rows], y[rows]


def known_errors(solution: Solution, error: Array) -> dict[str, Array]:
    """The numerical errors that standard errors take in, given the table's `error` on a sample."""
    assert solution.table is not None
    best = reference_of(solution.lineup.names)
    tails = solution.table.outside.error
    # What matters to an average is the mean error, which is taken as its estimate plus one se.
    gap_error = error - error[:, [best]]
    bias = np.abs(gap_error.mean(axis=0)) + gap_error.std(axis=0) / np.sqrt(len(error))
    in_gap = bias + tails + tails[best] + _ROUNDING * solution.regret
    in_gap[best] = 0
    return {"_gap_error": in_gap, "_regret_error": solution.error + np.abs(error.mean(axis=0))}


def summarise_realised(moments: Array, remainder: Array | float = 0.0) -> dict[str, Array]:
    """`moments` are the count, the sum and the sum of squares, by rule."""
    count, total, squares = moments
    variance = np.maximum(squares - total**2 / count, 0) / (count - 1)
    return {
        "realised_regret": total / count + remainder,
        "realised_regret_mcse": np.sqrt(variance / count),
        # How many datasets carry the sum; with few, its standard error is not to be trusted.
        "_realised_support": total**2 / (squares + TINY),
    }


def cross_check(solution: Solution, simulator: Simulator) -> dict[str, Array]:
    """Average the realised regret, which takes no posterior expectation and no density of d."""
    table = solution.table
    assert table is not None
    study, problem, boxes = solution.study, solution.study.problem, simulator.sampler.boxes
    rng = simulator.seeds.rng(Stream.CROSS_CHECK)
    sample = _over_regret(study, simulator.sampler, rng).draw(rng, _CROSS_CHECK_DATASETS)
    x, y = simulator.sampler.grid.locate(sample.data)
    tile = boxes.tile[boxes.locate(x, y)]

    # As changes from the status quo, so that a fixed action stays exact where stakes are huge.
    changes = replace(table.scores, values=table.scores.values.copy())
    changes.action[...] -= problem.status_quo_action
    scores = replace(changes, values=Interpolant.of(table.tiling, changes.values)(tile, x, y))
    scores.action[...] += problem.status_quo_action

    regret = realised_regret(study, sample.truth, scores)
    counts = simulator.holds(x, y) & (sample.weight > 0)
    terms = sample.weight[:, None] * np.where(counts[:, None], regret, 0)
    return summarise_realised(moments(terms), table.outside.amount[:, :3].sum(axis=1))


def _over_regret(study: Study, sampler: BoxSampler, rng: np.random.Generator) -> EffectSampler:
    """With one bin, over the effects that can give the datasets on which regret arises."""
    places = sampler.boxes.at(
        rng.choice(len(sampler.probability), _PLACES, p=sampler.probability), 0.5, 0.5
    )
    reached = sampler.grid.datasets_at(*places)[0][:, 0]
    centre = float(study.problem.break_even())
    ends = (np.array([reached.min(), reached.max()]) - centre) / study.world.se
    edges = np.arcsinh(ends + np.array([-_MARGIN, _MARGIN]))
    return EffectSampler(study, centre, edges, probability=np.ones(1))
