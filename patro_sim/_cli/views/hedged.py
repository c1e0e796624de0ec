"""The belief that a hedge found."""

import json
from typing import Any

import xarray as xr

from patro_sim._cli.views.documents import warnings_of
from patro_sim._cli.views.terminal import say, table, warn
from patro_sim._report.common import rules
from patro_sim._report.hedge import words

_FIGURES = "gap_to_bayes", "lower_bound", "unhedged_gap_to_bayes", "premium"


def document(result: xr.Dataset) -> dict[str, Any]:
    ends = ("", "_mcse") if "rule_gap_mcse" in result else ("",)
    by_rule = {
        name: {"parameters": parameters}
        | {f"gap_to_bayes{end}": result[f"rule_gap{end}"].sel(rule=name) for end in ends}
        for name, parameters in rules.parameters(result).items()
    }
    return {
        "belief": json.loads(result["belief"].item()),
        **{name + end: result[name + end] for name in _FIGURES for end in ends},
        "rules": by_rule,
        "warnings": warnings_of(result),
    }


def screen(result: xr.Dataset) -> None:
    say(result.attrs["title"], "", style="bold")
    table(words.belief(result))
    table(words.by_rule(result))
    warn(warnings_of(result))
    say(*words.reasons(result), "")
    say(words.verdict(result), style="bold")
