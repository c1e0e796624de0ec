"""Experiments whose data are not normal with a known σ, scored into one table."""

from collections.abc import Callable
from itertools import product
from typing import Any

import pandas as pd

from patro_sim._jobs.executors import Pool
from patro_sim._publish.listed_cases import PAYOFFS
from patro_sim._publish.shared import gaps_of, map_whole

RULES = "patro", "mean_variance", "pto", "patro_normal"
DATASETS = 30_000  # where they cannot be summed over
PRIOR_SD = 0.5
_NOISE = {"sigma": 1.0}
_NEWSVENDOR, _SERVICE = PAYOFFS["newsvendor"] | _NOISE, PAYOFFS["service"] | _NOISE
# By `experiment.outcome`, the payoffs that take the effect on its scale. Service regret is infinite
# for whoever follows the mean of Student-t noise.
_PAYOFFS = {
    "binary": {"conversion": {"kind": "conversion", "base_rate": 0.12}},
    "count": {"newsvendor": _NEWSVENDOR | {"effect_scale": "log"}, "service": _SERVICE},
    "student_t": {"newsvendor": _NEWSVENDOR},
    "normal": {"newsvendor": _NEWSVENDOR, "service": _SERVICE},
}


def _normal(mean: float, sd: float) -> dict[str, Any]:
    return {"dist": "Normal", "mu": mean, "sigma": sd}


_SIGMA = {"dist": "LogNormal", "mu": 0.0, "sigma": 0.5, "upper": 5.0}
# The `[experiment]` table of each kind of data, and its sizes.
OUTCOMES: dict[str, tuple[dict[str, Any], tuple[int, int]]] = {
    "binary": ({"outcome": "binary", "baseline": _normal(-2.0, 0.4)}, (40, 400)),
    "binary, wide baseline": ({"outcome": "binary", "baseline": _normal(-2.0, 1.0)}, (40, 400)),
    "count": ({"outcome": "count", "baseline": _normal(0.0, 0.3)}, (10, 40)),
    "count, wide baseline": ({"outcome": "count", "baseline": _normal(0.0, 1.0)}, (10, 40)),
    "Student-t noise": ({"outcome": "student_t", "nu": 3, "sigma": 1.0}, (10, 40)),
    "unknown σ": ({"sigma": _SIGMA}, (10, 40)),
}


def _payoffs_for(experiment: dict[str, Any]) -> dict[str, Any]:
    return _PAYOFFS[experiment.get("outcome", "normal")]


def _score(outcome: str, size: int, payoff: str) -> dict[str, Any]:
    experiment = OUTCOMES[outcome][0]
    document = {
        "experiment": experiment | {"n": size},
        "prior": _normal(0.0, PRIOR_SD),
        "payoff": _payoffs_for(experiment)[payoff],
        "simulation": {"datasets": DATASETS},
    }
    return {"outcome": outcome, "n": size, "payoff": payoff, **gaps_of(document, RULES)}


def score_cases(pool: Pool, report: Callable[[float], None]) -> pd.DataFrame:
    cases = [
        (outcome, *case)
        for outcome, (experiment, sizes) in OUTCOMES.items()
        for case in product(sizes, _payoffs_for(experiment))
    ]
    return pd.DataFrame(map_whole(_score, cases, pool, report))
