"""Payoffs with a key that the experiment learns, solved into one table."""

from collections.abc import Callable
from itertools import product
from typing import Any

import pandas as pd

from patro_sim._jobs.executors import Pool
from patro_sim._publish.listed_cases import NORMAL, PAYOFFS
from patro_sim._publish.shared import MATERIAL_PCT, gaps_of, map_whole, percent
from patro_sim._report.common.tables import TextTable

RULES = "patro", "mean_variance", "pto"
SIZES = 6, 12, 40
NOISE = {"dist": "LogNormal", "mu": 0.0, "sigma": 0.5, "upper": 3.0}
_PAYOFFS = "newsvendor", "service", "log-linear"
_KEYS: dict[str, Any] = {
    "known": 1.0,
    "learned": {"from": "sigma"},
    "moved": {"from": "sigma", "status_quo": 1.0},
}


def _score(payoff: str, size: int, key: str) -> dict[str, Any]:
    document = {
        "experiment": {"n": size, "sigma": NOISE},
        "prior": NORMAL,
        "payoff": PAYOFFS[payoff] | {"sigma": _KEYS[key]},
    }
    return {"payoff": payoff, "n": size, "key": key, **gaps_of(document, RULES)}


def score_cases(pool: Pool, report: Callable[[float], None]) -> pd.DataFrame:
    return pd.DataFrame(map_whole(_score, list(product(_PAYOFFS, SIZES, _KEYS)), pool, report))


def describe(cases: pd.DataFrame) -> dict[str, Any]:
    columns = [("patro", key) for key in _KEYS] + [(rule, "moved") for rule in RULES[1:]]
    rows = []
    for (payoff, size), part in cases.groupby(["payoff", "n"], sort=False):
        gaps = part.set_index("key")
        figures = [percent(gaps[f"{rule}_gap_pct"][key]) for rule, key in columns]
        rows.append([str(payoff), str(size), *figures])
    header = ["Payoff", "n", *(f"{rule}, {key}" for rule, key in columns)]
    learning = cases[cases["key"] != "known"]
    return {
        "table": TextTable(header, rows).markdown(),
        "most": cases.groupby("key")["patro_gap_pct"].max().to_dict(),
        "far": int((learning["patro_gap_pct"] > MATERIAL_PCT).sum()),
        "count": len(learning),
        "largest": learning.loc[learning["patro_gap_pct"].idxmax()].to_dict(),
        "error": cases["error_pct"].max(),
        "warned": int((cases["warnings"] != "").sum()),
    }
