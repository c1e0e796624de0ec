"""The worst prior found for each payoff, size, rule and class; and some under heterogeneity."""

from collections.abc import Callable
from itertools import product
from typing import Any

import pandas as pd

from patro_sim._jobs.executors import Pool
from patro_sim._publish.listed_cases import (
    HETEROGENEITY,
    NORMAL,
    PAYOFFS,
    SIZES,
    WORLDS,
    is_bayes_anyway,
)
from patro_sim._publish.shared import map_whole
from patro_sim._scenario.loading import load
from patro_sim._stress.among import Budget
from patro_sim._stress.request import CLASS_NAMES, Request
from patro_sim._stress.worst import find_worst

RULES = "patro", "mean_variance", "pto"
SERVICE_BOUND = 3.0
SHORT = Budget(starts=3, steps=20)  # for bell-shaped priors, which have few local peaks
LEVEL = "h = 0.5"  # of heterogeneity
_UNDER_HETEROGENEITY = (
    ("newsvendor", HETEROGENEITY[1], "bell"),
    ("newsvendor", HETEROGENEITY[0], "any"),
    ("newsvendor", HETEROGENEITY[1], "any"),
    ("service", HETEROGENEITY[1], "any"),
    ("log-linear", HETEROGENEITY[1], "any"),
)


def scenario_of(payoff: str, size: int, prior: dict[str, Any] = NORMAL) -> dict[str, Any]:
    return {"experiment": {"n": size, "sigma": 1.0}, "prior": prior, "payoff": PAYOFFS[payoff]}


def _search(payoff: str, size: int, rule: str, among: str, family: str = "") -> dict[str, Any]:
    bounds = (-SERVICE_BOUND, SERVICE_BOUND) if payoff == "service" else (None, None)
    request = Request(rule, among, None, *bounds)
    document = scenario_of(payoff, size) | (WORLDS[family, LEVEL] if family else {})
    budget = SHORT if among == "bell" or family else None
    found = find_worst(load(document), request, lambda _: None, budget)
    gaps = found["gap_to_bayes_pct"]
    return {
        "payoff": payoff,
        "n": size,
        "rule": rule,
        "among": among,
        "gap": found["worst_gap"].item(),
        # With no gap to find, the prior shown may leave Bayes no regret to take a percentage of.
        "gap_pct": found["worst_gap_pct"].item() if found["start_gap"].any() else 0.0,
        **{f"{each}_gap_pct": gaps.sel(rule=each).item() for each in RULES},
        "worst_start": found["start_gap"].min().item(),
        "best_start": found["start_gap"].max().item(),
        "prior": found["prior"].item(),
        "warnings": found["warnings"].item(),
    }


def search_cases(pool: Pool, report: Callable[[float], None]) -> pd.DataFrame:
    cases = product(PAYOFFS, SIZES, RULES, CLASS_NAMES)
    open_cases = [case for case in cases if not is_bayes_anyway(case[2], case[0])]
    return pd.DataFrame(map_whole(_search, open_cases, pool, report))


def search_heterogeneous(pool: Pool, report: Callable[[float], None]) -> pd.DataFrame:
    """For PATRO, at the smallest size."""
    cases = [
        (payoff, SIZES[0], "patro", among, family) for payoff, family, among in _UNDER_HETEROGENEITY
    ]
    found = pd.DataFrame(map_whole(_search, cases, pool, report))
    found.insert(0, "family", [case[-1] for case in cases])
    return found
