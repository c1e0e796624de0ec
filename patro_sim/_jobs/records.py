"""What is kept about one cell, apart from its Monte Carlo sums: a dict of named arrays."""

import json

import numpy as np

from patro_sim._checks.calibration import CALIBRATION_DATASETS
from patro_sim._engines.conjugate import Conjugate
from patro_sim._evaluation.exact import MEASURES, Solution
from patro_sim._evaluation.monte_carlo import Simulator, Stream
from patro_sim._evaluation.scores import Scores, pit, solve_directly
from patro_sim._evaluation.study import Study
from patro_sim._evaluation.tally import compare, reference_of
from patro_sim._evaluation.theory import check_theory
from patro_sim._experiments.normal import Summaries, Truth
from patro_sim._numerics.arrays import Array
from patro_sim._numerics.bisection import first_true
from patro_sim._numerics.tiling import X

type Record = dict[str, Array]
"""Names that begin with an underscore are working state, and are not stored in results."""

SAMPLE_ROWS = 500


def lines(texts: list[str]) -> Array:
    return np.array(texts, dtype=str)


def describe(solution: Solution) -> Record:
    """What `solve` and `run` both report."""
    study, lineup = solution.study, solution.lineup
    record = {
        "rule": lines(list(lineup.rules)),
        "infinite_rules": np.array(" ".join(solution.unscored)),
        "engine": np.array(study.engine_name),
        "break_even": study.problem.break_even(),
        "standard_error": np.array(study.world.se),
        "_warnings": lines(solution.cautions()),
        "_floor": np.array(solution.floor),
        **lineup.quantiles(),
    }
    normal = study.firm.prior.normal
    if normal and lineup.posterior_sd and lineup.tuning:
        engine = Conjugate(*normal, study.firm.se, study.firm.sigma, study.integrand)
        with np.errstate(all="ignore"):
            theory = check_theory(study.problem, study.growth, engine, lineup.tuning)
        record["theory"] = np.array(json.dumps(theory))
    return record


def solved(solution: Solution) -> Record:
    record, names, regret = describe(solution), list(solution.lineup.rules), solution.regret
    gap = regret - regret[reference_of(names)]
    gap[(gap < 0) & (-gap < solution.error + 1e-9 * regret)] = 0  # rounding, where a rule is Bayes
    record |= compare(regret, gap, names, float(record["_floor"]))
    record |= dict(zip(MEASURES, solution.measures.T, strict=True))
    return record | {"integration_error": solution.error}


def rows(truth: Truth, data: Summaries, scores: Scores) -> Record:
    """Single datasets, to look into."""
    record = {
        "row_effect": truth.effect,
        "row_difference": data.difference,
        "row_rollout": 1.0 * (scores.margin > 0),
        "row_action": scores.action,
        "row_expected_gain": scores.gain,
    }
    if data.sample_variance is not None:
        record["row_treated_variance"] = truth.treated_variance
        record["row_sample_variance"] = data.sample_variance
    return record


def sample(solution: Solution, simulator: Simulator) -> Record:
    """Plain draws from the model: some solved directly as rows, and all used for calibration."""
    study, rng = solution.study, simulator.seeds.rng(Stream.SAMPLE)
    truth = study.world.draw_truth(rng, CALIBRATION_DATASETS)
    data = study.world.draw_summaries(rng, truth)
    engine = study.firm_engine
    batches = [slice(start, start + 250) for start in range(0, len(data), 250)]
    pits = [pit(engine.fit(data[batch]), truth.effect[batch], rng) for batch in batches]
    scores, _ = solve_directly(study, solution.lineup.rules, data[:SAMPLE_ROWS])
    variance = np.broadcast_to(truth.treated_variance, len(data))
    first = Truth(truth.effect[:SAMPLE_ROWS], variance[:SAMPLE_ROWS])
    return rows(first, data[:SAMPLE_ROWS], scores) | {"pit": np.concatenate(pits)}


def curves(solution: Solution, simulator: Simulator) -> Record:
    """Each rule's threshold and action against d, at the usual sample variance."""
    coordinates, (left, right) = simulator.coordinates, simulator.extent[X]
    variance = coordinates.usual_sample_variance
    (y,) = coordinates.locate(Summaries(np.zeros(1), variance))[1]

    def acts(x: Array) -> Array:
        return Scores(simulator.weigh(x, np.full(len(x), y))[0], len(simulator.names)).margin > 0

    grid = np.linspace(left, right, 2001)
    starts = np.diff(acts(grid).astype(int), axis=0) > 0
    step = starts.argmax(axis=0)
    start = first_true(lambda x: acts(x).diagonal(), grid[step], grid[step + 1])
    threshold = coordinates.summaries(start, np.full(len(start), y)).difference
    threshold[~starts.any(axis=0)] = np.nan  # the rule always rolls out, or never

    se = (
        coordinates.experiment.se if variance is None else coordinates.experiment.se_at(variance)[0]
    )
    marks = np.append(threshold[np.isfinite(threshold)], coordinates.centre[-1])
    difference = np.linspace(marks.min() - se, marks.max() + 3 * se, 121)
    data = Summaries(difference, None if variance is None else variance.repeat(len(difference)))
    scores, _ = solve_directly(solution.study, solution.lineup.rules, data)
    return {
        "threshold": threshold,
        "curve_difference": difference,
        "curve_rollout": 1.0 * (scores.margin > 0),
        "curve_action": scores.action,
    }


def priors(study: Study) -> Record:
    """The prior and the belief on a grid, for drawing."""
    both = {"prior": study.world.prior} | (
        {} if study.believes_truth else {"belief": study.firm.prior}
    )
    ends = np.array([prior.span(0.02) for prior in both.values()])
    room = max(0.35 * np.ptp(ends), 0.1 * study.world.se * (np.ptp(ends) == 0))
    grid = np.linspace(ends.min() - room, ends.max() + room, 401)
    record = {"prior_effect": grid}
    for name, prior in both.items():
        record[f"{name}_density"] = np.exp(prior.log_density(grid))
        if prior.atoms:
            record[f"{name}_atom_weight"], record[f"{name}_atom_place"] = np.array(prior.atoms).T
    return record
