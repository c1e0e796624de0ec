"""Experiments with several variants or segments, scored into one table."""

from collections.abc import Callable
from itertools import product
from typing import Any

import pandas as pd

from patro_sim._jobs.executors import Pool
from patro_sim._publish.listed_cases import BASELINE, PAYOFFS, WORLDS
from patro_sim._publish.shared import MATERIAL_PCT, gaps_of, map_whole
from patro_sim._report.common import digits
from patro_sim._report.common.tables import TextTable

RULES = "patro", "mean_variance", "pto", "naive"
COUNTS = 3, 10
ARM, DATASETS = 5, 20_000
_VARIANCE = {"dist": "InverseGamma", "alpha": 4.0, "beta": 0.9, "upper": 3.0}
_KINDS: dict[str, tuple[str, dict[str, Any]]] = {
    "independent variants": ("variants", {}),
    "related variants": ("variants", {"variance": _VARIANCE}),
    "related segments": ("segments", {"variance": _VARIANCE}),
}
_PRIORS = (BASELINE, ""), ("fat tails", "ν = 4"), ("null effects", "80%")
_PAYOFFS = "newsvendor", "linear"


def _score(kind: str, world: tuple[str, str], payoff: str, count: int) -> dict[str, Any]:
    table, keys = _KINDS[kind]
    arms = 2 * count if table == "segments" else 1 + count
    document = WORLDS[world] | {
        table: {"count": count, **keys},
        "experiment": {"n": ARM * arms, "sigma": 1.0},
        "payoff": PAYOFFS[payoff],
        "simulation": {"datasets": DATASETS},
    }
    case = {"effects": kind, "prior": world[0], "payoff": payoff, "count": count}
    return case | gaps_of(document, [*RULES, *["bayes_uniform"] * (table == "segments")])


def score_cases(pool: Pool, report: Callable[[float], None]) -> pd.DataFrame:
    cases = list(product(_KINDS, _PRIORS, _PAYOFFS, COUNTS))
    return pd.DataFrame(map_whole(_score, cases, pool, report))


def describe(cases: pd.DataFrame) -> dict[str, Any]:
    labels, rules = ["effects", "prior", "payoff", "count"], [*RULES, "bayes_uniform"]
    rows = [
        [str(case[key]) for key in labels]
        + [digits.percentage(case[f"{x}_gap_pct"], case[f"{x}_gap_pct_mcse"]) for x in rules]
        for case in cases.to_dict("records")
    ]
    # There every posterior is normal with one sd, and so PATRO is Bayes by construction.
    open_cases = cases[(cases["effects"] != "independent variants") | (cases["prior"] != BASELINE)]
    variants = cases[cases["bayes_uniform_gap_pct"].isna()]
    return {
        "table": TextTable([*map(str.capitalize, labels), *rules], rows, 3).markdown(),
        "count": len(open_cases),
        "near": int((open_cases["patro_gap_pct"] <= MATERIAL_PCT).sum()),
        "largest": open_cases.loc[open_cases["patro_gap_pct"].idxmax()].to_dict(),
        "mean_variance": cases["mean_variance_gap_pct"].max(),
        "naive": variants["naive_gap_pct"].agg(["min", "max"]).tolist(),
        "uniform": cases["bayes_uniform_gap_pct"].agg(["min", "max"]).tolist(),
        "arm": ARM,
        "datasets": DATASETS,
        "warned": int((cases["warnings"] != "").sum()),
    }
