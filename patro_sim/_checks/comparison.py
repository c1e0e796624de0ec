"""Checks made on every run: of the table's interpolation, and at the true effect."""

from dataclasses import replace

import numpy as np

from patro_sim._evaluation.integration.solution import Solution
from patro_sim._evaluation.monte_carlo.from_table import Simulator
from patro_sim._evaluation.monte_carlo.sampling import Stream
from patro_sim._evaluation.monte_carlo.tally import reference_of
from patro_sim._evaluation.scores import Scores, moments, realised_regret, score_directly
from patro_sim._numerics.arrays import Array
from patro_sim._numerics.lookup import Interpolant

_CROSS_CHECK_DATASETS = 20_000


def check_interpolation(solution: Solution, simulator: Simulator) -> dict[str, Array]:
    """Solve a sample of datasets directly, with the most extreme of 50,000 among them."""
    rng = simulator.seeds.rng(Stream.INTERPOLATION)
    x, y, _ = simulator.draw_points(rng, 50_000)
    inside = simulator.holds(x, y)
    x, y = x[inside], y[inside]
    usual = rng.choice(len(x), 400, replace=False)
    extreme = [order[end] for order in (np.argsort(x), np.argsort(y)) for end in np.s_[:8, -8:]]
    chosen = np.concatenate([usual, *extreme])
    x, y = x[chosen], y[chosen]
    values, weight, _ = simulator.weigh(x, y)
    direct, _ = score_directly(
        solution.study, solution.lineup.entries, simulator.coordinates.summaries(x, y)
    )
    miss = weight[:, None] * (Scores(values, direct.rules).regret - direct.regret)
    best = reference_of(simulator.names)
    gap_miss = miss - miss[:, [best]]
    floor = solution.study.problem.least_regret
    in_gap, in_regret = np.abs(gap_miss).max(axis=0), np.abs(miss).max(axis=0)
    regret = solution.regret
    rough = in_gap > np.maximum(0.1 * (regret - regret[best]), 1e-5 * regret + floor)
    return {
        "interpolation_error": in_gap,
        "regret_interpolation_error": in_regret,
        "_rough": rough | (in_regret > 0.05 * regret + floor),
    } | known_errors(solution, miss[: len(usual)])


def known_errors(solution: Solution, miss: Array) -> dict[str, Array]:
    """The numerical errors that standard errors take in, given the table's misses on a sample."""
    assert solution.table is not None
    best, tails = reference_of(solution.lineup.names), solution.table.outside.error
    # What matters to an average is the mean error, for which this is an upper estimate.
    gap_miss = miss - miss[:, [best]]
    bias = np.abs(gap_miss.mean(axis=0)) + gap_miss.std(axis=0) / np.sqrt(len(miss))
    in_gap = bias + tails + tails[best] + 1e-9 * solution.regret
    in_gap[best] = 0
    return {"_gap_error": in_gap, "_regret_error": solution.error + np.abs(miss.mean(axis=0))}


def summarise_realised(moments: Array, remainder: Array | float = 0.0) -> dict[str, Array]:
    """`moments` are the count, the sum and the sum of squares, by rule."""
    count, total, squares = moments
    variance = np.maximum(squares - total**2 / count, 0) / (count - 1)
    return {
        "realised_regret": total / count + remainder,
        "realised_regret_mcse": np.sqrt(variance / count),
        # How many datasets carry the sum; with few, its standard error is not to be trusted.
        "_realised_support": total**2 / (squares + 1e-300),
    }


def cross_check(solution: Solution, simulator: Simulator) -> dict[str, Array]:
    """Average the realised regret, which takes no posterior expectation and no density of d.

    Half the effects are spread evenly, on the table's scale, over where regret arises.
    """
    rng, coordinates, world = (
        simulator.seeds.rng(Stream.CROSS_CHECK),
        simulator.coordinates,
        solution.study.world,
    )
    places = np.repeat(
        simulator.boxes.bounds.mean(axis=2), rng.multinomial(5000, simulator.probability), 0
    )
    reached = coordinates.summaries(*places.T).difference
    centre, se = coordinates.centre[-1], world.se
    low, high = np.arcsinh((np.array([reached.min(), reached.max()]) - centre) / se + [-3, 3])

    truth = world.draw_truth(rng, _CROSS_CHECK_DATASETS)
    spread = rng.random(_CROSS_CHECK_DATASETS) < 0.5
    truth.effect[spread] = centre + se * np.sinh(rng.uniform(low, high, spread.sum()))
    place = np.arcsinh((truth.effect - centre) / se)
    even = ((low <= place) & (place <= high)) / ((high - low) * se * np.cosh(place))
    even[np.isin(truth.effect, [atom for _, atom in world.prior.atoms])] = 0
    density = np.exp(np.minimum(world.prior.log_density(truth.effect), 600))
    weight = np.where(even > 0, 2 * density / (density + even + 1e-300), 2)

    x, y = coordinates.locate(world.draw_data(rng, truth))
    tile, table = simulator.boxes.tile[simulator.boxes.locate(x, y)], solution.table
    assert table is not None
    # As changes from the status quo, so that a fixed action stays exact where stakes are huge.
    problem, changes = (
        solution.study.problem,
        replace(table.scores, values=table.scores.values.copy()),
    )
    changes.action[...] -= problem.status_quo_action
    scores = replace(changes, values=Interpolant.of(table.tiling, changes.values)(tile, x, y))
    action = problem.status_quo_action + scores.action
    regret = realised_regret(problem, truth, scores.margin > 0, action)
    counts = simulator.holds(x, y) & (weight > 0)
    terms = weight[:, None] * np.where(counts[:, None], regret, 0)
    return summarise_realised(moments(terms), table.outside.amount[:, :3].sum(axis=1))
