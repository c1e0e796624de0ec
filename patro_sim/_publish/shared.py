"""Steps that both reports take."""

from collections.abc import Callable, Sequence
from typing import Any

import xarray as xr
from jinja2 import Environment, PackageLoader, StrictUndefined

from patro_sim._errors import Failure
from patro_sim._jobs.executors import Pool, open_pool
from patro_sim._jobs.jobs import Job
from patro_sim._jobs.runner import run_jobs
from patro_sim._jobs.solving import solve_scenario
from patro_sim._report.common import digits
from patro_sim._results.dataset import assemble
from patro_sim._scenario.loading import load
from patro_sim._scenario.schema import Scenario

MATERIAL_PCT = 1.0  # a smaller difference in regret is not counted as one


def _require_whole(results: xr.Dataset) -> xr.Dataset:
    """A report with a cell missing would mislead, so any failure stops it."""
    for settings, error in zip(results["settings"].values, results["error"].values, strict=True):
        if error:
            raise RuntimeError(f"The case {settings} failed: {error}")
    return results


def solve_whole(scenario: Scenario, pool: Pool | None = None) -> xr.Dataset:
    with open_pool() as here:
        return _require_whole(solve_scenario(scenario, pool or here, lambda _: None))


def gaps_of(document: dict[str, Any], rules: Sequence[str]) -> dict[str, Any]:
    """A row for one scenario: each rule's gap in percent, the errors, and any warnings."""
    cell = solve_whole(load(document)).isel(cell=0).sel(rule=list(rules))
    drawn = "gap_to_bayes_pct_mcse" in cell
    row: dict[str, Any] = {}
    for rule in rules:
        one = cell.sel(rule=rule)
        row[f"{rule}_gap_pct"] = one["gap_to_bayes_pct"].item()
        row[f"{rule}_gap_pct_mcse"] = one["gap_to_bayes_pct_mcse"].item() if drawn else 0.0
    error = 0.0 if drawn else (cell["integration_error"] / cell["regret"]).max().item()
    return row | {"error_pct": 100 * error, "warnings": cell["warnings"].item()}


def run_whole(scenario: Scenario) -> xr.Dataset:
    jobs = [Job(index, cell) for index, cell in enumerate(scenario.cells)]
    with open_pool() as pool:
        return _require_whole(assemble(scenario, run_jobs(jobs, pool, None, lambda _: None)))


def map_whole(
    task: Callable[..., Any],
    cases: Sequence[tuple[Any, ...]],
    pool: Pool,
    report: Callable[[float], None],
) -> list[Any]:
    """The task's result for each case."""
    results = pool.map(task, cases, lambda done: report(done / len(cases)))
    for case, result in zip(cases, results, strict=True):
        if isinstance(result, Failure):
            raise RuntimeError(f"The case {case} failed: {result.cause}")
    return results


def percent(value: float) -> str:
    return (
        f"under {digits.NO_GAP_PCT}%" if digits.negligible(value) else f"{digits.number(value, 2)}%"
    )


def fill_markdown(template: str, **content: Any) -> str:
    environment = Environment(
        loader=PackageLoader("patro_sim._publish"),
        undefined=StrictUndefined,
        keep_trailing_newline=True,
        trim_blocks=True,
    )
    environment.filters["g"] = digits.number
    environment.filters["pct"] = percent
    return environment.get_template(template).render(**content)
