"""PATRO's shifts in each listed world, up to sizes at which their rates show."""

from collections.abc import Callable
from itertools import product
from typing import Any

import pandas as pd

from patro_sim._jobs.executors import Pool
from patro_sim._publish import listed_cases
from patro_sim._publish.listed_cases import HETEROGENEITY, NORMAL, uneven
from patro_sim._publish.paper_cases import newsvendor
from patro_sim._publish.shared import solve_whole
from patro_sim._scenario.loading import load

SIZES = (*listed_cases.SIZES, 640, 2560, 10240)
# The newsvendor's action has a shift of either sign, so it comes twice. The plain test has none.
PAYOFFS = {
    "newsvendor": listed_cases.PAYOFFS["newsvendor"],
    "newsvendor, costly shortage": newsvendor(20, 5),
    **{name: listed_cases.PAYOFFS[name] for name in ("service", "log-linear", "linear")},
}
UNCUT = "uncut"


def _uncut(affects_payoff: bool) -> dict[str, Any]:
    """The variance of unit effects has a mean of 1, and no variance of its own."""
    keys = {"on": "effect_variance", "alpha": 2.0, "beta": 1.0, "affects_payoff": affects_payoff}
    return {"prior": NORMAL, "heterogeneity": keys}


# Stronger heterogeneity too, to give the conjecture its chance to fail.
WORLDS = dict(listed_cases.WORLDS)
for _family, _affects_payoff in zip(HETEROGENEITY, (False, True), strict=True):
    WORLDS[_family, "h = 8"] = uneven(8.0, _affects_payoff)
    WORLDS[_family, UNCUT] = _uncut(_affects_payoff)
_INFINITE = (HETEROGENEITY[1], UNCUT), "log-linear"  # its payoff has exp(σ1²/2)


def scenario_of(family: str, level: str, payoff: str) -> dict[str, Any]:
    tables = {"experiment": {"sigma": 1.0}, **WORLDS[family, level], "payoff": PAYOFFS[payoff]}
    return tables | {"sweep": {"experiment.n": list(SIZES)}}


def solve_cases(pool: Pool, report: Callable[[float], None]) -> pd.DataFrame:
    """A row for each world, payoff and size."""
    frames = []
    cases = [case for case in product(WORLDS, PAYOFFS) if case != _INFINITE]
    for (family, level), payoff in cases:
        results = solve_whole(load(scenario_of(family, level, payoff)), pool)
        patro, alone, pto = (results.sel(rule=name) for name in ("patro", "rollout_only", "pto"))
        shifts = "delta_r", "delta_r_error", "delta_o", "delta_o_error"
        columns = {
            "family": family,
            "level": level,
            "payoff": payoff,
            "n": SIZES,
            **{name: patro[name].values for name in shifts},
            "delta_r_alone": alone["delta_r"].values,
            "relation": results["relation"].values,
            "saved": (pto["gap_to_bayes"] - patro["gap_to_bayes"]).values,
            "gap_pct": patro["gap_to_bayes_pct"].values,
            "warnings": results["warnings"].values,
        }
        frames.append(pd.DataFrame(columns))
        report(len(frames) / len(cases))
    return pd.concat(frames, ignore_index=True)
