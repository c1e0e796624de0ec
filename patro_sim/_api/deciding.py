"""Deciding one real experiment."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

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
from patro_sim._design.request import Sizing
from patro_sim._errors import InputError, brief
from patro_sim._output.folders import File, Folder, Output
from patro_sim._payoffs.learned import with_keys
from patro_sim._pilot.data.arrays import as_table, units_in
from patro_sim._pilot.data.layout import Layout
from patro_sim._pilot.remarks import Remarks
from patro_sim._progress.steps import step
from patro_sim._scenario import loading
from patro_sim._scenario.loading import PathLike, Source
from patro_sim._scenario.schema import Cell
from patro_sim._spreadsheets.options import Where, conditions, names_in

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd
    import pymc as pm
    import xarray as xr
    from numpy.typing import ArrayLike

    from patro_sim._pilot.data.reading import Data

_FIT_FILE = "fit.nc"


@shows_long_waits("Deciding")
def decide(
    scenario: Source,
    data: PathLike | pd.DataFrame | None = None,
    *,
    treatment: str | None = None,
    outcome: str | None = None,
    control: object = None,
    treated: object = None,
    segment: str | Sequence[str] | None = None,
    unit: str | Sequence[str] | None = None,
    period: str | None = None,
    start: object = None,
    latest: str | None = None,
    frequency: str | None = None,
    sum: bool = False,
    covariate: str | Sequence[str] | None = None,
    stratum: str | Sequence[str] | None = None,
    n: str | None = None,
    mean: str | None = None,
    sd: str | None = None,
    successes: str | None = None,
    effect: float | str | None = None,
    se: float | None = None,
    df: float | None = None,
    observed: ArrayLike | tuple[ArrayLike, ...] | None = None,
    model: pm.Model | None = None,
    estimate: Callable[[np.ndarray], tuple[float, float]] | None = None,
    lower_is_better: bool = False,
    transform: str | None = None,
    where: Where = None,
    decimal: str | None = None,
    tune: bool = False,
    population: int | None = None,
    unit_cost: float | None = None,
    test_length: float | None = None,
    sites: PathLike | pd.DataFrame | None = None,
    site: str | None = None,
    sites_out: PathLike | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    overrides: Overrides = None,
    experiment: OwnExperiment = None,
    payoff: OwnPayoff = None,
    rules: OwnRules = None,
    plugin: PathLike | None = None,
    progress: Progress = None,
) -> xr.Dataset:
    """Each rule's decision for one real experiment, with the posterior behind it.

    Give the experiment in one of four ways: `data` with its columns, `effect` and `se`, the
    `observed` array of the scenario's experiment or your own, or a `model` that observes the data.

    Args:
        scenario: A path, a bundled name, or the scenario's tables as a dict.
        data: A CSV, TSV, xlsx or Parquet file, or a DataFrame.
        treatment: The column that holds each row's arm.
        outcome: The column that holds its outcome. With `model`, the observed variable.
        control: The control arm's label, where convention does not tell.
        treated: The treated arm's label, likewise. Several labels, or `control` alone among
            several, make those arms variants, of which at most one is rolled out.
        segment: Columns whose values, or combinations of them, are segments to decide apart.
        unit: The column of what was randomised, where a unit has several rows. With several
            columns, a unit is a combination of them.
        period: With `unit`, the column of dates, numbers or labels that says when a row is from.
        start: Its value when the test began. Each unit's earlier rows become a covariate.
        latest: For running totals, the column by which to take each arm's last row.
        frequency: The column that says how many alike units each row stands for.
        sum: Add up each unit's rows first, as for revenue per user from a file of orders.
        covariate: Columns to adjust for, measured before the test: numbers, dates or categories.
        stratum: Columns of groups within which units were randomised.
        n: For summaries in place of `outcome`, the column of each row's number of units.
        mean: With `n` and `sd`, the column of means.
        sd: With `n` and `mean`, the column of sample standard deviations.
        successes: With `n`, the column of successes; or of events, for a count outcome.
        effect: The observed effect, treated less control. With `model`, the effect's name there,
            which is "effect" by default.
        se: The observed effect's standard error.
        df: Their degrees of freedom, if `se` was estimated. The likelihood is then Student's t.
        observed: One dataset of the experiment, whose first axis is the units, in the order of
            its `treated`. It is a tuple of arrays if the experiment's model returns a tuple.
        model: Your own PyMC model, in place of the scenario's prior and experiment.
        estimate: Maps the outcome of `model` to an effect and its standard error, which adds the
            rules `naive` and `significance`.
        lower_is_better: Take the effect as control less treated.
        transform: "log" or "neg-log", applied to the outcome.
        where: Use only some rows: a value or a list of them for each column, as in
            `{"region": ["North", "East"]}`; or conditions, as in `["week>4", "store!=S07"]`.
        decimal: "." or ",", where a file leaves it unclear.
        tune: Wait for PATRO and the other tuned rules, even on a model where that takes minutes.
        population: The units that remain, which take the place of `payoff.rollout_units`. With it,
            the answer says whether a further test on some of them would pay.
        unit_cost: Paid for each unit of that test; 0 by default.
        test_length: Its share of the payoff's horizon, if tested units get the decision too.
        sites: A table with a row for each site: its name, and any keys of `[payoff]`.
        site: The column of `sites` that names them, where it is not the first.
        sites_out: A CSV file for each site's answer.
        out: An HTML file for a page to hand on; or a folder for `decision.html`, and for `fit.nc`,
            the NUTS fit that checked the posterior, which ArviZ opens.
        overwrite: Replace files in such a folder that this command did not write.
        overrides: Values by dotted key, such as `{"payoff.rollout_units": 5000}`.
        experiment: Your own `Experiment`, in place of the scenario's.
        payoff: Your own `Payoff`, or the path of a plugin file that defines it.
        rules: Further rules by name: each a `Rule`, or a table as under `[rules.NAME]`.
        plugin: A Python file that defines experiments, payoffs or rules.
        progress: Called with the share of the work that is done.

    Returns:
        By `rule`: `rollout`, and the `action` and `expected_gain` of rolling out; `parameters`
        and `recipe`. By `site`, for the Bayes rule: `site_rollout`, `site_action`,
        `site_status_quo_action` and `site_expected_gain`. Scalars: `effect`, `se`, `df`, `se_cr1`,
        `n_control`, `n_treated`, `mean_control`, `mean_treated`, the `posterior_…`,
        `gain_…`, `expected_loss_…` and `tipping_…` figures, and `warnings` and `notes` with a line
        for each. The first note says how a table was read. With `population`: `further_test_n`
        and `further_test_added_gain`. By `key`, for any learned: `learned_mean` and `learned_sd`.
        By `variant` and by `segment`: the `variant_…` and `segment_…` figures, and each rule's
        `rule_variant` and `rule_rollout`.

    Raises:
        InputError: The scenario, a table or the options are at fault; the message says where.

    Warns:
        Caution: For each of `warnings`, which say that the answer may be wrong.

    Example:
        >>> result = patro_sim.decide("newsvendor", effect=0.8, se=0.6)
        >>> bool(result["rollout"].sel(rule="bayes"))
        True
    """
    study = loading.load(scenario, overrides, payoff, rules, plugin, experiment)
    advance = reporter(progress)
    remarks = Remarks()
    if model is not None and experiment is not None:
        raise InputError("experiment: it does not combine with `model`. Give one or the other.")
    cell = study.only_cell("decide")
    cell.refuse_analysis("decide", "Real data have no true model: state yours as [experiment].")
    cell.require(*(["prior"] if model is None else []))
    layout = Layout(
        treatment=treatment,
        outcome=outcome if model is None else None,
        n=n,
        mean=mean,
        sd=sd,
        successes=successes,
        frequency=frequency,
        unit=tuple(dict.fromkeys(names_in(unit))),
        period=period,
        start=start,
        latest=latest,
        lower_is_better=bool(lower_is_better),
        sum=bool(sum),
        covariate=names_in(covariate),
        stratum=names_in(stratum),
        control=control,
        treated=_labels(treated),
        segment=tuple(dict.fromkeys(names_in(segment))),
        transform=transform,
        where=conditions(where),
        decimal=decimal if data is not None or sites is None else None,
    )
    others = {"data": data, "se": se, "df": df, "observed": observed}
    if model is not None:
        _refuse_beside("model", layout, others | {"lower_is_better": lower_is_better or None})
        if not isinstance(effect, str | None):
            raise InputError(f"effect: with `model` it is a variable's name, not {brief(effect)}.")
    elif estimate is not None:
        raise InputError("estimate: it belongs with `model`. For a number, give `effect` and `se`.")
    elif observed is not None:
        _refuse_beside("observed", layout, others | {"effect": effect})
        if cell.traits.has_shortcut:
            data, layout = as_table(cell, observed, layout.lower_is_better)
        layout.check_experiment(cell)
    elif data is None:
        _check_for_estimate(layout, effect, se, df)
    elif effect is not None or se is not None:
        raise InputError("Give either DATA, or --effect and --se, but not both.")
    elif df is not None:
        raise InputError("--df goes with --effect and --se. With DATA it is worked out.")
    else:
        layout.check(cell)
    if site is not None and sites is None:
        raise InputError("--site needs --sites, the table whose column it names.")
    sizing = None
    if population is not None:
        _check_for_further_test(cell, model, sites, has_data=data is not None)
        sizing = Sizing.of(
            replace(cell, variants=None, segments=None), population, unit_cost or 0.0, test_length
        )
        cell = _reaching(cell, sizing.population, remarks)
    elif unit_cost is not None or test_length is not None:
        flag = "--test-length" if unit_cost is None else "--unit-cost"
        raise InputError(f"{flag} is for a further test, which needs --population too.")
    output = Output("decide", [scenario, data, sites, payoff, plugin], overwrite)
    page = None if out is None else output.file(out, (".html", ".htm"), "decision.html")
    if page and page.folder:
        page.folder.check(_FIT_FILE)
    answers = None if sites_out is None else _sites_file(output, sites_out, sites)

    from patro_sim._pilot.sites.reading import read_sites, sites_csv

    by_site = None
    if sites is not None:
        by_site = read_sites(sites, site, cell.payoff, decimal, remarks, layout.segment)
    link = cell.traits.link
    events = bool(link and not link.at_most_one)
    table = None if data is None else _read(data, layout, remarks, events, observed is None)
    advance(0.3)

    from patro_sim._models.user.own_prior import UserModel
    from patro_sim._pilot.curves import DecisionCurves
    from patro_sim._pilot.decision import (
        Decision,
        as_dataset,
        on_array,
        on_data,
        on_estimate,
        on_model,
    )
    from patro_sim._pilot.several.decision import SeveralDecision, on_several
    from patro_sim._pilot.several.results import several_as_dataset
    from patro_sim._report.decision.explaining import explain

    decision: Decision | SeveralDecision
    cell = _for_these_effects(cell, table, remarks)
    if table and table.has_several_effects:
        if sizing:
            raise InputError(
                "--population does not combine with several variants or segments: a further test "
                "is sized for one effect. Name one arm with --treated, and leave out --segment."
            )
        decision = on_several(cell, table, remarks, tune)
    elif table:
        decision = on_data(cell, table, remarks, tune)
    elif model is not None:
        own = UserModel.checked(model, str(effect or "effect"), outcome, estimate)
        decision = on_model(cell, own, own.observed, remarks, tune)
    elif observed is not None:
        decision = on_array(cell, observed, units_in(observed), remarks, tune)
    else:
        given = float(effect or 0), float(se or 0), float("inf" if df is None else df)
        decision = on_estimate(cell, *given, lower_is_better, remarks)
    advance(0.6 if page else 0.9)
    if page or decision.observation.takes_own_model:  # nothing else checks that against its data
        from patro_sim._pilot.checking import check

        with step("checking the fit", usual_seconds=10):
            checks = check(decision)
        remarks.warn(*checks.warnings)
    further = {}
    if sizing and isinstance(decision, Decision):
        from patro_sim._pilot.further_test import further_test

        with step("sizing a further test", usual_seconds=10) as sizes:
            further = further_test(decision, sizing, sizes.advance)
    if isinstance(decision, SeveralDecision):
        result = several_as_dataset(decision, study.title, by_site)
    else:
        result = as_dataset(decision, study.title, by_site, further)
        # As attributes, since more variables or dimensions would change a user's `to_dataframe()`.
        result.attrs["curves"] = DecisionCurves.of(decision).to_json()
    result.attrs["verdict"] = explain(result)[0]
    if answers and by_site:
        answers.write(sites_csv(result, by_site))
        result.attrs["sites_written"] = str(answers.path)
    if page:
        from patro_sim._report.decision.page import decision_page

        tables = {"Data": data if observed is None else None, "Sites": sites}
        files = {role: _title(table) for role, table in tables.items() if table is not None}
        with step("drawing the page", usual_seconds=5):
            page.write(decision_page(decision, result, checks, files))
        result.attrs["written"] = str(page.path)
        if page.folder:
            _store_fit(page.folder, checks.fit)
    advance(1.0)
    caution(result["warnings"].item().splitlines())
    return result


def _labels(given: object) -> tuple[object, ...]:
    """One label or several. A label may be any value, such as 0."""
    if given is None:
        return ()
    return tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)


def _for_these_effects(cell: Cell, data: Data | None, remarks: Remarks) -> Cell:
    """Without a table of variants or segments that the data do not have."""
    wanted = {
        "variants": (data and len(data.variants) > 1, "several treated arms"),
        "segments": (data and data.layout.segment, "--segment"),
    }
    for table in cell.several:
        has, what = wanted[table]
        if not has:
            text = f"The scenario's [{table}] is not used, since that takes {what}."
            lost = getattr(cell, table).variance is not None
            remarks.add(text + " So its variance is no part of the prior." * lost, serious=lost)
            cell = replace(cell, **{table: None})  # type: ignore[arg-type]
    return cell


def _check_for_further_test(cell: Cell, model: object, sites: object, has_data: bool) -> None:
    if model is not None:
        raise InputError(
            "population: it does not combine with `model`, which cannot be resized for a further "
            "test. Write the model as a patro_sim.Experiment."
        )
    if sites is not None:
        raise InputError(
            "--population does not combine with --sites: a further test is sized for one decision "
            "on all the units."
        )
    from_data = cell.traits.normal_estimate and (has_data or cell.experiment.n)
    if cell.traits.missing and not from_data:
        raise InputError(
            "experiment.sigma: missing; a further test needs the sd of one unit's noise. Give it, "
            "or the data, or experiment.n to work it out from the standard error."
        )


def _reaching(cell: Cell, population: int, remarks: Remarks) -> Cell:
    if cell.payoff.rollout_units not in (None, population):
        remarks.notes.append(
            f"The rollout reaches the population of {population:,}, not the scenario's "
            f"rollout_units = {cell.payoff.rollout_units:g}."
        )
    return replace(cell, payoff=with_keys(cell.payoff, {"rollout_units": float(population)}))


def _store_fit(folder: Folder, fit: xr.DataTree | None) -> None:
    from patro_sim._results.store import fit_file

    folder.remove(_FIT_FILE)  # an earlier one would pass for this decision's
    if fit is not None:
        folder.write({_FIT_FILE: fit_file(fit)})


def _read(source: Any, layout: Layout, remarks: Remarks, events: bool, is_users: bool) -> Data:
    from patro_sim._pilot.data.reading import interpret, read_pilot
    from patro_sim._pilot.data.units import InBothArms

    table = read_pilot(source, layout)
    remarks.warnings += table.notes
    columns = [*table.columns, *table.others]
    try:
        data = interpret(columns, layout, remarks, events)
    except InBothArms as error:
        from patro_sim._pilot.cautions.signs import advice_on

        raise InputError(advice_on(error, columns, layout, events)) from None
    remarks.notes[:0] = [data.account(table.rows)] * is_users
    return data


def _title(table: object) -> str:
    """A file's name without its folder, since the page is to be handed on."""
    return Path(table).name if isinstance(table, str | os.PathLike) else "a DataFrame"


def _refuse_beside(source: str, layout: Layout, others: dict[str, Any]) -> None:
    given = [name for name, value in others.items() if value is not None and name != source]
    if given := given + [flag.removeprefix("--") for flag in layout.given]:
        raise InputError(f"{given[0]}: it does not combine with `{source}`, which holds the data.")


def _check_for_estimate(layout: Layout, effect: object, se: object, df: object) -> None:
    if effect is None or se is None:
        raise InputError("Give DATA with --treatment and --outcome, or both --effect and --se.")
    if layout.given:
        raise InputError(f"{layout.given[0]} needs DATA, and does not combine with --effect.")
    for name, value in ("effect", effect), ("se", se), ("df", df):
        if value is not None and (isinstance(value, str) or not hasattr(value, "__float__")):
            raise InputError(f"{name}: must be a number, not {brief(value)}.")


def _sites_file(output: Output, out: PathLike, sites: object) -> File:
    if sites is None:
        raise InputError("--sites-out needs --sites, the table of sites.")
    if Path(out).suffix.lower() not in ("", ".csv"):
        raise InputError(f"--sites-out writes a CSV file, so name one, not {brief(str(out))}.")
    return output.file(out, (".csv",), "site_decisions.csv")
