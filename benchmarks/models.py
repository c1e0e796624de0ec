"""Small models as PyMC's users write them: the set-up of a run, and its speed beside nutpie.

Give part of a model's name to run that row alone. Run it twice, so that the caches are warm.
"""

import sys
import time
import warnings

import nutpie
import pymc as pm

from benchmarks.batched import by_product
from patro_sim._models.base import DATASET
from patro_sim._models.user.own_prior import UserModel
from tests import gallery, own_models
from tests.faults import models

FITS = 20
DATASETS = 6144
MODELS = {
    "two groups with Student-t noise": models.two_groups,
    "a rare second mode": models.rare_mode,
    "binary with a point mass": lambda: own_models.binary()[0],
    "negative binomial": lambda: gallery.negative_binomial()[0],
}


def by_nutpie(model: pm.Model) -> float:
    """Seconds a dataset: four chains of 1,000 draws, compiled once, with nutpie's own defaults."""
    joint = UserModel.checked(model, "effect", None)
    datasets = joint.survey.data[: FITS + 1]
    compiled = nutpie.compile_pymc_model(joint.conditioned(None, datasets).model())
    marks = []
    for dataset in datasets:
        swapped = compiled.with_data(**{DATASET: dataset})
        nutpie.sample(swapped, draws=1000, chains=4, cores=1, seed=1, progress_bar=False)
        marks.append(time.process_time())
    return (marks[-1] - marks[0]) / FITS


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    wanted = sys.argv[1] if sys.argv[1:] else ""
    print("| Model | Set-up, s | Each dataset, µs | nutpie, ms | × nutpie | Escalated |")
    print("|:--|--:|--:|--:|--:|--:|")
    for title, build in MODELS.items():
        if wanted in title:
            set_up, each, escalated = by_product(models.PLAIN, {}, DATASETS, model=build())
            nuts = by_nutpie(build())
            figures = f"{set_up:.0f} | {1e6 * each:,.0f} | {1e3 * nuts:.0f} | {nuts / each:,.0f}"
            print(f"| {title} | {figures} | {escalated:.1%} |", flush=True)
