"""What a hedge against stray effects buys and costs under the paper's prior, as one table."""

import json
from collections.abc import Callable
from itertools import product
from typing import Any

import pandas as pd

from patro_sim._jobs.executors import Pool
from patro_sim._publish.listed_cases import PAYOFFS, SIZES
from patro_sim._publish.shared import map_whole
from patro_sim._publish.worst_cases import scenario_of
from patro_sim._scenario.loading import load
from patro_sim._stress.hedging import find_hedge
from patro_sim._stress.request import Doubts, Request

SHARE = 0.1
BOUND = 3.0  # stray effects lie within this of zero, which is three prior sd
RULES = "patro", "mean_variance"
_FIGURES = "unhedged_gap_to_bayes", "gap_to_bayes", "lower_bound", "premium", "bayes_regret"


def _hedge(payoff: str, size: int) -> dict[str, Any]:
    doubts = Doubts(Request("bayes", None, SHARE, -BOUND, BOUND))
    found = find_hedge(load(scenario_of(payoff, size)), doubts, lambda _: None)
    return {
        "payoff": payoff,
        "n": size,
        **{name: found[name].item() for name in _FIGURES},
        **{f"{rule}_gap": found["rule_gap"].sel(rule=rule).item() for rule in RULES},
        "point_masses": len(json.loads(found["belief"].item())["w"]) - 1,
        "belief": found["belief"].item(),
        "warnings": found["warnings"].item(),
    }


def hedge_cases(pool: Pool, report: Callable[[float], None]) -> pd.DataFrame:
    return pd.DataFrame(map_whole(_hedge, list(product(PAYOFFS, SIZES[:2])), pool, report))
