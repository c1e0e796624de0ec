"""Every cell of a scenario, integrated; or, where its datasets cannot be listed, simulated."""

from patro_sim._checks import run
from patro_sim._datasets.sampling import Seeds
from patro_sim._errors import Failure
from patro_sim._evaluation.solution import integrate_study
from patro_sim._jobs import curves
from patro_sim._jobs.executors import Pool
from patro_sim._jobs.jobs import Job
from patro_sim._jobs.one_study import with_right_model
from patro_sim._jobs.parcels import Parcel
from patro_sim._jobs.records import (
    Record,
    about_calibration,
    as_text,
    lines,
    sample,
    solved,
)
from patro_sim._jobs.runner import Reporter, run_jobs
from patro_sim._results.dataset import Results, assemble
from patro_sim._scenario.schema import Cell, Scenario
from patro_sim._study.study import Study


def solve_scenario(
    scenario: Scenario, pool: Pool, report: Reporter, for_report: bool = False
) -> Results:
    """`for_report` adds the curves and single datasets that the report's figures show."""
    cells = dict(enumerate(scenario.cells))
    listed = {index: cell for index, cell in cells.items() if cell.summarised}
    drawn = [Job(index, cell) for index, cell in cells.items() if index not in listed]
    shown = len(cells) if for_report else 0
    parcels = [(Parcel(cell, cell.own_types), index, shown) for index, cell in listed.items()]
    integrated = pool.map(_integrate, parcels, lambda done: report(done / len(cells)))
    simulated = run_jobs(
        drawn, pool, None, lambda share: report((len(listed) + share * len(drawn)) / len(cells))
    )
    outcomes = dict(zip(listed, integrated, strict=True))
    for job, outcome in zip(drawn, simulated, strict=True):
        if not isinstance(outcome, Failure):
            outcome["integration_error"] = outcome["regret_mcse"]
        outcomes[job.index] = outcome
    return assemble(scenario, [outcomes[index] for index in cells])


def _integrate(parcel: Parcel[Cell], index: int, cells_in_report: int) -> Record:
    cell = parcel.open()
    interpolate = cell.simulation.interpolate is not False
    solution = integrate_study(Study.of(cell), interpolate=interpolate)
    record = with_right_model(cell, index, solved(solution))
    if not cells_in_report:
        return record
    seeds = Seeds(cell.simulation.seed, index)
    record |= curves.of_priors(solution.study) | sample(solution, seeds)
    if solution.table:
        record |= curves.of_rules(solution, solution.simulator(seeds))
    record |= about_calibration(record, cells_in_report)
    found = run.of_calibration(record)
    record["checks"] = as_text(found)
    return record | {"_warnings": lines([*record["_warnings"], *run.failures(found)])}
