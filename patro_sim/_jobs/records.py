"""What is kept about one cell, apart from its Monte Carlo sums: a dict of named arrays."""

import json
from collections.abc import Sequence

import numpy as np

from patro_sim._checks.calibration import CALIBRATION_DATASETS
from patro_sim._engines.batched.escalation import Batched
from patro_sim._engines.exact.conjugate import Conjugate
from patro_sim._evaluation.integration.solution import Solution
from patro_sim._evaluation.monte_carlo.estimates import Unsampled, compare, estimate
from patro_sim._evaluation.monte_carlo.from_table import Simulator
from patro_sim._evaluation.monte_carlo.sampling import Seeds, Stream
from patro_sim._evaluation.monte_carlo.tally import SAMPLE_ROWS, reference_of
from patro_sim._evaluation.scores import MEASURES, Scores, rows, score_directly
from patro_sim._evaluation.study import Study
from patro_sim._evaluation.theory.assumptions import check_theory
from patro_sim._evaluation.tuning.lineup import Lineup
from patro_sim._experiments.normal import Summaries
from patro_sim._numerics.arrays import Array
from patro_sim._numerics.bisection import first_true
from patro_sim._numerics.tiling import X

type Record = dict[str, Array]
"""Names that begin with an underscore are working state, and are not stored in results."""


def lines(texts: list[str]) -> Array:
    return np.array(texts, dtype=str)


def describe(study: Study, lineup: Lineup, cautions: Sequence[str] = ()) -> Record:
    """What `solve` and `run` both report. `cautions` are those of the scoring."""
    problem = study.problem
    record = {
        "rule": lines(lineup.names),
        "_infinite": lines(list(lineup.unscored)),
        "engine": np.array(study.engine_name()),
        "break_even": problem.break_even(),
        "standard_error": np.array(study.world.se if study.world.prior else np.nan),
        "_warnings": lines([*study.cautions(), *lineup.cautions(), *cautions]),
        "_floor": np.array(problem.least_regret),
        **lineup.describe(problem.payoff.action_name),
    }
    if "belief" in lineup.normal_sd and "rollout_only" in lineup.entries:
        firm, (mean, variance) = study.firm, study.firm.prior.normal
        engine = Conjugate(mean, variance, firm.se, firm.sigma, study.integrand)
        alone = record["delta_r"][lineup.names.index("rollout_only")]
        with np.errstate(all="ignore"):
            theory = check_theory(problem, study.growth, engine, np.array(lineup.path), alone)
        record["theory"] = np.array(json.dumps(theory))
    return record


def about_methods(engine: Batched) -> Record:
    first = engine.methods[0]
    return {
        "_methods": lines(engine.names),
        "_costs": engine.costs,
        "diagnostic_name": np.array(first.diagnostic),
        "diagnostic_limit": np.array(first.limit),
    }


def estimates(record: Record, count: int, sums: Array) -> Record:
    """From the sums over `count` datasets, and what the record knows of numerical errors."""
    unsampled = Unsampled(
        remainder=record.get("_remainder", 0.0),
        regret_error=record.get("_regret_error", 0.0),
        gap_error=record.get("_gap_error", 0.0),
        may_miss=bool(record.get("_may_miss", False)),
    )
    return estimate(count, sums, record["rule"].tolist(), float(record["_floor"]), unsampled)


def about_settled(record: Record) -> list[str]:
    if record["regret"].min() >= record["_floor"]:
        return []
    return [
        "The prior all but settles the decision: the Bayes rule's regret is too small to resolve, "
        "so percentages of it are left out and the tuned keys mean little."
    ]


def solved(solution: Solution) -> Record:
    record = describe(solution.study, solution.lineup, solution.cautions())
    names, regret = solution.lineup.names, solution.regret
    gap = regret - regret[reference_of(names)]
    gap[(gap < 0) & (-gap < solution.error + 1e-9 * regret)] = 0  # rounding, where a rule is Bayes
    record |= compare(regret, gap, names, float(record["_floor"]))
    record |= dict(zip(MEASURES, solution.measures.T, strict=True))
    record |= solution.estimates or {}
    warnings = lines([*record["_warnings"], *about_settled(record)])
    return record | {"integration_error": solution.error, "_warnings": warnings}


def sample(solution: Solution, seeds: Seeds) -> Record:
    """Plain draws from the model: some solved directly as rows, and all used for calibration."""
    study, rng = solution.study, seeds.rng(Stream.SAMPLE)
    truth = study.world.draw_truth(rng, CALIBRATION_DATASETS)
    data = study.world.draw_data(rng, truth)
    batches = [slice(start, start + 250) for start in range(0, len(data), 250)]
    pits = [study.firm_engine.fit(data[batch]).pit(truth.effect[batch], rng) for batch in batches]
    first = data[:SAMPLE_ROWS]
    scores, _ = score_directly(study, solution.lineup.entries, first)
    return rows(truth[:SAMPLE_ROWS], first, first.difference, scores) | {
        "pit": np.concatenate(pits)
    }


def curves(solution: Solution, simulator: Simulator) -> Record:
    """Each rule's threshold and action against d, at the usual sample variance."""
    coordinates, (left, right) = simulator.coordinates, simulator.extent[X]
    variance = coordinates.usual_sample_variance
    (y,) = coordinates.locate(Summaries(np.zeros(1), variance))[1]

    def acts(x: Array) -> Array:
        points = x, np.full(len(x), y)
        if solution.lineup.smooth:
            return Scores(simulator.weigh(*points)[0], len(simulator.names)).margin > 0
        data = coordinates.summaries(*points)
        return score_directly(solution.study, solution.lineup.entries, data)[0].margin > 0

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
    scores, _ = score_directly(solution.study, solution.lineup.entries, data)
    return {
        "threshold": threshold,
        "curve_difference": difference,
        "curve_rollout": 1.0 * (scores.margin > 0),
        "curve_action": scores.action,
    }


def priors(study: Study) -> Record:
    """The prior and the belief on a grid, for drawing."""
    if study.world.prior is None:
        effects = study.world.prior_draws
        places, counts = np.unique(effects, return_counts=True)
        atoms = counts > 0.01 * len(effects)
        rest = effects[~np.isin(effects, places[atoms])]
        heights, edges = np.histogram(rest, 40, tuple(np.quantile(effects, [0.005, 0.995])))
        record = {"prior_effect": (edges[1:] + edges[:-1]) / 2}
        record["prior_density"] = heights / len(effects) / np.diff(edges)
        masses = {
            "prior_atom_weight": counts[atoms] / len(effects),
            "prior_atom_place": places[atoms],
        }
        return record | (masses if atoms.any() else {})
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
