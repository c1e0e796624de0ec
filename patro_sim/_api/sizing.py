"""Sizing an experiment."""

from __future__ import annotations

from typing import TYPE_CHECKING

from patro_sim._api.shared import (
    FIGURES,
    Overrides,
    OwnExperiment,
    OwnPayoff,
    OwnRules,
    Progress,
    caution,
    reporter,
    save_figure,
    shows_long_waits,
)
from patro_sim._design.request import Sizing
from patro_sim._output.folders import Output
from patro_sim._scenario import loading
from patro_sim._scenario.loading import PathLike, Source

if TYPE_CHECKING:
    import xarray as xr


@shows_long_waits("Sizing")
def design(
    scenario: Source,
    *,
    population: int,
    unit_cost: float = 0.0,
    test_length: float | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    overrides: Overrides = None,
    experiment: OwnExperiment = None,
    analysis: OwnExperiment = None,
    payoff: OwnPayoff = None,
    rules: OwnRules = None,
    plugin: PathLike | None = None,
    progress: Progress = None,
) -> xr.Dataset:
    """For each rule, the test size n that earns most when the rest of `population` follows it.

    The gain is over the status quo. It counts the rollout, the effect on the treated units of the
    test at the status quo action, and the test's cost. Rules are tuned afresh at each size.

    Args:
        scenario: A path, a bundled name, or the scenario's tables as a dict. It must have one
            cell. Its `experiment.n` and `payoff.rollout_units` are ignored.
        population: The units there are, to test on or roll out to.
        unit_cost: Paid for each unit tested, in either arm.
        test_length: The test's share of the payoff's horizon. With it, tested units get the
            decision too, as stores do. Without it they are used up, as visitors are.
        out: An image file, or a folder for `design.png`. None writes nothing.
        overwrite: Replace files in the folder that this command did not write.
        overrides: Values by dotted key, such as `{"experiment.gamma": 2}`.
        experiment: Your own `Experiment`, in place of the scenario's.
        analysis: An `Experiment` that the firm fits in its place, as under `[analysis]`.
        payoff: Your own `Payoff`, or the path of a plugin file that defines it.
        rules: Further rules by name, each a `Rule` or the keys of a `[rules.NAME]` table.
        plugin: A Python file that defines payoffs or rules for the scenario to name.
        progress: Called with the share of the work that is done.

    Returns:
        By `rule`: the best `n`, `n_control` and `n_treated`, with the `expected_gain` there and
        the `error_rate` of the rollout choice. `gain_curve` is by `size` and `rule`. The scalars
        are `perfect_information_gain`, `untested_gain`, their difference
        `value_of_perfect_information`, and `warnings`. Where datasets must be drawn, there is
        `expected_gain_mcse` too.

    Raises:
        InputError: If the input is bad, or the expected gain is infinite.

    Example:
        plan = patro_sim.design("plain", population=100_000)
        print(int(plan["n"].sel(rule="bayes")))
    """
    study = loading.load(scenario, overrides, payoff, rules, plugin, experiment, analysis)
    cell = study.only_cell("design", ignoring=("experiment.n", "payoff.rollout_units"))
    cell.require("prior", "experiment.sigma")
    sizing = Sizing.of(cell, population, unit_cost, test_length)
    output = Output("design", [scenario, payoff, plugin], overwrite)
    file = None if out is None else output.file(out, FIGURES, "design.png")

    from patro_sim._design.sizing import size_experiment

    result = size_experiment(cell, sizing, study.title, reporter(progress))
    if file:
        from patro_sim._report.design_figures import gain_by_size

        save_figure(file, gain_by_size, result)
    caution(result["warnings"].item().splitlines())
    return result
