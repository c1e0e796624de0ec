"""Results as text for the terminal. Users' text is never read as markup."""

import json
from collections.abc import Iterable
from typing import Any

import xarray as xr
from rich import box
from rich.console import Console
from rich.table import Table

from patro_sim._report import decision_words, digits, statuses, tables, words
from patro_sim._report.tables import TextTable

_MOST_CELLS_IN_FULL = 6


def _console() -> Console:
    return Console(markup=False, highlight=False, emoji=False)


def _say(*lines: str, style: str | None = None) -> None:
    console = _console()
    for line in lines:
        console.print(line, style=style, soft_wrap=True)


def _table(data: TextTable) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for k, title in enumerate(data.header):
        text = k < data.labels
        table.add_column(title, justify="left" if text else "right", max_width=44, overflow="fold")
    for row in data.rows:
        table.add_row(*row, style="bold" if row[0] == "patro" else None)
    console = _console()
    console.width = max(console.width, 200)  # a number is never cut to fit
    console.print(table)
    console.print()


def _warn(texts: Iterable[str]) -> None:
    _say(*(f"Warning: {text}" for text in texts), style="yellow")


def comparison(results: xr.Dataset, theory: bool) -> None:
    _say(results.attrs["title"], "", style="bold")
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
        _say(
            "; ".join(filter(None, [words.settings(cell), f"{cell['engine'].item()} engine", how]))
        )
        _table(tables.by_rule(cell))
        if fits := statuses.fit_counts(cell):
            _say("NUTS fits: " + ", ".join(f"{number} {name}" for name, number in fits.items()), "")
        if theory and k == featured:
            _table(tables.parts(cell))
            _say(*(lines := words.theory(cell)), *[""] * bool(lines))
    if count > 1:
        _table(tables.by_cell(results))
    if "datasets" in results:
        _diagnostics(statuses.of_cell(results, featured))
    _warn(words.notes(results))
    if count == 1:
        _say(words.advice(results.isel(cell=0)))
    _say(words.verdict(results), style="bold")


def _diagnostics(found: list[dict[str, Any]]) -> None:
    """Each check once, in its worst state over the datasets."""
    order = ["pass", "note", "fail"]
    ranked = sorted(found, key=lambda status: order.index(status["state"]))
    worst = {status["check"]: status["state"] for status in ranked}
    for state in order:
        if checks := [check for check in worst if worst[check] == state]:
            _say(f"Diagnostics, {state}: {', '.join(checks)}.")


def decision(result: xr.Dataset) -> None:
    verdict, *reasons = decision_words.explain(result)
    _say(verdict, style="bold")
    _say(*reasons, "")
    _table(tables.decisions(result))
    _warn(result["warnings"].item().splitlines())


def fitted_priors(result: xr.Dataset) -> None:
    rows = [
        [str(f), f"{fit['log_likelihood']:.3f}", f"{fit['parameters']:d}", f"{fit['bic']:.2f}"]
        for f, fit in result[["log_likelihood", "parameters", "bic"]]
        .to_dataframe()
        .to_dict("index")
        .items()
    ]
    _say(f"{int(result['rows']):,} experiments; a lower BIC is better.")
    _table(TextTable(["Prior", "Log likelihood", "Parameters", "BIC"], rows))
    _warn(result["warnings"].item().splitlines())
    best = json.loads(result["prior"].values[0])
    _say("", "[prior]", *(f"{key} = {_toml(value)}" for key, value in best.items()))


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    return json.dumps(float(f"{value:.6g}") if isinstance(value, float) else value)


def plan(result: xr.Dataset) -> None:
    rows = []
    for rule in result["rule"].values:
        one = result.sel(rule=rule)
        sizes = [f"{int(one[name]):,}" for name in ("n", "n_control", "n_treated")]
        rows.append(
            [
                str(rule),
                *sizes,
                digits.number(one["expected_gain"], 6),
                digits.percent(one["error_rate"]),
            ]
        )
    _table(
        TextTable(
            ["Rule", "Best n", "Control", "Treated", "Expected gain", "Wrong rollout choice"], rows
        )
    )
    _warn(result["warnings"].item().splitlines())
    _say(
        "Knowing the effect would gain "
        f"{digits.number(result['perfect_information_gain'])} and the "
        f"prior alone {digits.number(result['untested_gain'])}, so perfect information is worth "
        f"{digits.number(result['value_of_perfect_information'])}."
    )
    _say(
        f"With the Bayes rule, test {rows[0][1]} of the "
        f"{int(result['population']):,} units, for an "
        f"expected gain of {digits.number(result['expected_gain'][0])} over the status quo.",
        style="bold",
    )
