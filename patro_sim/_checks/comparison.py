"""Checks made on every run: of the table's interpolation, and at the true effect."""

from dataclasses import replace

import numpy as np

from patro_sim._evaluation.integration.solution import Solution
from patro_sim._evaluation.monte_carlo.from_table import Simulator
from patro_sim._evaluation.monte_carlo.sampling import Stream
from patro_sim._evaluation.monte_carlo.tally import reference_of
from patro_sim._evaluation.scores import Scores, moments, realised_regret, score_directly
from patro_sim._experiments.joint import JointModel, Truth
from patro_sim._numerics.arrays import Array
from patro_sim._numerics.lookup import Interpolant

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
_MOST_LOG_DENSITY = 600  # whose exponential is still finite
_TINY = 1e-300  # keeps 0/0 at 0


def check_interpolation(solution: Solution, simulator: Simulator) -> dict[str, Array]:
    """Set the table's regrets against those of the same datasets decided directly."""
    x, y = _usual_and_extreme(simulator)
    values, weight, _ = simulator.weigh(x, y)
    data = simulator.coordinates.summaries(x, y)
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
    x, y, _ = simulator.draw_points(rng, _CANDIDATES)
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
        "_realised_support": total**2 / (squares + _TINY),
    }


def cross_check(solution: Solution, simulator: Simulator) -> dict[str, Array]:
    """Average the realised regret, which takes no posterior expectation and no density of d."""
    table = solution.table
    assert table is not None
    world = solution.study.world
    problem = solution.study.problem
    rng = simulator.seeds.rng(Stream.CROSS_CHECK)
    truth, weight = _weighted_truths(world, simulator, rng)
    x, y = simulator.coordinates.locate(world.draw_data(rng, truth))
    tile = simulator.boxes.tile[simulator.boxes.locate(x, y)]

    # As changes from the status quo, so that a fixed action stays exact where stakes are huge.
    changes = replace(table.scores, values=table.scores.values.copy())
    changes.action[...] -= problem.status_quo_action
    scores = replace(changes, values=Interpolant.of(table.tiling, changes.values)(tile, x, y))
    action = problem.status_quo_action + scores.action

    regret = realised_regret(problem, truth, scores.margin > 0, action)
    counts = simulator.holds(x, y) & (weight > 0)
    terms = weight[:, None] * np.where(counts[:, None], regret, 0)
    return summarise_realised(moments(terms), table.outside.amount[:, :3].sum(axis=1))


def _weighted_truths(
    world: JointModel, simulator: Simulator, rng: np.random.Generator
) -> tuple[Truth, Array]:
    """Half from the prior p, and half from a density q that covers where regret arises.

    Under q, u = asinh((effect − centre) / se) is uniform on (low, high), so that
    q = 1 / ((high − low) · se · cosh u). A draw's weight is p / (p/2 + q/2).
    """
    assert world.prior is not None
    middles = simulator.boxes.bounds.mean(axis=2)
    places = np.repeat(middles, rng.multinomial(_PLACES, simulator.probability), axis=0)
    reached = simulator.coordinates.summaries(*places.T).difference
    centre = simulator.coordinates.centre[-1]
    ends = (np.array([reached.min(), reached.max()]) - centre) / world.se
    low, high = np.arcsinh(ends + np.array([-_MARGIN, _MARGIN]))

    truth = world.draw_truth(rng, _CROSS_CHECK_DATASETS)
    from_q = rng.random(_CROSS_CHECK_DATASETS) < 0.5
    truth.effect[from_q] = centre + world.se * np.sinh(rng.uniform(low, high, from_q.sum()))

    u = np.arcsinh((truth.effect - centre) / world.se)
    q = ((low <= u) & (u <= high)) / ((high - low) * world.se * np.cosh(u))
    q[np.isin(truth.effect, [atom for _, atom in world.prior.atoms])] = 0
    p = np.exp(np.minimum(world.prior.log_density(truth.effect), _MOST_LOG_DENSITY))
    return truth, np.where(q > 0, 2 * p / (p + q + _TINY), 2)
