"""A wrong model beside a wrong prior, in worlds where a firm could have either, as one table."""

from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

import pandas as pd

from patro_sim._jobs.executors import Pool
from patro_sim._publish.listed_cases import NORMAL, PAYOFFS, SIZES, WORLDS
from patro_sim._publish.outcome_cases import DATASETS
from patro_sim._publish.shared import MATERIAL_PCT, gaps_of, map_whole
from patro_sim._report.common import digits
from patro_sim._report.common.tables import TextTable

RULES = "bayes", "patro"
_MISTAKES = {"model": ("analysis",), "prior": ("belief",), "both": ("analysis", "belief")}
_NU = 3
_T_SD = (_NU / (_NU - 2)) ** 0.5
_NULL_SHARE = 0.8
_CLEARLY = 2.0  # standard errors


class _Case(NamedTuple):
    """The world's tables, and the sd of the normal that a firm takes for its noise or prior."""

    world: dict[str, Any]
    noise_sd: float
    prior_sd: float


CASES = {
    "sd halved": _Case({"prior": NORMAL}, 0.5, 0.5),
    "sd doubled": _Case({"prior": NORMAL}, 2.0, 2.0),
    "fat tails ignored": _Case(
        {
            "experiment": {"outcome": "student_t", "nu": _NU},
            "prior": {"dist": "StudentT", "nu": _NU, "mu": 0.0, "sigma": 1 / _T_SD},
        },
        noise_sd=_T_SD,
        prior_sd=1.0,
    ),
    "uneven or null effects ignored": _Case(
        WORLDS["uneven, in payoff", "h = 0.5"] | WORLDS["null effects", f"{_NULL_SHARE:.0%}"],
        noise_sd=1.0,
        prior_sd=(1 - _NULL_SHARE) ** 0.5,
    ),
}


def _score(name: str, size: int, mistake: str) -> dict[str, Any]:
    case = CASES[name]
    wrong = {"analysis": {"sigma": case.noise_sd}, "belief": NORMAL | {"sigma": case.prior_sd}}
    document = case.world | {table: wrong[table] for table in _MISTAKES[mistake]}
    document |= {
        "experiment": case.world.get("experiment", {}) | {"n": size, "sigma": 1.0},
        "payoff": PAYOFFS["newsvendor"] | {"sigma": 1.0},
        "simulation": {"datasets": DATASETS},
    }
    return {"case": name, "n": size, "wrong": mistake, **gaps_of(document, RULES)}


def score_cases(pool: Pool, report: Callable[[float], None]) -> pd.DataFrame:
    return pd.DataFrame(map_whole(_score, list(product(CASES, SIZES, _MISTAKES)), pool, report))


def describe(cases: pd.DataFrame) -> dict[str, Any]:
    rows, dearer = [], []
    for (name, size), part in cases.groupby(["case", "n"], sort=False):
        gap, error = (part.set_index("wrong")[f"bayes_gap_pct{x}"] for x in ("", "_mcse"))
        excess = gap["model"] - gap["prior"]
        clear = abs(excess) > MATERIAL_PCT + _CLEARLY * (error["model"] + error["prior"])
        dearer.append(("model" if excess > 0 else "prior") if clear else "neither")
        figures = [digits.percentage(gap[mistake], error[mistake]) for mistake in _MISTAKES]
        rows.append([str(name), str(size), *figures, dearer[-1]])
    header = ["Mistake", "n", "In the model", "In the prior", "In both", "Which costs more"]
    return {
        "table": TextTable(header, rows).markdown(),
        "count": len(rows),
        "dearer": {each: dearer.count(each) for each in ("model", "prior", "neither")},
        "most": cases.groupby("wrong")["bayes_gap_pct"].max().to_dict(),
        "patro_apart": (cases["patro_gap_pct"] - cases["bayes_gap_pct"]).abs().max(),
        "warned": int((cases["warnings"] != "").sum()),
    }
