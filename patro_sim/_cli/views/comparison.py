"""A comparison of rules."""

import json
from typing import Any

import numpy as np
import xarray as xr

from patro_sim._cli.views.documents import by, warnings_of, without_absent_quantiles
from patro_sim._cli.views.terminal import say, table, warn
from patro_sim._report import statuses, tables, words
from patro_sim._results.variables import VARIABLES

_MOST_CELLS_IN_FULL = 6


def document(results: xr.Dataset) -> dict[str, Any]:
    names = [name for name, (dims, _) in VARIABLES.items() if dims == ("rule",) and name in results]
    cells = []
    for k in range(results.sizes["cell"]):
        cell = results.isel(cell=k)
        error = cell["error"].item()
        applies = [
            *words.scored_rules(cell),
            *str(cell.get("infinite_rules", np.array("")).item()).split(),
        ]
        rules = by(cell, "rule", names)
        entry = {
            "settings": json.loads(cell["settings"].item()),
            "engine": cell["engine"].item() or None,
            **({"datasets": cell["datasets"]} if "datasets" in cell else {}),
            "warnings": [f"Failed: {error}"] if error else warnings_of(cell),
            "rules": {rule: without_absent_quantiles(rules[rule]) for rule in applies},
        }
        if error:
            entry["error"] = error
        elif "datasets" in cell:
            entry["diagnostics"] = statuses.of_cell(results, k)
        if fits := statuses.fit_counts(cell):
            entry["fits"] = fits
        if "theory" in cell and cell["theory"].item():
            entry["theory"] = json.loads(cell["theory"].item())
        cells.append(entry)
    return {"title": results.attrs["title"], "verdict": words.verdict(results), "cells": cells}


def screen(results: xr.Dataset, theory: bool) -> None:
    say(results.attrs["title"], "", style="bold")
    count, featured = results.sizes["cell"], words.featured_cell(results)
    for k in range(count) if count <= _MOST_CELLS_IN_FULL else [featured]:
        cell = results.isel(cell=k)
        if cell["error"].item():
            continue
        how = (
            f"{int(cell['datasets']):,} datasets; ± is a 95% interval"
            if "datasets" in cell
            else "integrated"
        )
        say("; ".join(filter(None, [words.settings(cell), f"{cell['engine'].item()} engine", how])))
        table(tables.by_rule(cell))
        if fits := statuses.fit_counts(cell):
            say("NUTS fits: " + ", ".join(f"{number} {name}" for name, number in fits.items()), "")
        if theory and k == featured:
            table(tables.parts(cell))
            say(*(lines := words.theory(cell)), *[""] * bool(lines))
    if count > 1:
        table(tables.by_cell(results))
    if "datasets" in results:
        _diagnostics(statuses.of_cell(results, featured))
    warn(words.notes(results))
    if count == 1:
        say(words.advice(results.isel(cell=0)))
    say(words.verdict(results), style="bold")


def _diagnostics(found: list[dict[str, Any]]) -> None:
    """Each check once, in its worst state over the datasets."""
    order = ["pass", "note", "fail"]
    ranked = sorted(found, key=lambda status: order.index(status["state"]))
    worst = {status["check"]: status["state"] for status in ranked}
    for state in order:
        if checks := [check for check in worst if worst[check] == state]:
            say(f"Diagnostics, {state}: {', '.join(checks)}.")
