"""Deterministic integration of every cell of a scenario."""

from collections.abc import Callable

from patro_sim._evaluation.integration.solution import solve_study
from patro_sim._evaluation.study import Study
from patro_sim._jobs.executors import Parcel, Pool, guarded
from patro_sim._jobs.records import Record, solved
from patro_sim._results.store import Tabular, assemble
from patro_sim._scenario.schema import Cell, Scenario


def _solve(parcel: Parcel[Cell]) -> Record:
    cell = parcel.open()
    return solved(solve_study(Study.of(cell), interpolate=cell.simulation.interpolate is not False))


def solve_scenario(scenario: Scenario, pool: Pool, report: Callable[[float], None]) -> Tabular:
    futures, count = [], len(scenario.cells)
    for cell in scenario.cells:
        futures.append(pool.executor.submit(guarded, _solve, Parcel(cell, cell.own_types)))
        report(sum(future.done() for future in futures) / count)
    outcomes = []
    for future in futures:
        outcomes.append(future.result())
        report(sum(future.done() for future in futures) / count)
    return assemble(scenario, outcomes)
