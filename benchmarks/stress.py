"""`stress` and `hedge`: CPU seconds by experiment, and what a much longer search adds.

Run `python -m benchmarks.stress` for the quick rows, or name rows, such as `any:binary` or
`longer:pto`. A row is a task and an experiment; for `longer`, a rule.
"""

import sys
import time
import warnings
from typing import Any

import patro_sim
from patro_sim._publish.listed_cases import NORMAL, PAYOFFS
from patro_sim._scenario.loading import load
from patro_sim._stress.among import Budget
from patro_sim._stress.request import Request
from patro_sim._stress.worst import find_worst

EXPERIMENTS: dict[str, dict[str, Any]] = {
    "normal": {"experiment": {"n": 10, "sigma": 1.0}},
    "heterogeneous": {
        "experiment": {"n": 10, "sigma": 1.0},
        "heterogeneity": {"on": "treated_variance", "alpha": 4.0, "beta": 6.0},
    },
    "binary": {"experiment": {"n": 120, "outcome": "binary", "baseline": NORMAL | {"mu": -2.0}}},
    "count": {"experiment": {"n": 8, "outcome": "count", "baseline": NORMAL | {"sigma": 0.3}}},
    "unknown_sigma": {"experiment": {"n": 8, "sigma": {"dist": "LogNormal", "sigma": 0.5}}},
    "student_t": {"experiment": {"n": 10, "outcome": "student_t", "nu": 3, "sigma": 1.0}},
}
STRAYS: dict[str, Any] = {"contaminate": 0.1, "lower": -2, "upper": 2}
QUICK = [*(f"contaminate:{name}" for name in EXPERIMENTS), "hedge:normal", "any:normal"]
LONGER = Budget(starts=12, steps=80)  # six times the usual


def timed(task: str, experiment: str) -> str:
    payoff = PAYOFFS["newsvendor"] | {"sigma": 1.0}
    scenario = EXPERIMENTS[experiment] | {"prior": NORMAL, "payoff": payoff}
    start = time.process_time()
    if task == "hedge":
        found = patro_sim.hedge(scenario, **STRAYS)
        gap = found["gap_to_bayes"]
    else:
        options = STRAYS if task == "contaminate" else {"among": task}
        found = patro_sim.stress(scenario, **options)
        gap = found["worst_gap"]
    return f"{time.process_time() - start:.1f} s, gap {gap.item():.4g} {found['warnings'].item()}"


def longer(rule: str) -> str:
    scenario = load(EXPERIMENTS["normal"] | {"prior": NORMAL, "payoff": PAYOFFS["newsvendor"]})
    request = Request(rule, "any")
    usual, long = (
        find_worst(scenario, request, lambda _: None, budget)["worst_gap"].item()
        for budget in (None, LONGER)
    )
    return f"the usual search finds {usual:.4g}, and the longer one {long:.4g}"


if __name__ == "__main__":
    warnings.simplefilter("ignore", patro_sim.Caution)
    for row in sys.argv[1:] or QUICK:
        task, case = row.split(":")
        print(f"{row}: {longer(case) if task == 'longer' else timed(task, case)}", flush=True)
