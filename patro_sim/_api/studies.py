"""Comparing the rules on simulated experiments."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any, overload

from patro_sim._api.shared import (
    Overrides,
    OwnPayoff,
    OwnRules,
    Progress,
    caution,
    output_file,
    reporter,
)
from patro_sim._errors import InputError, brief, choices
from patro_sim._files import writable_folder
from patro_sim._scenario import loading
from patro_sim._scenario.loading import PathLike, Source

if TYPE_CHECKING:
    import xarray as xr

_COMPLETE = "prior", "experiment.n", "experiment.sigma"


def run(
    scenario: Source,
    *,
    overrides: Overrides = None,
    out: PathLike | None = None,
    report: bool = True,
    workers: int = 1,
    scheduler: Any = None,
    overwrite: bool = False,
    payoff: OwnPayoff = None,
    rules: OwnRules = None,
    plugin: PathLike | None = None,
    model: Any = None,
    effect: str = "effect",
    outcome: str = "outcome",
    estimate: Callable[[Any], tuple[float, float]] | None = None,
    progress: Progress = None,
) -> xr.Dataset:
    """Compare the rules by Monte Carlo. The result is indexed by `cell` and `rule`.

    Args:
        scenario: A path, a bundled name, or the scenario's tables as a dict.
        overrides: Values by dotted key, such as `{"experiment.n": 30}`.
        out: A folder for `results.nc`, the report and saved progress. None writes nothing.
        report: Whether to run the NUTS diagnostics and write `report.html` to `out`.
        workers: Local processes to use.
        scheduler: A Dask scheduler's address, or a Dask client.
        overwrite: Replace what `out` holds, where the default is to resume or refuse.
        payoff: Your own `Payoff`, or the path of a plugin file that defines it.
        model: Your own PyMC model, in place of the scenario's prior and experiment.
        effect: The name of the effect in `model`.
        outcome: The name of the outcome in `model`.
        estimate: Maps an outcome of `model` to an effect and its standard error, which adds
            the rules `naive` and `significance`.
        progress: Called with the share of the work that is done.
    """
    study = loading.load(scenario, overrides, payoff, rules, plugin)
    study.require(*(_COMPLETE if model is None else ()))
    folder = None if out is None else writable_folder(out)

    from patro_sim._experiments.user import UserModel
    from patro_sim._jobs import folder as store
    from patro_sim._jobs.executors import open_pool
    from patro_sim._jobs.jobs import Job
    from patro_sim._jobs.runner import run_jobs
    from patro_sim._report.words import featured_cell, notes
    from patro_sim._results.store import RESULTS_FILE, assemble, write_results

    own = None if model is None else UserModel.checked(model, effect, outcome, estimate)
    jobs = [Job(index, cell, own) for index, cell in enumerate(study.cells)]
    with ExitStack() as held:
        checkpoints = None
        if folder:
            held.enter_context(store.locked(folder))
            checkpoints = store.Checkpoints(folder, jobs, overwrite)
        with open_pool(workers, scheduler) as pool:
            results = assemble(study, run_jobs(jobs, pool, checkpoints, reporter(progress)))
        if folder and checkpoints:
            results.attrs["fingerprint"] = checkpoints.fingerprint
            write_results(folder / RESULTS_FILE, results, {})
            store.remove_report(folder)
            if report:
                from patro_sim._jobs.examples import add_examples
                from patro_sim._report.run_report import write_report

                fits = add_examples(results, jobs[featured_cell(results)])
                write_results(folder / RESULTS_FILE, results, fits)
                write_report(folder, results, fits)
    caution(notes(results))
    return results


def solve(
    scenario: Source,
    *,
    overrides: Overrides = None,
    workers: int = 1,
    payoff: OwnPayoff = None,
    rules: OwnRules = None,
    plugin: PathLike | None = None,
    progress: Progress = None,
) -> xr.Dataset:
    """The quantiles and every rule's regret, by integration. Arguments are as in `run`."""
    study = loading.load(scenario, overrides, payoff, rules, plugin)
    study.require(*_COMPLETE)

    from patro_sim._jobs.executors import open_pool
    from patro_sim._jobs.solving import solve_scenario
    from patro_sim._report.words import notes

    with open_pool(workers) as pool:
        results = solve_scenario(study, pool, reporter(progress))
    caution(notes(results))
    return results


def simulate(
    scenario: Source,
    *,
    overrides: Overrides = None,
    out: PathLike | None = None,
    payoff: OwnPayoff = None,
    rules: OwnRules = None,
    plugin: PathLike | None = None,
) -> xr.Dataset:
    """Unit-level datasets, a row for each unit. `out` names a CSV file to write them to.

    There are `simulation.datasets` of them in each cell, or 100 if that is not set.
    """
    study = loading.load(scenario, overrides, payoff, rules, plugin)
    study.require(*_COMPLETE)
    path = None if out is None else output_file(out, (Path(out).suffix.lower(),), "")

    from patro_sim._jobs.synthetic import draw_units, write_csv

    units = draw_units(study)
    if path:
        write_csv(path, units)
    return units


def load(folder: PathLike) -> xr.Dataset:
    """Stored results as `run` returned them, from their folder or from `results.nc` itself."""
    from patro_sim._results.store import read_results

    return read_results(folder)[0]


def report(folder: PathLike) -> Path:
    """Write the report again from stored results, and return its path."""
    from patro_sim._jobs.folder import locked
    from patro_sim._results.store import find_results, read_results

    path = find_results(folder)
    results, fits = read_results(path)
    with locked(path.parent):
        from patro_sim._report.run_report import write_report

        return write_report(path.parent, results, fits)


@overload
def scenarios() -> dict[str, str]: ...
@overload
def scenarios(name: str) -> str: ...
def scenarios(name: str | None = None) -> dict[str, str] | str:
    """The bundled scenarios' titles by name; or, given a name, that scenario's text."""
    shipped = loading.bundled()
    if name is None:
        return {name: loading.read_toml(path)["title"] for name, path in shipped.items()}
    if name not in shipped:
        raise InputError(f"No bundled scenario {brief(name)}. {choices(name, shipped, 'Bundled')}")
    return shipped[name].read_text(encoding="utf-8")
