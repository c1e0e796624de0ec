"""Placebo pilots in a simulated chain: how often the headline is right, and what it promises.

    python -m benchmarks.placebo [ROW ...]      as in pairs-8; by default every row

Stores differ in size about twentyfold, their noise grows with size and persists from week to week,
and a tenth of the weeks are missing. An effect is drawn from the scenario's prior and planted. So a
95% interval should cover it 95% of the time, and the gains that rollouts promise should come.
"usual" is the same posterior from the sandwich that Stata prints, taken as known.
"""

import sys

import numpy as np
import pandas as pd

from patro_sim import InputError
from patro_sim._pilot.cautions.refits import Answer, answer
from patro_sim._pilot.data.layout import Layout
from patro_sim._pilot.data.reading import interpret, read_pilot
from patro_sim._pilot.observation import from_estimate, from_records
from patro_sim._pilot.remarks import Remarks
from patro_sim._scenario.loading import load

PILOTS = 600  # a row, which gives a coverage a standard error of 0.9 points
WEEKS = 8
PRIOR_SD = 4.0  # in percent, or in the sales of a typical store, which are 100
BREAK_EVEN = 1.0
ROWS = [
    *(f"pairs-{stores}" for stores in (4, 8, 24, 50)),
    *(f"strata-{stores}" for stores in (12, 24, 50)),
    *(f"lottery-{stores}" for stores in (8, 24)),
    *(f"lift-{stores}" for stores in (8, 24)),
]


def assignment(design: str, stores: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Groups of stores, which come in order of size, and which stores are treated."""
    if design == "strata":  # the smaller half has a third of its stores treated, the larger a half
        group = np.arange(stores) * 2 // stores
        place = np.concatenate([rng.permutation(stores // 2) for _ in range(2)])
        return group, place % (3 - group) == 0
    if design == "lottery":
        return np.zeros(stores, dtype=int), rng.permutation(stores) % 2 == 1
    group = np.arange(stores) // 2
    return group, np.arange(stores) % 2 == rng.integers(2, size=stores // 2)[group]


def pilot(design: str, stores: int, effect: float, rng: np.random.Generator) -> pd.DataFrame:
    usual = np.sort(100 * rng.lognormal(0, 0.75, stores))
    group, treated = assignment(design, stores, rng)
    noise = rng.standard_t(5, (stores, WEEKS))
    for week in range(1, WEEKS):
        noise[:, week] += 0.6 * noise[:, week - 1]
    drift = rng.normal(0, 0.04, (stores, 1)) + rng.normal(0, 0.05, WEEKS)
    sales = usual[:, None] * np.exp(drift + 0.03 * noise)
    sales += effect * treated[:, None] * (sales / 100 if design == "lift" else 1)
    store = np.arange(stores).repeat(WEEKS)
    columns = {"w": treated[store], "group": group[store], "usual": usual[store]}
    frame = pd.DataFrame({"store": store, "sales": sales.ravel(), **columns})
    return frame[rng.random(len(frame)) > 0.1]


def row(name: str) -> str:
    design, stores = name.split("-")[0], int(name.split("-")[1])
    scenario = {
        "experiment": {"scale": "percent_lift" if design == "lift" else "difference"},
        "prior": {"dist": "Normal", "mu": 0.0, "sigma": PRIOR_SD},
        "payoff": {"kind": "plain", "rollout_units": 1, "rollout_cost": BREAK_EVEN},
    }
    cell = load(scenario).cells[0]
    layout = Layout(
        treatment="w",
        outcome="sales",
        unit=("store",),
        stratum=() if design == "lottery" else ("group",),
        covariate=("usual",) if stores > 4 else (),  # two pairs leave no room for one
    )
    rng = np.random.default_rng([stores, len(design)])
    effects, headlines, usuals = [], [], []
    for effect in rng.normal(0, PRIOR_SD, PILOTS):
        try:
            table = read_pilot(pilot(design, stores, effect, rng), layout)
            data = interpret(table.columns, layout, Remarks())
            seen = from_records(cell, data.records, lower_is_better=False)
        except InputError:
            continue
        assert seen.own is not None
        effects.append(effect)
        headlines.append(answer(seen))
        usuals.append(answer(from_estimate(cell, seen.effect, seen.own.se_cr1, np.inf, False)))
    scores = (score(np.array(effects), each) for each in (headlines, usuals))
    return f"{name:<11}{PILOTS - len(effects):>8}" + "".join(scores)


def score(effects: np.ndarray, answers: list[Answer]) -> str:
    lower, upper, gain = np.array([(each.lower, each.upper, each.gain) for each in answers]).T
    covered = np.mean((lower < effects) & (effects < upper))
    promised = np.maximum(gain, 0)
    came = (gain > 0) * (effects - BREAK_EVEN)
    error = (came - promised).std() / np.sqrt(len(gain))
    return f"{covered:>10.1%}{promised.mean():>10.2f}{came.mean():>7.2f} ± {error:.2f}"


if __name__ == "__main__":
    print(f"{'':<19}{'The headline':^34}{'The usual':^34}")
    print(f"{'Pilot':<11}{'Refused':>8}" + f"{'Covers':>10}{'Promised':>10}{'Came ± se':>14}" * 2)
    for name in sys.argv[1:] or ROWS:
        print(row(name), flush=True)
