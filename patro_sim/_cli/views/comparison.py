"""A comparison of rules."""

import json
from dataclasses import asdict
from typing import Any

import xarray as xr

from patro_sim._checks.status import OF_NUTS
from patro_sim._cli.views.documents import by, warnings_of, without_absent_quantiles
from patro_sim._cli.views.terminal import say, table, warn
from patro_sim._report.common import rules, shifts, sizes, statuses, tables, words
from patro_sim._report.run import theory_words
from patro_sim._results.dataset import is_drawn
from patro_sim._results.featured import featured_cell
from patro_sim._results.variables import VARIABLES

_MOST_CELLS_IN_FULL, _MOST_CELLS_WITH_SHIFTS = 6, 24


def document(results: xr.Dataset) -> dict[str, Any]:
    found = {
        "title": results.attrs["title"],
        "verdict": words.verdict(results),
        "notes": words.remarks(results),
        "cells": [_cell(results, k) for k in range(results.sizes["cell"])],
    }
    if slopes := sizes.document(results):
        found["slopes"] = slopes
    if "datasets" in results:
        checks = asdict(statuses.of_run(results))
        found["checks"] = {name: checks[name] for name in ("state", "detail")}
    return found


def by_rule(cell: xr.Dataset) -> dict[str, Any]:
    names = [name for name, (dims, _) in VARIABLES.items() if dims == ("rule",) and name in cell]
    figures, used = by(cell, names), rules.parameters(cell)
    return {
        rule: without_absent_quantiles(figures[rule])
        | {"parameters": used[rule], "infinite": bool(figures[rule]["infinite"] == 1)}
        for rule in rules.listed(cell)
    }


def _cell(results: xr.Dataset, index: int) -> dict[str, Any]:
    cell = results.isel(cell=index)
    error = cell["error"].item()
    entry = {
        "settings": json.loads(cell["settings"].item()),
        "engine": cell["engine"].item() or None,
        **({"datasets": cell["datasets"]} if is_drawn(cell) else {}),
        "warnings": [f"Failed: {error}"] if error else warnings_of(cell),
        "rules": by_rule(cell),
    }
    if error:
        entry["error"] = error
    if "value_of_targeting" in cell:
        entry |= {name: cell[name] for name in ("value_of_targeting", "value_of_targeting_mcse")}
    if shifts.known(cell):
        entry |= {"relation": cell["relation"].item(), "notes": shifts.lines(cell)}
    if is_drawn(cell):
        entry["diagnostics"] = statuses.document(results, index)
    if fits := statuses.fit_counts(cell):
        entry["fits"] = fits
    if "methods" in cell and cell["methods"].item():
        entry["methods"] = json.loads(cell["methods"].item())
    if theory := theory_words.document(cell):
        entry["theory"] = theory
    return entry


def screen(results: xr.Dataset, theory: bool, chosen: int | None = None) -> None:
    """`theory` adds the parts of regret and the paper's theory, for one cell: any `chosen`."""
    say(results.attrs["title"], "", style="bold")
    count, featured = results.sizes["cell"], featured_cell(results) if chosen is None else chosen
    for k in range(count) if count <= _MOST_CELLS_IN_FULL else [featured]:
        if not results["error"].values[k]:
            _show_cell(results.isel(cell=k), theory and k == featured)
    if count > 1:
        table(tables.by_cell(results))
    if theory and 1 < count <= _MOST_CELLS_WITH_SHIFTS:
        if shifts.known(results):
            table(shifts.by_cell(results))
        if sizes.over_sizes(results):
            say("Slopes against n, on log scales:")
            table(sizes.slopes(results))
    say(*words.remarks(results))
    if "datasets" in results:
        checks = statuses.of_run(results)
        say(f"{checks.detail}.", style="yellow" if checks.state == "fail" else None)
    warn(words.notes(results))
    cell = results.isel(cell=featured)
    if count > 1:
        say(f"For {words.settings(cell)}:")
    say(*(f"{rule}: {text}" for rule, text in rules.recipes(cell).items()))
    say(*shifts.lines(cell), "")
    say(words.verdict(results), style="bold")


def _show_cell(cell: xr.Dataset, in_detail: bool) -> None:
    how = "integrated"
    if is_drawn(cell):
        how = f"{int(cell['datasets']):,} datasets; ± is a 95% interval"
    say("; ".join(filter(None, [words.settings(cell), f"{cell['engine'].item()} engine", how])))
    groups = rules.distinct(cell)
    table(tables.by_rule(cell, groups), rules.sameness(groups, rules.parameter_texts(cell)))
    if rules.compares_models(cell):
        table(tables.wrong_model(cell, rules.listed(cell)))
    say(*(several := words.about_several(cell)), *[""] * bool(several))
    if is_drawn(cell):
        for status in statuses.of_cell(cell):
            if status.state == "pass" and status.check in OF_NUTS:  # else it is a warning
                say(f"{status.check}: {status.detail}.")
    if in_detail:
        table(tables.parts(cell, groups))
        say(*(lines := theory_words.lines(cell)), *[""] * bool(lines))
