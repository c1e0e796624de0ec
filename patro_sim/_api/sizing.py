"""Sizing an experiment."""

from __future__ import annotations

from typing import TYPE_CHECKING

from patro_sim._api.shared import (
    FIGURES,
    Overrides,
    OwnPayoff,
    OwnRules,
    Progress,
    caution,
    output_file,
    reporter,
    save_figure,
)
from patro_sim._scenario import loading
from patro_sim._scenario.loading import PathLike, Source

if TYPE_CHECKING:
    import xarray as xr


def design(
    scenario: Source,
    *,
    population: int,
    unit_cost: float = 0.0,
    out: PathLike | None = None,
    overrides: Overrides = None,
    payoff: OwnPayoff = None,
    rules: OwnRules = None,
    plugin: PathLike | None = None,
    progress: Progress = None,
) -> xr.Dataset:
    """For each rule, the test size n that earns most when the rest of `population` follows it.

    `unit_cost` is paid for each unit tested. `out` is an image file, or a folder for
    `design.png`. Other arguments are as in `run`.
    """
    study = loading.load(scenario, overrides, payoff, rules, plugin)
    cell = study.only_cell("design", ignoring=("experiment.n", "payoff.rollout_units"))
    cell.require("prior", "experiment.sigma")
    path = None if out is None else output_file(out, FIGURES, "design.png")

    from patro_sim._design.sizing import size_experiment

    result = size_experiment(cell, population, unit_cost, study.title, reporter(progress))
    if path:
        from patro_sim._report.design_figures import gain_by_size

        save_figure(path, gain_by_size, result)
    caution(result["warnings"].item().splitlines())
    return result
