"""Fixed and marginal costs of patro-sim and its alternatives, in one run on one core."""

import logging
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest.mock import patch

import pytensor

import patro_sim
from benchmarks import baselines
from tests.cases import REFERENCE, STUDENT

WORK = {
    "Student-t prior": ("student_newsvendor", {}),
    "point mass": ("spike_newsvendor", {}),
    "heterogeneous": ("heterogeneous_newsvendor", {}),
    "heterogeneous, Student-t": ("heterogeneous_newsvendor", {"prior": STUDENT}),
}


def seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def costs(work: Callable[[int], Any], few: int, many: int) -> tuple[float, float]:
    """The line through two sizes, once caches are warm: its intercept and its slope."""
    work(few)
    small, large = (seconds(partial(work, count), 2) for count in (few, many))
    each = (large - small) / (many - few)
    return max(small - few * each, 0), each


def product(name: str, overrides: dict[str, Any], datasets: int) -> None:
    overrides = overrides | {"simulation.datasets": datasets}
    patro_sim.run(REFERENCE / f"{name}.toml", overrides=overrides)


def throughput() -> None:
    by_nuts = partial(product, "student_newsvendor", {"simulation.engine": "nuts"})
    rows = {
        "`pm.sample` loop": costs(baselines.pm_sample_loop, 1, 4),
        "nutpie, compiled once": costs(baselines.nutpie_loop, 8, 108),
        "NumPy loop, no inference": costs(baselines.numpy_loop, 2**20, 2**25),
        **{f"patro-sim, {k}": costs(partial(product, *w), 2**20, 2**25) for k, w in WORK.items()},
        'patro-sim, `engine = "nuts"`': costs(by_nuts, 8, 112),
    }
    nutpie, numpy = rows["nutpie, compiled once"][1], rows["NumPy loop, no inference"][1]
    print("| Work | Fixed cost, s | Each further dataset, µs | × nutpie | × NumPy loop |")
    print("|:--|--:|--:|--:|--:|")
    for name, (fixed, each) in rows.items():
        figures = (f"{x:,.0f}" if x > 99 else f"{x:.3g}" for x in (1e6 * each, nutpie / each))
        versus_numpy = f"{numpy / each:.2f}" if each < 1e-4 else ""
        print(f"| {name} | {fixed:.1f} | {' | '.join(figures)} | {versus_numpy} |")


def latency() -> None:
    for title, (name, overrides) in WORK.items():
        solve = partial(patro_sim.solve, REFERENCE / f"{name}.toml", overrides=overrides)
        print(f"solve, {title}: {seconds(solve, 2):.2f} s")
    sweep = {"sweep.prior.nu": range(3, 13), "sweep.experiment.n": range(10, 110, 10)}
    with patch.object(pytensor, "function", wraps=pytensor.function) as compile_:
        took = seconds(partial(product, "student_newsvendor", sweep, 100_000))
    print(f"run, 100 cells: {took:.0f} s, {compile_.call_count} further compilations")
    for arguments in "--help", "run newsvendor --set prior.varience=1":
        command = [sys.executable, "-m", "patro_sim", *arguments.split()]
        took = seconds(partial(subprocess.run, command, capture_output=True), 5)
        print(f"patro-sim {arguments}: {took:.2f} s")


if __name__ == "__main__":
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    warnings.simplefilter("ignore")
    logging.disable(logging.ERROR)
    throughput()
    latency()
