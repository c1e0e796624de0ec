"""What is kept about one cell, apart from its Monte Carlo sums: a dict of named arrays."""

import json
from collections.abc import Sequence
from dataclasses import asdict

import numpy as np
from scipy.special import ndtri

from patro_sim._checks import calibration
from patro_sim._checks.status import Status
from patro_sim._datasets.sampling import Seeds, Stream
from patro_sim._engines.batched.escalation import Batched
from patro_sim._evaluation.solution import Solution
from patro_sim._evaluation.theory.assumptions import check_theory
from patro_sim._evaluation.tuning.lineup import Lineup
from patro_sim._numerics.arrays import Array
from patro_sim._posteriors.conjugate import Conjugate
from patro_sim._regret.estimates import Unsampled, compare, estimate
from patro_sim._regret.scores import MEASURES, rows, score_directly
from patro_sim._regret.tally import SAMPLE_ROWS, reference_of
from patro_sim._study.study import Study

type Record = dict[str, Array]
"""Names that begin with an underscore are working state, and are not stored in results."""


_PIT_BATCH = 250  # datasets
_ROUNDING = 1e-9  # of a regret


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
        "_action_name": np.array(problem.action_name or ""),
        "_too_rough": np.array(problem.too_rough or ""),
        "_segments": np.array(study.effects.segments),
        "_floor": np.array(problem.least_regret),
        **lineup.describe(problem.action_name),
        **lineup.describe_shifts(),
    }
    if study.analysis:
        record["wrong_model"] = np.array(1.0)
    if "belief" in lineup.normal_sd and lineup.shifts and "rollout_only" in lineup.entries:
        firm, (mean, variance) = study.firm, study.firm.prior.normal
        believed = study.as_believed()
        engine = Conjugate(mean, variance, firm.se, believed.needs)
        alone = ndtri(record["q_r"][lineup.names.index("rollout_only")])
        with np.errstate(all="ignore"):
            path = np.array(lineup.path)
            theory = check_theory(believed.problem, study.growth, engine, path, alone)
        theory["relation"] = record["relation"].item().replace("neither", "independent")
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


def about_calibration(record: Record, cells: int) -> Record:
    """The test of the record's PIT values. `cells` share one allowance for false alarms."""
    exact = record["engine"] in ("conjugate", "quadrature")
    p_value = calibration.uniformity_p_value(record["pit"], exact)
    if "effect_pit" in record:  # half of the allowance for false alarms goes to each one's own test
        each = [calibration.uniformity_p_value(values, exact) for values in record["effect_pit"].T]
        p_value = np.minimum(2 * np.minimum(p_value, len(each) * np.min(each)), 1)
    return {
        "calibration_p_value": np.array(p_value),
        "calibration_level": np.array(calibration.FALSE_ALARM_RATE / cells),
    }


def as_text(checked: list[Status]) -> Array:
    return np.array(json.dumps([asdict(status) for status in checked]))


def estimates(record: Record, count: int, sums: Array) -> Record:
    """From the sums over `count` datasets, and what the record knows of numerical errors."""
    unsampled = Unsampled(
        remainder=record.get("_remainder", 0.0),
        regret_error=record.get("_regret_error", 0.0),
        gap_error=record.get("_gap_error", 0.0),
        may_miss=bool(record.get("_may_miss", False)),
    )
    found = estimate(count, sums, record["rule"].tolist(), float(record["_floor"]), unsampled)
    # Shifts come from the datasets that tuned the rules, so no number of these changes their error.
    shifts = [name for name in ("delta_r", "delta_o") if name in record]
    if _targets(record):
        uniform = record["rule"].tolist().index("bayes_uniform")
        found |= {
            f"value_of_targeting{x}": found[f"gap_to_bayes{x}"][uniform] for x in ("", "_mcse")
        }
    return found | {f"{name}_mcse": record[f"{name}_error"] for name in shifts}


def _targets(record: Record) -> bool:
    return bool(record.get("_segments", 1) > 1)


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
    # No rule beats Bayes, so a gap that is negative within the error is nil.
    gap[(gap < 0) & (-gap < solution.error + _ROUNDING * regret)] = 0
    record |= compare(regret, gap, names, float(record["_floor"]))
    record |= dict(zip(MEASURES, solution.measures.T, strict=True))
    record |= solution.estimates or {}
    warnings = lines([*record["_warnings"], *about_settled(record)])
    return record | {"integration_error": solution.error, "_warnings": warnings}


def sample(solution: Solution, seeds: Seeds) -> Record:
    """Plain draws from the model: some solved directly as rows, and all used for calibration."""
    study = solution.study
    rng = seeds.rng(Stream.SAMPLE)
    truth = study.world.draw_truth(rng, calibration.CALIBRATION_DATASETS)
    data = study.world.draw_data(rng, truth)
    batches = [slice(start, start + _PIT_BATCH) for start in range(0, len(data), _PIT_BATCH)]
    engines = study.engines("grid")[: 2 if study.analysis else 1]  # as for listed datasets
    pits = [
        [each.pit(truth.effect[batch], rng) for each in study.fit(engines, data[batch], None)]
        for batch in batches
    ]
    first = data[:SAMPLE_ROWS]
    scores, _ = score_directly(study, solution.lineup.entries, first)
    record = rows(study.world, truth[:SAMPLE_ROWS], first, study.classical(first).value, scores)
    return record | dict(zip(["pit", "_true_pit"], np.hstack(pits), strict=False))
