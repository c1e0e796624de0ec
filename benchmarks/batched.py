"""The batched engine beside nutpie, compiled once for the same model, in CPU time on one core."""

import json
import sys
import time
import warnings
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt

import patro_sim
from tests import own_models
from tests.cases import REFERENCE

UNKNOWN_SIGMA = {"experiment.sigma": {"dist": "LogNormal", "sigma": 0.5}, "payoff.sigma": 1.0}
FITS = 20


def slab() -> tuple[pm.Model, None]:
    """The binary scenario without its point mass, which NUTS cannot sample."""
    with pm.Model() as model:
        level = pm.Normal("baseline", -2, 0.4) + pm.Normal("effect", 0, 0.707) * own_models.ARM
        pm.Binomial("outcome", 60, logit_p=level, observed=[7, 12])
    return model, None


# Title: a reference scenario, its overrides, and the model that nutpie fits.
BUILT_IN = {
    "binary, 120 units": ("binary", {}, slab),
    "binary, 2 million units": ("binary", {"experiment.n": 2_000_000}, slab),
    "count, 8 units": ("count", {}, own_models.count),
    "unknown σ, 8 units": ("unknown_sigma", {}, own_models.unknown_sigma),
    "Student-t, 10 units": ("heavy_noise", {}, own_models.heavy_noise),
    "Student-t, 50 units": (
        "heavy_noise",
        {"experiment.n": 50},
        lambda: own_models.heavy_noise(50),
    ),
    "Student-t, unknown σ, 50 units": (
        "heavy_noise",
        {"experiment.n": 50} | UNKNOWN_SIGMA,
        lambda: own_models.heavy_noise(50, known=False),
    ),
}
# Title: a model, and the datasets to run.
OWN = {
    "own: count, 2 parameters, 8 observations": (own_models.count, 16_000),
    "own: unknown σ, 3 and 8": (own_models.unknown_sigma, 16_000),
    "own: Student-t regression, 5 and 50": (own_models.regression, 10_000),
    "own: binary with a point mass, 3 and 2": (own_models.binary, 6_000),
    "own: 20 stores, 22 and 80": (own_models.stores, 6_000),
}


def by_nutpie(model: pm.Model, outcome: str = "outcome", fits: int = FITS) -> float:
    """Seconds a dataset: four chains of 1,000 draws, with nutpie's own defaults."""
    datasets = pm.draw(model[outcome], fits + 1, random_seed=0)
    with model.copy() as swappable:
        data = pm.Data("data", datasets[0])
    data = pt.specify_shape(data.astype(model[outcome].dtype), datasets[0].shape)
    compiled = nutpie.compile_pymc_model(pm.observe(swappable, {outcome: data}))
    nutpie.sample(compiled, draws=5, tune=5, chains=1, progress_bar=False)  # loads what it needs
    marks = [time.process_time()]
    for dataset in datasets[1:]:
        swapped = compiled.with_data(data=dataset)
        nutpie.sample(swapped, draws=1000, chains=4, cores=1, seed=1, progress_bar=False)
        marks.append(time.process_time())
    return float(np.diff(marks).mean())


def by_product(scenario: Any, overrides: dict[str, Any], datasets: int, **own: Any) -> list[Any]:
    """Seconds before the first dataset and for each further one; and the share escalated."""
    marks = [(0.0, time.process_time())]
    results = patro_sim.run(
        scenario,
        overrides=overrides | {"simulation.datasets": datasets},
        progress=lambda share: marks.append((share, time.process_time())),
        **own,
    )
    first, last = next(mark for mark in marks if mark[0] > 0), marks[-1]
    # The first tenth of the progress is for preparing the cell.
    each = (last[1] - first[1]) / (datasets * (last[0] - first[0]) / 0.9)
    counts = list(json.loads(results["methods"].item()).values())
    return [first[1] - marks[0][1], each, 1 - counts[0] / datasets]


def show(title: str, model: pm.Model, fixed: float, each: float, escalated: float) -> None:
    nuts = by_nutpie(model)
    figures = f"{fixed:.0f} | {1e6 * each:,.0f} | {1e3 * nuts:.0f} | {nuts / each:,.0f}"
    print(f"| {title} | {figures} | {escalated:.1%} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    wanted = sys.argv[1] if sys.argv[1:] else ""
    print("| Experiment | Fixed cost, s | Each dataset, µs | nutpie, ms | × nutpie | Escalated |")
    print("|:--|--:|--:|--:|--:|--:|")
    for title, (name, overrides, build) in BUILT_IN.items():
        if wanted in title:
            path = REFERENCE / "experiments" / f"{name}.toml"
            show(title, build()[0], *by_product(path, overrides, 20_000))
    for title, (build, datasets) in OWN.items():
        if wanted in title:
            model, payoff = build()
            show(title, model, *by_product({"payoff": payoff}, {}, datasets, model=model))
