"""Simulate the guide's chain of 240 stores: its pilot, and each store's own costs.

Run it to write store_weeks.csv, store_history.csv and store_sites.csv again. The true lift
is 2.5%.
"""

from pathlib import Path

import numpy as np
import pandas as pd

STORES, PILOT, WEEKS, LIFT = 240, 48, 26, 0.025
EARLIER, START = 13, pd.Timestamp("2025-04-07")  # weeks before the pilot, and its first Monday
MARGIN = 1.5  # on one meal
REGIONS = np.array(["North", "South", "East", "West"])

rng = np.random.default_rng(1)
names = np.array([f"S{k:03d}" for k in range(1, STORES + 1)])
usual = 2000 * rng.lognormal(-0.045, 0.3, STORES)  # meals a week
noise = 0.08 * np.sqrt(2000 / usual)  # the sd of a week's demand, as a share of the usual

store, week = np.divmod(np.arange(PILOT * WEEKS), WEEKS)
region, place = np.divmod(np.arange(PILOT), PILOT // len(REGIONS))
treated = np.concatenate([rng.permutation(place[region == k] % 2) for k in range(len(REGIONS))])
drift = 1 + rng.normal(0, 0.02, len(REGIONS))[region] + rng.normal(0, 0.025, PILOT)
expected = (usual[:PILOT] * drift * (1 + LIFT * treated))[store]
weeks = {
    "store": names[store],
    "region": REGIONS[region][store],
    "week": week + 1,
    "group": np.where(treated, "treatment", "control")[store],
    "usual_sales": usual[store].round().astype(int),
    "sales": rng.normal(expected, expected * noise[store]).round().astype(int),
}

point = usual / 100 * WEEKS  # meals in 1% of a store's usual demand, over a season
sites = {
    "store": names,
    "price": (MARGIN * point).round(),
    "underage_cost": (MARGIN * point).round(),
    "overage_cost": (rng.uniform(0.3, 0.8, STORES) * point).round(),
    "sigma": (100 * noise).round(1),
    "rollout_cost": (1000 * rng.lognormal(-0.06, 0.35, STORES)).round(-1),
    "rollout_units": 1,
}

# The same pilot as a chain would keep it: by date, and with the weeks before it began.
earlier_store, earlier_week = np.divmod(np.arange(PILOT * EARLIER), EARLIER)
expected = (usual[:PILOT] * drift * (1 + rng.normal(0, 0.02, PILOT)))[earlier_store]
earlier = {
    "store": names[earlier_store],
    "region": REGIONS[region][earlier_store],
    "week": earlier_week + 1 - EARLIER,
    "group": np.where(treated, "treatment", "control")[earlier_store],
    "sales": rng.normal(expected, expected * noise[earlier_store]).round().astype(int),
}
history = pd.concat([pd.DataFrame(earlier), pd.DataFrame(weeks)], join="inner")
history = history.sort_values(["store", "week"])
history.insert(4, "display", 1 * ((history["group"] == "treatment") & (history["week"] > 0)))
history["week"] = START + pd.to_timedelta(7 * (history["week"] - 1), "D")

folder = Path(__file__).parent
pd.DataFrame(weeks).to_csv(folder / "store_weeks.csv", index=False, lineterminator="\n")
history.to_csv(folder / "store_history.csv", index=False, lineterminator="\n")
pd.DataFrame(sites).to_csv(
    folder / "store_sites.csv", index=False, float_format="%g", lineterminator="\n"
)
