"""`decide`: the cost of sites and of rows, and how often its warnings fire on simulated pilots."""

import time
import warnings
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

import patro_sim

PLAIN = {
    "prior": {"dist": "Normal", "mu": 0.0, "sigma": 1.0},
    "payoff": {"kind": "plain", "rollout_units": 1000},
}
COLUMNS = {"treatment": "w", "outcome": "y"}
SITES, PILOTS = 5_000, 400
rng = np.random.default_rng(0)


def seconds(*arguments: Any, **options: Any) -> float:
    start = time.process_time()
    patro_sim.decide(*arguments, **options)
    return time.process_time() - start


def sites() -> None:
    ranges = {"price": (5, 15), "overage_cost": (5, 30), "mean_demand": (10, 200)}
    keys = {key: rng.uniform(*ends, SITES) for key, ends in ranges.items()}
    table = pd.DataFrame({"site": np.arange(SITES), **keys})
    for name in "newsvendor", "mostly_null", "heterogeneous":
        alone = min(seconds(name, effect=0.5, se=0.7) for _ in range(2))
        added = seconds(name, effect=0.5, se=0.7, sites=table) - alone
        print(f"{name}: {SITES:,} sites add {added:.1f} s")


def rows() -> None:
    for size in 50_000, 50_000, 500_000, 5_000_000:  # the first warms the caches
        unit = np.arange(size) // 5
        x, y = rng.normal(size=(2, size))
        frame = pd.DataFrame({"u": unit, "w": unit % 2, "s": unit // 2 % 1000, "x": x, "y": y})
        took = seconds(PLAIN, frame, unit="u", stratum="s", covariate="x", **COLUMNS)
        print(f"{size:,} rows, {size // 5:,} units, 1,000 strata: {took:.2f} s")


def pilot(size: int, rows_a_unit: int) -> pd.DataFrame:
    """Normal, skewed, heavy-tailed or zero-inflated outcomes, among other usual columns."""
    unit, count = np.arange(size).repeat(rows_a_unit), size * rows_a_unit
    treated = (rng.random(size) < 0.5)[unit]
    noises = [
        rng.normal(0, 3, count),
        rng.lognormal(0, 1, count),
        rng.standard_t(3, count),
        rng.exponential(5, count) * (rng.random(count) < 0.3),
    ]
    others = {"store": rng.integers(0, 40, count), "visits": rng.poisson(20, count)}
    outcome = noises[rng.integers(4)] + rng.normal() * treated
    return pd.DataFrame({"user_id": unit, "w": treated, "y": outcome, **others})


def alarms() -> None:
    for label, rows_a_unit, count in ("sound", 1, PILOTS), ("two rows a user", 2, PILOTS // 4):
        found: Counter[str] = Counter()
        for _ in range(count):
            frame = pilot(rng.choice([100, 400, 3000]), rows_a_unit)
            texts = patro_sim.decide(PLAIN, frame, **COLUMNS)["warnings"].item().splitlines()
            found.update(" ".join(text.split()[:5]) for text in texts)
        print(f"Warnings in {count} pilots, {label}: {dict(found)}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", patro_sim.Caution)
    sites()
    rows()
    alarms()
