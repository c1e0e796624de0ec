"""Deciding one real experiment."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from patro_sim._api.shared import (
    Overrides,
    OwnPayoff,
    OwnRules,
    caution,
    output_file,
)
from patro_sim._errors import InputError
from patro_sim._scenario import loading
from patro_sim._scenario.loading import PathLike, Source

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


def decide(
    scenario: Source,
    data: PathLike | pd.DataFrame | None = None,
    *,
    treatment: str | None = None,
    outcome: str | None = None,
    control: object = None,
    treated: object = None,
    effect: float | None = None,
    se: float | None = None,
    transform: str | None = None,
    where: Mapping[str, object] | None = None,
    decimal: str | None = None,
    out: PathLike | None = None,
    overrides: Overrides = None,
    payoff: OwnPayoff = None,
    rules: OwnRules = None,
    plugin: PathLike | None = None,
) -> xr.Dataset:
    """Each rule's decision for one real experiment, with the posterior behind it.

    Args:
        scenario: A path, a bundled name, or the scenario's tables as a dict.
        data: A CSV, TSV, xlsx or Parquet file, or a DataFrame, with a row for each unit.
        treatment: The column that holds each unit's arm.
        outcome: The column that holds its outcome.
        control: The control arm's label, where convention does not tell.
        treated: The treated arm's label, likewise.
        effect: The observed effect, in place of `data`.
        se: Its standard error.
        transform: "log" or "neg-log", applied to the outcome.
        where: Use only the rows in which these columns have these values.
        decimal: "." or ",", where the file leaves it unclear.
        out: An HTML file, or a folder for `decision.html`, to show the posterior and checks.
        overrides: Values by dotted key, such as `{"payoff.rollout_units": 5000}`.
        payoff: Your own `Payoff`, or the path of a plugin file that defines it.
    """
    study = loading.load(scenario, overrides, payoff, rules, plugin)
    cell = study.only_cell("decide")
    cell.require("prior")
    about_data = treatment, outcome, control, treated, transform, where or None, decimal
    if data is None and (effect is None or se is None):
        raise InputError("Give DATA with --treatment and --outcome, or both --effect and --se.")
    if data is None and any(option is not None for option in about_data):
        raise InputError("The options on columns, labels and --transform need DATA, not --effect.")
    if data is not None and (effect is not None or se is not None):
        raise InputError("Give either DATA, or --effect and --se, but not both.")
    if data is not None and (treatment is None or outcome is None):
        raise InputError("Name the columns of DATA with --treatment and --outcome.")
    path = None if out is None else output_file(out, (".html", ".htm"), "decision.html")
    arms = None
    if treatment is not None and outcome is not None:
        from patro_sim._pilot.arms import read_arms

        arms = read_arms(data, treatment, outcome, (control, treated), where, transform, decimal)

    from patro_sim._pilot.decision import decide_on
    from patro_sim._pilot.observation import from_arms, from_estimate

    observation = from_arms(cell, arms) if arms else from_estimate(cell, effect or 0.0, se or 0.0)
    result = decide_on(observation, study.title)
    if path:
        from patro_sim._report.decision_page import write_decision_page

        write_decision_page(path, observation, result, cell.simulation.seed)
        result.attrs["written"] = str(path)
    caution(result["warnings"].item().splitlines())
    return result
