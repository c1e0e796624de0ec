"""How often the 95% intervals of `run` hold the exact values, over 200 seeds.

Name scenarios to run only their rows, as in `python -m benchmarks.coverage stores`.
"""

import json
import sys
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import patro_sim
from patro_sim._datasets.sampling import Seeds
from patro_sim._jobs.jobs import Job
from patro_sim._jobs.records import estimates
from patro_sim._models.user.own_prior import UserModel
from patro_sim._scenario.loading import load
from tests import own_models
from tests.cases import REFERENCE
from tests.engines.hierarchical import Levels
from tests.reference.trends.plugin import Wedge

SEEDS = 200
MEASURES = "regret", "gap_to_bayes_pct", "improvement_over_pto_pct"
BY_TABLE = ["normal_service_wide", "normal_newsvendor", "student_newsvendor"]
BATCHED = ["binary", "count", "unknown_sigma"]


def whole_runs(path: Path) -> xr.Dataset:
    return patro_sim.run(path, overrides={"sweep.simulation.seed": range(SEEDS)}, workers=2)


def scored_again(path: Path, own: str | None = None, experiment: Any = None) -> xr.Dataset:
    """Rules are tuned once, and then scored on 1,000 datasets for each seed."""
    if own:
        model, payoff = getattr(own_models, own)()
        job = Job(0, load({"payoff": payoff}).cells[0], UserModel.checked(model, "effect", None))
    else:
        job = Job(0, load(path, experiment=experiment).cells[0])
    scorer, record = job.prepare()
    tallies = (replace(scorer, seeds=Seeds(seed, 1)).chunk(1, 1000) for seed in range(SEEDS))
    runs = [estimates(record, tally.count, tally.sums) for tally in tallies]
    columns = {name: (("cell", "rule"), np.array([run[name] for run in runs])) for name in runs[0]}
    return xr.Dataset(columns, {"rule": record["rule"]})


def stores() -> None:
    """Against values that a dense grid gives for 20 stores, each with its own level."""
    runs = scored_again(REFERENCE / "stores" / "stores_20.toml", experiment=Levels(n=20))
    against("20 stores", 13.7708, 14.6118, runs)


def against(title: str, bayes: float, pto: float, runs: xr.Dataset) -> None:
    gap = 100 * (pto / bayes - 1)
    columns = [[bayes, pto], [0, gap], [100 * (1 - bayes / pto), 0]]
    exact = {measure: ("rule", values) for measure, values in zip(MEASURES, columns, strict=True)}
    rules = ["bayes", "pto"]
    show(title, xr.Dataset(exact, {"rule": rules}), runs.sel(rule=rules))


def wedge() -> None:
    """Against values that a grid over its two scales gives, which have an error of their own."""
    folder = REFERENCE / "trends"
    expected = json.loads((folder / "expected.json").read_text())["wedge"]
    runs = scored_again(folder / "wedge.toml", experiment=Wedge(n=8))
    against("stepped wedge", expected["bayes"], expected["pto"], runs)


def solved(path: Path) -> xr.Dataset:
    return patro_sim.solve(path).isel(cell=0, drop=True)


def show(title: str, exact: xr.Dataset, runs: xr.Dataset) -> None:
    exact, ranges = exact.sel(rule=runs["rule"]), []
    for measure in MEASURES:
        held = abs(runs[measure] - exact[measure]) < 1.96 * runs[f"{measure}_mcse"]
        share = held.mean("cell").where(abs(exact[measure]) > 1e-4)  # nil is not estimated
        ranges.append(f"{share.min():.1%} to {share.max():.1%}")
        if "--by-rule" in sys.argv:
            print(
                measure,
                share.to_series().to_dict(),
                (runs[measure].mean("cell") - exact[measure]).values,
            )
    largest = (runs["regret_mcse"] / exact["regret"]).max()
    print(f"| {title} | {' | '.join(ranges)} | {largest:.2%} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| Scenario | Regret | Gap to Bayes, % | Saved against PTO, % | Largest SE of a regret |")
    print("|:--|--:|--:|--:|--:|")
    wanted = [name for name in sys.argv[1:] if name != "--by-rule"]
    for name in wanted or [*BATCHED, "stores", "wedge", *BY_TABLE]:
        if name == "stores":
            stores()
        elif name == "wedge":
            wedge()
        elif name in BY_TABLE:
            path = REFERENCE / f"{name}.toml"
            show(f"`{name}`", solved(path), whole_runs(path))
        else:
            path = REFERENCE / "experiments" / f"{name}.toml"
            show(f"`{name}`", solved(path), scored_again(path))
            if name != "binary":
                show(f"`{name}`, as a user's model", solved(path), scored_again(path, name))
