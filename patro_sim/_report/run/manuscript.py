"""The report's tables as LaTeX, each with a caption that says what its numbers are."""

import json

import xarray as xr

from patro_sim._report.common import latex, rules
from patro_sim._report.common.tables import TextTable
from patro_sim._results.dataset import is_drawn, label

_REGRET = (
    "Regret is the expected payoff lost against knowing the true effect, in total over the rollout "
    "units."
)
_PERCENTAGES = (
    "The percentages are the excess over the regret of {bayes}, and the share of the regret of PTO "
    "(predict, then optimise) that is saved."
)
_SHIFTS = (
    r"With posterior mean $m$, comparing $m + \delta_r$ with the break-even effect rolls out as "
    r"often as the rule does, so a negative $\delta_r$ is cautious. $\delta_o$ is the mean of the "
    r"plugged-in effect less $m$, where the rule rolls out."
)
_OF_A_CELL = {
    "rules": f"Each rule's regret. {_REGRET} {_PERCENTAGES}",
    "parts": "Each rule's regret in its parts: rolling out where knowing the effect would not, "
    "holding back where it would roll out, and any loss from the action. The last column is the "
    "probability of rolling out.",
    "wrong_model": "Each rule's regret where the firm fits the wrong model, and where it fits the "
    f"right one. Rules are tuned under the model that the firm fits. {_REGRET}",
    "checks": "Each rule's regret by every method that found it, with the errors, and its excess "
    f"over that of {{bayes}}. {_REGRET}",
    "shifts": "The posterior quantiles $q$ that each rule plugs in, and the shifts that they "
    f"amount to, in the units of the effect. {_SHIFTS}",
}
_OF_A_SWEEP = {
    "cells": f"The regret of {{followed}} in each setting. {_REGRET} {_PERCENTAGES}",
    "gaps": f"Each rule's regret above that of {{bayes}}, in percent of it. {_REGRET}",
    "cell_shifts": f"PATRO's shifts in each setting, in the units of the effect. {_SHIFTS} The two "
    r"are substitutes where $|\delta_r|$ is smaller than when tuned alone, and complements where "
    "it is larger.",
    "slopes": r"Least-squares slopes against $n$, on log scales, of PATRO's shifts and of the "
    "share of PTO's regret that it saves. A slope of $-1$ is shrinking as $1/n$. Values that "
    "cannot be told from zero are left out of a fit.",
}


def files(results: xr.Dataset, cell: xr.Dataset, tables: dict[str, TextTable]) -> dict[str, str]:
    """By path in the folder. `cell` is the one that the tables of one cell are about."""
    title = results.attrs["title"]
    names = {
        "bayes": "the Bayes rule" + rules.knowledge(cell),
        "followed": latex.escaped(rules.spoken(rules.followed(results))),
    }
    found = {}
    for name, table in tables.items():
        of_one = name in _OF_A_CELL
        about = (_OF_A_CELL | _OF_A_SWEEP)[name].format(**names)
        where = latex.escaped(title.rstrip(".")) + (_settings(cell) if of_one else "")
        caption = f"{about} Scenario: {where}. {_method(cell if of_one else results, table)}"
        found[f"tables/{name}.tex"] = latex.typeset(table, caption, latex.label_of(title, name))
    return found


def _settings(cell: xr.Dataset) -> str:
    settings = json.loads(cell["settings"].item()).items()
    return "".join(f", {latex.name(k)} = {latex.setting(k, label(v))}" for k, v in settings)


def _method(results: xr.Dataset, table: TextTable) -> str:
    has_errors = any("±" in text for row in table.rows for text in row)
    if not is_drawn(results):
        errors = r" Each $\pm$ is twice an estimated numerical error." * has_errors
        return "Figures are by numerical integration." + errors
    interval = r" Each $\pm$ is a 95\% interval." * has_errors
    counts = sorted(set(results["datasets"].values.ravel().tolist()) - {0})
    count = f"{counts[0]:,}" if len(counts) == 1 else f"{counts[0]:,} to {counts[-1]:,}"
    return f"Regrets are estimated from {count} simulated datasets." + interval
