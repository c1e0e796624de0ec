"""Models with many latent values beside nutpie, in CPU time on one core.

nutpie fits independent levels in their non-centred form, and tied ones as they are written.

Give titles to run those rows, as in `python -m benchmarks.hierarchical "200 binary"`.
Run a row twice: the first fills the compiler's cache. Peak memory is the process's so far.
"""

import resource
import sys
import warnings
from typing import Any

import numpy as np
import pymc as pm

from benchmarks.batched import by_nutpie, by_product
from patro_sim._experiments.varying_stores import VaryingStoresExperiment
from tests.cases import PAYOFFS
from tests.engines.hierarchical import Levels
from tests.engines.tied import Switchback, Wedge

# Title: the experiment, and the datasets to run. These few run by default.
USUAL = {
    "20 normal": (Levels(n=20), 6000),
    "200 normal": (Levels(n=200), 3000),
    "20 binary": (Levels(n=20, family="binary"), 3000),
    "200 count, centred": (Levels(n=200, family="count", centred=True), 1000),
    "wedge, normal": (Wedge(n=8), 8000),
    "wedge, count": (Wedge(n=8, family="count"), 3000),
    "200 walk, binary": (Switchback(n=200, family="binary", scale=0.1), 2000),
}
OTHERS = {
    "2000 normal": (Levels(n=2000), 400),
    "20 count": (Levels(n=20, family="count"), 3000),
    "200 binary": (Levels(n=200, family="binary"), 1000),
    "2000 binary": (Levels(n=2000, family="binary"), 200),
    "200 count, indexed": (Levels(n=200, family="count", indexed=True), 1000),
    "20 binary, spread near zero": (Levels(n=20, family="binary", near_zero=True), 3000),
    "20 normal, model=": (Levels(n=20), 6000),
    "200 binary, model=": (Levels(n=200, family="binary"), 1000),
    "40 varying stores": (VaryingStoresExperiment(n=40), 3000),
    "200 count, not normal": (Levels(n=200, family="count", disguised=True), 1000),
    "wedge, binary": (Wedge(n=8, family="binary"), 3000),
    "wedge, unknown noise": (Wedge(n=8, family="unknown noise"), 3000),
    "wedge, count, model=": (Wedge(n=8, family="count"), 3000),
    "large wedge, count": (Wedge(n=24, periods=26, family="count"), 1000),
    **{
        f"{n} {tie}, {family}": (Switchback(n=n, tie=tie, family=family, scale=scale), 2000)
        for n in (20, 200)
        for tie, scale in (("walk", 0.1), ("zero sum", 0.5), ("GP", 0.5))
        for family in ("normal", "count", "binary")
    },
}


def whole_model(experiment: Any, sd: float) -> pm.Model:
    with pm.Model() as model:
        experiment.model(pm.Normal("effect", 0, sd))
    return model


def show(title: str, experiment: Any, datasets: int) -> None:
    tied = isinstance(experiment, Switchback | Wedge)
    sd = 0.5 if tied else float(np.sqrt(5 / experiment.n))  # about one and a half standard errors
    outcome = "y" if tied else "sales"
    scenario = {"payoff": PAYOFFS["newsvendor"] | {"sigma": sd, "rollout_units": experiment.n}}
    if "model=" in title:
        own = {"model": whole_model(experiment, sd), "outcome": outcome}
    else:
        scenario["prior"] = {"dist": "Normal", "mu": 0.0, "sigma": sd}
        own = {"experiment": experiment}
    fixed, each, escalated = by_product(scenario, {}, datasets, **own)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    plain = experiment.model_copy(update={"centred": False})
    fits = 1 if "200 GP" in title else 2 if experiment.n > 200 else 6
    nuts = by_nutpie(whole_model(plain, sd), outcome, fits)
    figures = f"{fixed:.0f} | {1e3 * each:.2f} | {1e3 * nuts:,.0f} | {nuts / each:,.0f}"
    print(f"| {title} | {figures} | {escalated:.1%} | {peak:.0f} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| Model | Set-up, s | Each dataset, ms | nutpie, ms | × nutpie | Escalated | Peak, MB |")
    print("|:--|--:|--:|--:|--:|--:|--:|")
    rows = USUAL | OTHERS
    for title in sys.argv[1:] or USUAL:
        show(title, *rows[title])
