"""One study solved from start to end, in this process and with no folder."""

import json
from dataclasses import replace

import numpy as np

from patro_sim._checks import comparison, run
from patro_sim._checks.status import Status
from patro_sim._datasets.sampling import Seeds
from patro_sim._errors import InputError
from patro_sim._evaluation.monte_carlo import DirectScorer
from patro_sim._evaluation.solution import Solution, integrate_study
from patro_sim._evaluation.tuning.drawn import wanted_datasets
from patro_sim._jobs import records
from patro_sim._jobs.preparing import prepare
from patro_sim._jobs.records import Record
from patro_sim._progress.steps import step
from patro_sim._regret.estimates import error_rate, ratio
from patro_sim._regret.scores import MEASURES
from patro_sim._regret.tally import Tally, most_details
from patro_sim._scenario.schema import Cell
from patro_sim._study.study import Study

# Datasets to draw for each one that tuning could afford, which is 6,000 at most.
_DRAWS_PER_TUNING_DATASET = 2
_FEWEST_DATASETS = 50
_MOST_FOR_COMPARISON = 20_000  # datasets, under the right model


def solve_study(
    study: Study, seeds: Seeds, datasets: int | None = None, final: bool = True
) -> Solution:
    """Every rule's regret. Datasets that must be drawn are scored and checked as in a run.

    Args:
        study: What to solve.
        seeds: For drawn datasets.
        datasets: How many to draw; by default, what their cost allows.
        final: False for a trial solution, which needs no audit and no shifts.
    """
    if not study.drawn:
        return integrate_study(study, final=final)
    scorer, record = prepare(study, seeds, final=final)
    assert isinstance(scorer, DirectScorer)
    lineup = scorer.lineup
    tuned_on = max(lineup.tuning_datasets // study.effects.segments, _FEWEST_DATASETS)
    affordable = tuned_on if lineup.tuned_on_sample else wanted_datasets(study)
    tally = scorer.chunk(0, datasets or _DRAWS_PER_TUNING_DATASET * affordable)
    record, checked = sum_up(record, tally)
    if not study.believes_truth:  # then the firm's posteriors are meant to be miscalibrated
        checked = [status for status in checked if status.check != "Calibration"]
    return Solution(
        scorer.study,
        scorer.lineup,
        measures=np.column_stack([record[name] for name in MEASURES]),
        error=record["regret_mcse"],
        estimates=records.estimates(record, tally.count, tally.sums),
        failed_checks=run.cautions(record, checked),
    )


def with_right_model(cell: Cell, index: int, record: Record) -> Record:
    """What each rule's regret would be without the cell's `[analysis]`, tuned and scored afresh."""
    if cell.analysis is None:
        return record
    simulation = cell.simulation.model_copy(update={"engine": "auto"})
    study = Study.of(replace(cell, analysis=None, simulation=simulation))
    datasets = simulation.datasets and min(simulation.datasets, _MOST_FOR_COMPARISON)
    try:
        with step("scoring the same firm with the right model", usual_seconds=5):
            right = solve_study(study, Seeds(simulation.seed, index), datasets, final=False)
    except InputError:  # it is only for comparison
        return record
    found = dict(zip(right.lineup.names, zip(right.regret, right.error, strict=True), strict=True))
    found.pop("bayes_true", None)  # which has the right model already
    regret, error = np.array([found.get(name, (np.nan, np.nan)) for name in record["rule"]]).T
    return record | {"right_model_regret": regret, "right_model_error": error}


def sum_up(record: Record, tally: Tally, cells: int = 1) -> tuple[Record, list[Status]]:
    """The estimates and checks of drawn datasets. `cells` share one allowance for false alarms."""
    record = record | records.estimates(record, tally.count, tally.sums) | _trace(record, tally)
    record |= {name: values[: most_details(name)] for name, values in tally.details.items()}
    if "realised" in tally.totals and tally.totals["realised"][0, 0] > 1:
        record |= comparison.summarise_realised(tally.totals["realised"])
        record["_residual"] = tally.totals["residual"]
    if "stray" in tally.totals:
        record["_stray"] = tally.totals["stray"] / [[1], [tally.totals["realised"][0, 0]]]
    if "best" in tally.totals:
        record["best_variant_rate"], record["best_variant_rate_mcse"] = ratio(tally.totals["best"])
    if "wrong" in tally.totals:
        record["error_rate"] = error_rate(tally)
    if "methods" in tally.totals and "_methods" in record:
        counts = zip(record["_methods"].tolist(), tally.totals["methods"].tolist(), strict=False)
        record["methods"] = np.array(json.dumps(dict(counts)))
        record["unresolved"] = tally.totals["unresolved"].sum()
    record["datasets"] = np.array(tally.count)
    record |= records.about_calibration(record, cells)
    checked = run.statuses(record)
    record["checks"] = records.as_text(checked)
    return record, checked


def _trace(record: Record, tally: Tally) -> Record:
    marks = [*tally.trace, (tally.count, tally.sums)]
    estimates = [records.estimates(record, count, sums) for count, sums in marks]
    names = "regret", "regret_mcse", "gap_to_bayes", "gap_to_bayes_mcse"
    trace = {f"trace_{name}": np.array([each[name] for each in estimates]) for name in names}
    return trace | {"trace_datasets": np.array([count for count, _ in marks], dtype=float)}
