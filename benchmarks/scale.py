"""Memory, measured on the whole command; and two workers against one."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import patro_sim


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
    cases = {"fat_tails": (1e7, 1e8), "heterogeneous": (1e7, 1e8), "outliers": (3e4, 3e5)}
    for name, sizes in cases.items():
        run(folder, name, 1e3)  # warms the caches
        for datasets in sizes:
            print(f"{name}, {datasets:.0e} datasets: {run(folder, name, datasets)[1]:.0f} MB")
    for fits in 8, 100, 1000:
        peak = run(folder, "newsvendor", fits, "--set", "simulation.engine=nuts")[1]
        print(f"NUTS, {fits} fits: {peak:.0f} MB")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        memory(Path(scratch))
    print(f"Two workers against one: {rate(2) / rate(1):.2f}")
