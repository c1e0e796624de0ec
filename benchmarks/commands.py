"""Whole commands with warm caches, as multiples of the time to import PyMC in the same run.

    python -m benchmarks.commands [--cpu] [--repeats 3] [WORD ...]

Only cases whose row or name holds one of the words are timed. `--cpu` counts processor time in
place of the clock, for a machine that is busy with other work.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from tests.cases import REFERENCE, ROOT

type Command = list[object]


def setting(**values: str) -> Command:
    return [word for key, value in values.items() for word in ("--set", f"{key}={value}")]


def mixture(weights: list[float], *parts: str) -> str:
    return f'{{dist="Mixture", w={weights}, components=[{", ".join(parts)}]}}'


def atom(place: float) -> str:
    return f'{{dist="DiracDelta", c={place}}}'


def rows(folder: Path) -> dict[tuple[str, float], dict[str, Command]]:
    """By row and its target, the command of each case."""
    rng, normal = np.random.default_rng(0), '{dist="Normal", mu=0, sigma=1}'
    atoms = mixture(rng.dirichlet(np.ones(40)).tolist(), *map(atom, rng.normal(size=40)))
    student = '{dist="StudentT", nu=3, mu=0, sigma=0.5, upper=3}'
    uneven = setting(heterogeneity='{on="treated_variance", alpha=4, beta=6}')
    bounded = [*uneven, "--set", "heterogeneity.upper=30"]
    spike = setting(prior=mixture([0.8, 0.2], atom(0), normal))
    crossed = [*setting(prior=mixture([0.6, 0.4], atom(1.5), normal)), "--set", "payoff.price=4"]
    plugin = ROOT / "examples" / "general_pricing.py"
    own = [plugin.with_suffix(".toml"), "--plugin", plugin]
    sizing = ["--population", 10_000, "--out", folder]
    into = ["--out", folder / "run", "--overwrite"]
    columns = ["--treatment=arm", "--outcome=y"]
    return {
        ("`solve`, known σ", 2.5): {
            "normal prior": ["solve", "newsvendor"],
            "Student-t prior": ["solve", "fat_tails"],
            "skewed prior": ["solve", "skewed"],
            "point mass": ["solve", "mostly_null"],
            "three modes": ["solve", REFERENCE / "tuning" / "tuning_three_modes.toml"],
            "40 point masses": ["solve", "mostly_null", *setting(prior=atoms)],
        },
        ("`solve`, heterogeneity", 4): {
            "point mass": ["solve", "mostly_null", *uneven],
            "service": ["solve", "service", *uneven],
            "service, bounded variance": ["solve", "service", *bounded],
            "service, point mass": ["solve", "service", *bounded, *spike],
            "service, Student-t prior": ["solve", "service", *bounded, *setting(prior=student)],
            "break-even crosses a point mass": ["solve", "heterogeneous", *crossed],
        },
        ("`solve`, heterogeneity, your own payoff", 5): {
            "normal prior": ["solve", *own, *uneven],
            "point mass": ["solve", *own, *uneven, *spike],
        },
        ("`design`, heterogeneity", 6): {
            "normal prior": ["design", "heterogeneous", *sizing],
            "point mass": ["design", "mostly_null", *uneven, *sizing],
            "service": ["design", "service", *uneven, *sizing],
        },
        ("`run` with its report", 8): {
            "normal prior": ["run", "newsvendor", *into],
            "point mass": ["run", "mostly_null", *into],
            "heterogeneity": ["run", "heterogeneous", *into],
        },
        ("`decide` on 10⁷ rows", 3): {
            name: ["decide", "newsvendor", folder / f"{name}.csv", *columns]
            for name in ("plain", "decimal commas")
        },
    }


def write_tables(folder: Path) -> None:
    rows, rng = 10_000_000, np.random.default_rng(0)
    arm = pa.array(["control", "treatment"]).take(rng.integers(0, 2, rows))
    outcome = pa.array(rng.normal(10, 1, rows).round(6))
    commas = pc.replace_substring(outcome.cast(pa.string()), ".", ",")
    for name, values, delimiter in ("plain", outcome, ","), ("decimal commas", commas, ";"):
        table = pa.table({"unit": np.arange(rows), "arm": arm, "y": values})
        options = csv.WriteOptions(delimiter=delimiter, quoting_style="none")
        csv.write_csv(table, folder / f"{name}.csv", options)


def seconds(arguments: Command, cpu: bool) -> float:
    start, before = time.perf_counter(), sum(os.times()[2:4])
    done = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{arguments} failed: {done.stderr}")
    return sum(os.times()[2:4]) - before if cpu else time.perf_counter() - start


def main(words: list[str], repeats: int, cpu: bool, folder: Path) -> None:
    print("| Command | Case | Seconds | In imports of PyMC | Target |\n|:--|:--|--:|--:|--:|")
    imports = []
    for (row, target), cases in rows(folder).items():
        for name, arguments in cases.items():
            if words and not any(word in f"{row}, {name}" for word in words):
                continue
            if arguments[0] == "decide" and not (folder / "plain.csv").exists():
                write_tables(folder)
            # In turns, so that a change in the machine's speed reaches both. The first warms up.
            commands = ["-m", "patro_sim", *arguments], ["-c", "import pymc"]
            seconds(commands[0], cpu)
            pairs = [[seconds(command, cpu) for command in commands] for _ in range(repeats)]
            took, unit = map(statistics.median, zip(*pairs, strict=True))
            imports.append(unit)
            print(f"| {row} | {name} | {took:.1f} | {took / unit:.1f} | {target} |", flush=True)
    print(f"\nImporting PyMC took {statistics.median(imports):.2f} s.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--cpu", action="store_true")
    with tempfile.TemporaryDirectory() as scratch:
        main(**vars(parser.parse_args()), folder=Path(scratch))
