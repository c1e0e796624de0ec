"""Large files and memory, measured on the whole command; and two workers against one."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

import patro_sim

ROWS = 10_000_000


def measure(*arguments: object) -> tuple[float, float]:
    """Seconds, and the peak resident memory in MB of the largest process."""
    command = [sys.executable, "-m", "patro_sim", *map(str, arguments)]
    start = time.perf_counter()
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{command} failed")
    return time.perf_counter() - start, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def run(folder: Path, name: str, datasets: float, *more: object) -> tuple[float, float]:
    options = "--no-report", "--overwrite", "--set", f"simulation.datasets={datasets}"
    return measure("run", name, "--out", folder, *options, *more)


def rate(workers: int) -> float:
    """Datasets a second over the later part of a run, when the workers have started."""
    datasets, marks = 4e7 * workers, []
    patro_sim.run(
        "fat_tails",
        overrides={"simulation.datasets": datasets},
        workers=workers,
        progress=lambda share: marks.append((time.perf_counter(), share)),
    )
    first, last = next(mark for mark in marks if mark[1] > 0.4), marks[-2]
    scoring_share = 0.9  # the first tenth of the progress is for preparing the cell
    return datasets * (last[1] - first[1]) / scoring_share / (last[0] - first[0])


def memory(folder: Path) -> None:
    for name in "fat_tails", "heterogeneous":
        for datasets in 1e7, 1e8:
            print(f"{name}, {datasets:.0e} datasets: {run(folder, name, datasets)[1]:.0f} MB")
    for fits in 8, 200, 2000:  # the first warms the caches
        peak = run(folder, "newsvendor", fits, "--set", "simulation.engine=nuts")[1]
        print(f"NUTS, {fits} fits: {peak:.0f} MB")


def write_tables(folder: Path) -> None:
    rng = np.random.default_rng(0)
    arm = pa.array(["control", "treatment"]).take(rng.integers(0, 2, ROWS))
    outcome = pa.array(rng.normal(10, 1, ROWS).round(6))
    commas = pc.replace_substring(outcome.cast(pa.string()), ".", ",")
    for name, values, delimiter in ("plain", outcome, ","), ("decimal commas", commas, ";"):
        table = pa.table({"unit": np.arange(ROWS), "arm": arm, "y": values})
        options = csv.WriteOptions(delimiter=delimiter, quoting_style="none")
        csv.write_csv(table, folder / f"{name}.csv", options)


def large_tables(folder: Path) -> None:
    # Written by a process of its own, since a child's peak memory starts from its parent's.
    subprocess.run([sys.executable, "-m", "benchmarks.scale", folder], check=True)
    for path in sorted(folder.glob("*.csv")):
        took, peak = measure("decide", "newsvendor", path, "--treatment=arm", "--outcome=y")
        print(f"decide, {ROWS:,} rows, {path.stem}: {took:.1f} s, {peak:.0f} MB")


if __name__ == "__main__":
    if sys.argv[1:]:
        write_tables(Path(sys.argv[1]))
    else:
        with tempfile.TemporaryDirectory() as scratch:
            for name in "newsvendor", "fat_tails", "heterogeneous":  # warms the caches
                run(Path(scratch), name, 1e3)
            large_tables(Path(scratch))
            memory(Path(scratch))
        print(f"Two workers against one: {rate(2) / rate(1):.2f}")
