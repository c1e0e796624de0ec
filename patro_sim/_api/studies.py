"""Comparing the rules on simulated experiments."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, overload

from patro_sim._api.shared import (
    Overrides,
    OwnExperiment,
    OwnPayoff,
    OwnRules,
    Progress,
    caution,
    reporter,
    shows_long_waits,
)
from patro_sim._errors import InputError, brief, choices
from patro_sim._output.folders import Output
from patro_sim._scenario import loading
from patro_sim._scenario.loading import PathLike, Source

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr
    from distributed import Client

_COMPLETE = "prior", "experiment.n", "experiment.sigma"


@shows_long_waits("Simulating")
def run(
    scenario: Source,
    *,
    overrides: Overrides = None,
    out: PathLike | None = None,
    report: bool = True,
    workers: int = 1,
    scheduler: str | Client | None = None,
    overwrite: bool = False,
    experiment: OwnExperiment = None,
    analysis: OwnExperiment = None,
    payoff: OwnPayoff = None,
    rules: OwnRules = None,
    plugin: PathLike | None = None,
    model: pm.Model | None = None,
    effect: str = "effect",
    outcome: str = "outcome",
    estimate: Callable[..., tuple[float, float]] | None = None,
    progress: Progress = None,
) -> xr.Dataset:
    """Compare the rules by Monte Carlo, on datasets drawn from the scenario or from `model`.

    Args:
        scenario: A path, a bundled name, or the scenario's tables as a dict.
        overrides: Values by dotted key, such as `{"experiment.n": 30}`.
        out: A folder for `results.nc`, the report and saved progress. None writes nothing.
        report: Whether to fit three datasets by NUTS and write `report.html` to `out`.
        workers: Local processes to use.
        scheduler: A Dask scheduler's address, or a Dask client.
        overwrite: Replace what `out` holds, where the default is to resume or refuse.
        experiment: Your own `Experiment`, in place of the scenario's.
        analysis: An `Experiment` that the firm fits in its place, as under `[analysis]`.
        payoff: Your own `Payoff`, or the path of a plugin file that defines it.
        rules: More rules by name: each a `Rule`, or the keys of a `[rules.NAME]` table.
        plugin: A Python file that defines experiments, payoffs or rules for the scenario to name.
        model: Your own PyMC model, in place of the scenario's prior and experiment.
        effect: The name of the effect in `model`.
        outcome: The name of the outcome in `model`.
        estimate: Maps an outcome of `model` to an effect and its standard error, which adds
            the rules `naive` and `significance`.
        progress: Called with the share of the work that is done.

    Returns:
        An `xarray.Dataset` by `cell` and `rule`, with `regret`, `gap_to_bayes_pct` and more, each
        with a `long_name`, and its standard error under the suffix `_mcse`. A cell of a sweep
        that failed has its cause in `error`, and NaN for its figures.

    Raises:
        InputError: If an argument or the scenario is invalid, if regret is infinite, or if `out`
            is in use or holds another run.
        concurrent.futures.BrokenExecutor: If the workers or the scheduler are lost. The same
            call resumes from `out`.

    Warns:
        Caution: For each failed check or cell, and whatever else qualifies the numbers.

    Example:
        results = patro_sim.run("mostly_null", overrides={"experiment.n": 30}, out="null")
        results["gap_to_bayes_pct"].sel(rule="patro").item()
    """
    if model is not None and experiment is not None:
        raise InputError("Give either `experiment` or `model`, which states its own prior too.")
    study = loading.load(scenario, overrides, payoff, rules, plugin, experiment, analysis)
    study.require(*(_COMPLETE if model is None else ()))
    output = Output("run", [scenario, payoff, plugin], overwrite)
    folder = None if out is None else output.folder(out)

    from patro_sim._jobs import folder as store
    from patro_sim._jobs.executors import open_pool
    from patro_sim._jobs.jobs import Job
    from patro_sim._jobs.runner import run_jobs
    from patro_sim._models.user.own_prior import UserModel
    from patro_sim._report.common.words import notes
    from patro_sim._results.dataset import assemble
    from patro_sim._results.featured import featured_cell
    from patro_sim._results.store import RESULTS_FILE, write_results

    own = None if model is None else UserModel.checked(model, effect, outcome, estimate)
    jobs = [Job(index, cell, own) for index, cell in enumerate(study.cells)]
    with ExitStack() as held:
        checkpoints = None
        if folder:
            held.enter_context(store.locked(folder.path))
            checkpoints = store.Checkpoints(folder.path, jobs, overwrite)
            folder.check(RESULTS_FILE, *([store.REPORT_PAGE] if report else []))
        with open_pool(workers, scheduler) as pool:
            results = assemble(study, run_jobs(jobs, pool, checkpoints, reporter(progress)))
        if folder and checkpoints:
            results.attrs["fingerprint"] = checkpoints.fingerprint
            fits = {}
            if report:
                from patro_sim._jobs.examples import add_examples

                fits = add_examples(results, jobs[featured_cell(results)])
            store.remove_report(folder)
            write_results(folder, results, fits)
            if report:
                from patro_sim._report.run.page import write_report

                write_report(folder, results, fits)
    caution(notes(results))
    return results


@shows_long_waits("Solving")
def solve(
    scenario: Source,
    *,
    overrides: Overrides = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    workers: int = 1,
    experiment: OwnExperiment = None,
    analysis: OwnExperiment = None,
    payoff: OwnPayoff = None,
    rules: OwnRules = None,
    plugin: PathLike | None = None,
    progress: Progress = None,
) -> xr.Dataset:
    """Tune the rules and find each one's regret by integration.

    Datasets that cannot be listed, such as those of your own experiment, are drawn as in `run`.
    The result then has standard errors.

    Args:
        scenario: A path, a bundled name, or the scenario's tables as a dict.
        overrides: Values by dotted key, such as `{"experiment.n": 30}`.
        out: A folder for `results.nc`, the report, and its tables and figures. The result then
            also holds what those figures show. None writes nothing.
        overwrite: Replace what `out` holds, where the default is to refuse.
        workers: Local processes among which to share the cells of a sweep.
        experiment: Your own `Experiment`, in place of the scenario's.
        analysis: An `Experiment` that the firm fits in its place, as under `[analysis]`.
        payoff: Your own `Payoff`, or the path of a plugin file that defines it.
        rules: More rules by name: each a `Rule`, or the keys of a `[rules.NAME]` table.
        plugin: A Python file that defines experiments, payoffs or rules for the scenario to name.
        progress: Called with the share of the work that is done.

    Returns:
        An `xarray.Dataset` by `cell` and `rule`, as from `run`, with `integration_error` in
        place of the standard errors. `parameters` has each rule's constants, as JSON; `delta_r`
        and `delta_o` are a quantile rule's shifts, and `relation` says how PATRO's two interact.

    Raises:
        InputError: If an argument or the scenario is invalid, if regret is infinite, or if `out`
            is in use or holds other results.

    Warns:
        Caution: For each failed cell, and whatever else qualifies the numbers.

    Example:
        sure = {"kind": "probability", "threshold": 0.95}
        results = patro_sim.solve("fat_tails", rules={"sure": sure})
        results["regret"].sel(cell=0).to_series()
    """
    study = loading.load(scenario, overrides, payoff, rules, plugin, experiment, analysis)
    study.require(*_COMPLETE)
    output = Output("run", [scenario, payoff, plugin], overwrite)  # it writes the same files
    folder = None if out is None else output.folder(out)

    from patro_sim._jobs import folder as store
    from patro_sim._jobs.executors import open_pool
    from patro_sim._jobs.fingerprint import fingerprint
    from patro_sim._jobs.jobs import Job
    from patro_sim._jobs.solving import solve_scenario
    from patro_sim._report.common.words import notes
    from patro_sim._results.store import RESULTS_FILE, write_results

    with ExitStack() as held:
        if folder:
            held.enter_context(store.locked(folder.path))
            identity = fingerprint([Job(index, cell) for index, cell in enumerate(study.cells)])
            if not overwrite:
                store.check_for_solution(folder.path, identity)
            folder.check(RESULTS_FILE, store.REPORT_PAGE)
        with open_pool(workers) as pool:
            results = solve_scenario(study, pool, reporter(progress), for_report=bool(folder))
        if folder:
            from patro_sim._report.run.page import write_report

            results.attrs |= {"fingerprint": identity, "command": "solve"}
            store.remove_progress(folder.path)
            store.remove_report(folder)
            write_results(folder, results, {})
            write_report(folder, results, {})
    caution(notes(results))
    return results


def simulate(
    scenario: Source,
    *,
    overrides: Overrides = None,
    out: PathLike | None = None,
    experiment: OwnExperiment = None,
    payoff: OwnPayoff = None,
    rules: OwnRules = None,
    plugin: PathLike | None = None,
) -> xr.Dataset:
    """Draw unit-level datasets: `simulation.datasets` in each cell, or 100 if that is not set.

    Args:
        scenario: A path, a bundled name, or the scenario's tables as a dict.
        overrides: Values by dotted key, such as `{"simulation.datasets": 5}`.
        out: A CSV file to write them to. None writes nothing.
        experiment: Your own `Experiment`, in place of the scenario's.
        payoff: As in `run`. It plays no part in the data, but the scenario may name it.
        rules: Likewise.
        plugin: Likewise.

    Returns:
        An `xarray.Dataset` with a `row` for each unit: `dataset`, `unit`, `treatment`, `outcome`,
        `true_effect`, the other true parameters, and in a sweep `cell`.

    Raises:
        InputError: If an argument or the scenario is invalid, or there would be too many rows.

    Example:
        units = patro_sim.simulate("newsvendor", overrides={"simulation.datasets": 5})
        units.to_dataframe().groupby(["dataset", "treatment"])["outcome"].mean()
    """
    study = loading.load(scenario, overrides, payoff, rules, plugin, experiment)
    study.require(*_COMPLETE)
    output = Output("simulate", [scenario, payoff, plugin])
    file = None if out is None else output.file(out, (Path(out).suffix.lower(),), "")

    from patro_sim._jobs.synthetic import draw_units, write_csv

    units = draw_units(study)
    if file:
        write_csv(file.path, units)
    return units


def load(folder: PathLike) -> xr.Dataset:
    """Open stored results, of this version or an earlier one.

    Args:
        folder: The `out` of `run` or `solve`, or its `results.nc`.

    Returns:
        The `xarray.Dataset` that the command returned.

    Raises:
        InputError: If there are no results, or they are damaged or from a newer version.

    Example:
        patro_sim.run("newsvendor", out="news", report=False)
        patro_sim.load("news")["regret"].sel(rule="bayes").item()
    """
    from patro_sim._results.store import read_results

    return read_results(folder)[0]


def report(folder: PathLike, *, cell: int | None = None, overwrite: bool = False) -> Path:
    """Write the report from stored results. It computes no posterior, and leaves them as they are.

    Args:
        folder: The `out` of `run` or `solve`, or its `results.nc`.
        cell: The cell of a sweep to show in detail, counted from 0. By default it is the one
            where PATRO is farthest from Bayes.
        overwrite: Replace files in the folder that `run` or `report` did not write.

    Returns:
        The path of `report.html`. The folders `tables` and `figures` lie beside it.

    Raises:
        InputError: If the results cannot be opened, have no such cell, or a run is using them.

    Example:
        patro_sim.run("newsvendor", out="news", report=False)
        patro_sim.report("news")
    """
    from patro_sim._jobs.folder import locked
    from patro_sim._results.store import find_results, read_results

    path = find_results(folder)
    results, fits = read_results(path)
    output = Output("run", [path], overwrite)  # both commands write the one report
    with locked(path.parent):
        from patro_sim._report.run.page import write_report

        return write_report(output.folder(path.parent), results, fits, cell)


@overload
def scenarios() -> dict[str, str]: ...
@overload
def scenarios(name: str) -> str: ...
def scenarios(name: str | None = None) -> dict[str, str] | str:
    """List the bundled scenarios, or give one's text.

    Args:
        name: A bundled scenario.

    Returns:
        Their titles by name; or, given `name`, that scenario's TOML text.

    Raises:
        InputError: If no bundled scenario has that name.

    Example:
        print(patro_sim.scenarios("fat_tails"))
    """
    shipped = loading.bundled()
    if name is None:
        return {name: loading.read_toml(path)["title"] for name, path in shipped.items()}
    if name not in shipped:
        raise InputError(f"No bundled scenario {brief(name)}. {choices(name, shipped, 'Bundled')}")
    return shipped[name].read_text(encoding="utf-8")
