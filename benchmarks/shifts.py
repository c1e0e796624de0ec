"""How often the 95% interval of a shift holds the right value, where datasets are drawn.

    python -m benchmarks.shifts [SEEDS]

The experiments can be listed too, which gives the right value. Each seed tunes the rules afresh.
"""

import sys
import warnings
from collections import Counter
from dataclasses import fields

import numpy as np

from patro_sim._datasets.sampling import Seeds
from patro_sim._evaluation.tuning.lineup import line_up
from patro_sim._scenario.loading import load
from patro_sim._study.study import Study
from tests.cases import SPIKE

CASES = {
    "`unknown_sigma`": ("unknown_sigma", {}),
    "with n = 160": ("unknown_sigma", {"experiment.n": 160}),
    "with 80% null effects": ("unknown_sigma", {"prior": SPIKE}),
    "`counts`": ("counts", {}),
}


class Drawn(Study):
    drawn = True


def measure(title: str, name: str, overrides: dict[str, object], seeds: int) -> None:
    study = Study.of(load(name, overrides).cells[0])
    right = line_up(study)[1].shifts["patro"].value
    drawn = Drawn(**{each.name: getattr(study, each.name) for each in fields(study)})
    lineups = [line_up(drawn, Seeds(seed, 0))[1] for seed in range(seeds)]
    values = np.array([each.shifts["patro"].value for each in lineups])
    errors = np.array([each.shifts["patro"].error for each in lineups])
    held = (np.abs(values - right) < 1.96 * errors).mean(axis=0)
    sizes = np.median(errors, axis=0) / np.abs(right)
    relations = Counter(each.describe_shifts()["relation"].item() for each in lineups)
    figures = [f"{share:.0%}" for share in held] + [f"{size:.1%}" for size in sizes]
    said = ", ".join(f"{relation} {count}" for relation, count in relations.most_common())
    print(f"| {title} | {' | '.join(figures)} | {said} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| Scenario | δr held | δo held | SE of δr | SE of δo | Relation, by seeds |")
    print("|:--|--:|--:|--:|--:|:--|")
    for title, case in CASES.items():
        measure(title, *case, int(sys.argv[1]) if sys.argv[1:] else 100)
