"""The worst prior that a stress test found."""

import json
from typing import Any

import xarray as xr

from patro_sim._cli.views.comparison import by_rule
from patro_sim._cli.views.documents import warnings_of
from patro_sim._cli.views.terminal import say, table, warn
from patro_sim._report.common import rules, tables
from patro_sim._report.stress import words as stress_words

_KEYS = {
    "rule": "stressed_rule",
    "gap_to_bayes": "worst_gap",
    "gap_to_bayes_pct": "worst_gap_pct",
    "gap_to_bayes_mcse": "worst_gap_mcse",
    "gap_to_bayes_pct_mcse": "worst_gap_pct_mcse",
    "exact": "exact",
    "own_gap_to_bayes": "own_gap",
    "own_gap_to_bayes_pct": "own_gap_pct",
    "own_gap_to_bayes_mcse": "own_gap_mcse",
    "lower": "lower",
    "upper": "upper",
    "among": "among",
    "starts": "start_gap",
    "contaminate": "share",
    "at": "worst_place",
}


def document(result: xr.Dataset) -> dict[str, Any]:
    return {
        **{key: result[name] for key, name in _KEYS.items() if name in result},
        "prior": json.loads(result["prior"].item()),
        "rules": by_rule(result),
        "verdict": stress_words.verdict(result),
        "warnings": warnings_of(result),
    }


def screen(result: xr.Dataset) -> None:
    say(result.attrs["title"], "", style="bold")
    table(stress_words.components(result))
    groups = rules.distinct(result)
    table(tables.by_rule(result, groups), rules.sameness(groups))
    warn(warnings_of(result))
    say(*stress_words.reasons(result), "")
    say(stress_words.verdict(result), style="bold")
