"""Every cell of a scenario, integrated; or, where its datasets cannot be listed, simulated."""

from patro_sim._errors import Failure
from patro_sim._evaluation.integration.solution import solve_study
from patro_sim._evaluation.study import Study
from patro_sim._jobs.executors import Pool, guarded
from patro_sim._jobs.jobs import Job
from patro_sim._jobs.parcels import Parcel
from patro_sim._jobs.records import Record, solved
from patro_sim._jobs.runner import Reporter, run_jobs
from patro_sim._results.dataset import Results, assemble
from patro_sim._scenario.schema import Cell, Scenario


def solve_scenario(scenario: Scenario, pool: Pool, report: Reporter) -> Results:
    cells = dict(enumerate(scenario.cells))
    listed = {index: cell for index, cell in cells.items() if cell.traits.summarised}
    drawn = [Job(index, cell) for index, cell in cells.items() if index not in listed]
    integrated = _integrate_all(list(listed.values()), pool, lambda done: report(done / len(cells)))
    simulated = run_jobs(
        drawn, pool, None, lambda share: report((len(listed) + share * len(drawn)) / len(cells))
    )
    outcomes = dict(zip(listed, integrated, strict=True))
    for job, outcome in zip(drawn, simulated, strict=True):
        if not isinstance(outcome, Failure):
            outcome["integration_error"] = outcome["regret_mcse"]
        outcomes[job.index] = outcome
    return assemble(scenario, [outcomes[index] for index in cells])


def _integrate_all(cells: list[Cell], pool: Pool, report: Reporter) -> list[Record | Failure]:
    """`report` is told how many are done."""
    futures = []
    for cell in cells:
        futures.append(pool.executor.submit(guarded, _integrate, Parcel(cell, cell.own_types)))
        report(sum(future.done() for future in futures))
    outcomes = []
    for future in futures:
        outcomes.append(future.result())
        report(sum(future.done() for future in futures))
    return outcomes


def _integrate(parcel: Parcel[Cell]) -> Record:
    cell = parcel.open()
    return solved(solve_study(Study.of(cell), interpolate=cell.simulation.interpolate is not False))
