"""Checks made on every run: of the interpolation, of the posteriors, and at the true effect."""

from dataclasses import replace

import numpy as np

from patro_sim._evaluation.exact import Solution
from patro_sim._evaluation.monte_carlo import Simulator, Stream
from patro_sim._evaluation.scores import Scores, realised_regret, solve_directly
from patro_sim._evaluation.tally import reference_of
from patro_sim._numerics.arrays import Array
from patro_sim._numerics.lookup import Interpolant

_CROSS_CHECK_DATASETS = 20_000


def check_interpolation(solution: Solution, simulator: Simulator) -> dict[str, Array]:
    """Solve a sample of datasets directly, with the most extreme of 50,000 among them."""
    rng = simulator.seeds.rng(Stream.INTERPOLATION)
    x, y, _ = simulator.draw(rng, 50_000)
    inside = simulator.holds(x, y)
    x, y = x[inside], y[inside]
    usual = rng.choice(len(x), 400, replace=False)
    extreme = [order[end] for order in (np.argsort(x), np.argsort(y)) for end in np.s_[:8, -8:]]
    chosen = np.concatenate([usual, *extreme])
    x, y = x[chosen], y[chosen]
    values, weight, _ = simulator.weigh(x, y)
    direct, _ = solve_directly(
        solution.study, solution.lineup.rules, simulator.coordinates.summaries(x, y)
    )
    miss = weight[:, None] * (Scores(values, direct.rules).regret - direct.regret)
    best = reference_of(simulator.names)
    gap_miss = miss - miss[:, [best]]
    # What matters to an average is the mean error, for which this is an upper estimate.
    sample = gap_miss[: len(usual)]
    bias = np.abs(sample.mean(axis=0)) + sample.std(axis=0) / np.sqrt(len(usual))
    tails = solution.table.outside.doubt
    doubt = bias + tails + tails[best] + 1e-9 * solution.regret
    doubt[best] = 0
    in_gap, in_regret = np.abs(gap_miss).max(axis=0), np.abs(miss).max(axis=0)
    regret = solution.regret
    rough = in_gap > np.maximum(0.1 * (regret - regret[best]), 1e-5 * regret + solution.floor)
    return {
        "interpolation_error": in_gap,
        "regret_interpolation_error": in_regret,
        "_rough": rough | (in_regret > 0.05 * regret + solution.floor),
        "_gap_doubt": doubt,
        "_regret_doubt": solution.error + np.abs(miss[: len(usual)].mean(axis=0)),
    }


def summarise_realised(terms: Array, beyond: Array | float = 0.0) -> dict[str, Array]:
    return {
        "realised_regret": terms.mean(axis=0) + beyond,
        "realised_regret_mcse": terms.std(axis=0, ddof=1) / np.sqrt(len(terms)),
        # How many datasets carry the sum; with few, its standard error is not to be trusted.
        "_realised_support": terms.sum(axis=0) ** 2 / (np.square(terms).sum(axis=0) + 1e-300),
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

    x, y = coordinates.locate(world.draw_summaries(rng, truth))
    tile, table = simulator.boxes.tile[simulator.boxes.locate(x, y)], solution.table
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
    return summarise_realised(terms, table.outside.amount[:, :3].sum(axis=1))
