"""`decide`: the cost of sites and of rows, and how often its warnings fire on simulated pilots.

python -m benchmarks.pilots [sites] [rows] [alarms]      by default all three
"""

import resource
import sys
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
SUMMARIES = {"outcome": None, "n": "n"}
IN_PERCENT = {"overrides": {"experiment.scale": "percent_lift", "prior.sigma": 10.0}}
SITES = 5_000
PILOTS = 120  # of each kind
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
    """Ten rows a unit and twenty units a stratum, of which a random half or so are treated."""
    for size in 50_000, 50_000, 2_000_000:  # the first warms the caches
        unit = np.arange(size) // 10
        treated = rng.random(size // 10) < 0.5
        x, y = rng.normal(size=(2, size))
        frame = pd.DataFrame({"u": unit, "w": treated[unit], "s": unit // 20, "x": x, "y": y})
        took = seconds(PLAIN, frame, unit="u", stratum="s", covariate="x", **COLUMNS)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(
            f"{size:,} rows, {size // 10:,} units, {size // 200:,} strata: {took:.2f} s, "
            f"{peak:.2f} GB at most so far"
        )


def outcomes(count: int) -> np.ndarray:
    """Normal, skewed, heavy-tailed, zero-inflated or counted, and rounded to cents."""
    noises = [
        rng.normal(0, 3, count),
        rng.lognormal(0, 1, count),
        rng.standard_t(3, count),
        rng.exponential(5, count) * (rng.random(count) < 0.3),
        rng.poisson(4, count),
    ]
    return noises[rng.integers(len(noises))].round(2)


def users(rows_a_user: float = 1) -> pd.DataFrame:
    """With the other columns that real files have, among them a second outcome that moves."""
    size = rng.choice([100, 400, 3000])
    user = np.arange(size).repeat(1 + rng.poisson(rows_a_user - 1, size))
    treated = (rng.random(size) < 0.5)[user]
    before = outcomes(size)[user]
    columns = {
        "user_id": user,
        "w": treated,
        "y": (outcomes(len(user)) + 0.5 * before + rng.normal() * treated).round(2),
        "before": np.where(rng.random(size)[user] < 0.1, np.nan, before),
        "store": rng.integers(0, 40, size)[user],
        "country": rng.choice(list("ABCDE"), size, p=[0.6, 0.2, 0.1, 0.07, 0.03])[user],
        "signup": (np.datetime64("2025-01-01") + rng.integers(0, 14, size)[user]).astype(str),
        "visits": rng.poisson(20 + 2 * treated),
    }
    return pd.DataFrame(columns)


def stores() -> pd.DataFrame:
    """Matched pairs, with gaps in the panel."""
    count = 2 * rng.integers(4, 26)
    store, week = np.divmod(np.arange(count * 8), 8)
    treated = store % 2 == rng.integers(2, size=count)[store // 2]
    usual = np.sort(20 * rng.lognormal(0, 0.5, count))[store]
    level = usual * rng.normal(1, 0.03, count)[store] + rng.normal() * treated
    columns = {"pair": store // 2, "week": week, "usual": usual, "y": rng.normal(level).round(2)}
    return pd.DataFrame({"store": store, "w": treated, **columns}).sample(
        frac=0.9, random_state=rng
    )


def panel(first_week: int = 0) -> pd.DataFrame:
    """Stores in regions over dated weeks, with seasons, drifts of their own and a late holiday."""
    count, weeks = 4 * rng.integers(3, 16), rng.integers(4, 27)
    store, week = np.divmod(np.arange(count * weeks), weeks)
    treated = np.concatenate([rng.permutation(count // 4) % 2 for _ in range(4)])[store]
    drift = rng.normal(0, 0.01, (count, weeks)).cumsum(axis=1).ravel()
    level = 20 * rng.lognormal(0, 0.4, count)[store] * np.exp(rng.normal(0, 0.05, weeks)[week])
    live = treated * (week >= first_week)
    columns = {
        "store": [f"S{k}" for k in store],
        "region": np.array(list("NESW"))[store // (count // 4)],
        "date": (np.datetime64("2025-01-06") + 7 * week).astype(str),
        "holiday": 1 * (week >= weeks - 2),
        "customers": rng.poisson(10 * level),
        "w": treated,
        "y": rng.normal(level * np.exp(drift) + rng.normal() * live).round(2),
    }
    return pd.DataFrame(columns)


def daily_summaries() -> pd.DataFrame:
    """A row for each arm and day. Traffic has a trend and weekends, and so does the outcome."""
    days = rng.integers(2, 29)
    day, treated = np.divmod(np.arange(2 * days), 2)
    traffic = rng.lognormal(6, 0.15, days) * np.exp(rng.normal(0, 0.02) * np.arange(days))
    n = rng.poisson((traffic * (1 + 0.3 * (np.arange(days) % 7 > 4)))[day])
    level = rng.normal(10, 0.3, days)[day] + rng.normal() * treated
    columns = {
        "n": n,
        "mean": rng.normal(level, 5 / np.sqrt(n)),
        "sd": 5 * np.sqrt(rng.chisquare(n - 1) / (n - 1)),
        "orders": rng.binomial(n, level / 100),
    }
    dates = (np.datetime64("2025-01-06") + day).astype(str)
    return pd.DataFrame({"date": dates, "w": treated, **columns})


def alarms() -> None:
    kinds = {
        "sound, a row a user": (users, {}),
        "sound, two columns only": (lambda: users()[["w", "y"]], {}),
        "sound, with covariates": (users, {"covariate": ["before", "country", "signup"]}),
        "sound, several rows a user": (lambda: users(3), {"unit": "user_id"}),
        "sound, pairs of stores": (
            stores,
            {"unit": "store", "stratum": "pair", "covariate": "usual"},
        ),
        "sound, a panel": (panel, {"unit": "store", "stratum": "region"}),
        "sound, before and after": (
            lambda: panel(first_week=2),
            {"unit": "store", "period": "date", "start": "2025-01-20"},
        ),
        "sound, daily means": (daily_summaries, SUMMARIES | {"mean": "mean", "sd": "sd"}),
        "sound, daily orders": (daily_summaries, SUMMARIES | {"successes": "orders"} | IN_PERCENT),
        "unsound, --unit left out": (lambda: users(2), {}),
    }
    for label, (simulate, options) in kinds.items():
        warned, found = 0, Counter[str]()
        for _ in range(PILOTS):
            result = patro_sim.decide(PLAIN, simulate(), **COLUMNS | options)
            texts = result["warnings"].item().splitlines()
            warned += bool(texts)
            found.update(" ".join(text.split()[:5]) for text in texts)
        print(f"{label}: {warned} of {PILOTS} drew a warning {dict(found)}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", patro_sim.Caution)
    parts = {"sites": sites, "rows": rows, "alarms": alarms}
    for name in sys.argv[1:] or parts:
        parts[name]()
