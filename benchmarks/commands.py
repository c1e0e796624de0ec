"""Whole commands with warm caches, in seconds and as multiples of the time to import PyMC.

    python -m benchmarks.commands [--cpu] [--repeats 2] [WORD ...]
    python -m benchmarks.commands --varied 3 [--cpu] [WORD ...]

The first form times fixed cases, and gives the quickest of the repeats, so that the first may warm
the caches. The second draws so many scenarios of each of the slowest kinds, with seeded numbers,
and gives their median and their worst. Run it twice if the caches are cold.

Only cases whose command or name holds one of the words are timed. `--cpu` counts processor time in
place of the clock, for a machine that is busy with other work.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from itertools import product
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from benchmarks import deciding
from tests.cases import REFERENCE, ROOT

type Command = list[object]
type Cases = dict[str, dict[str, Command]]  # by command, and then by name


def setting(**values: str) -> Command:
    return [word for key, value in values.items() for word in ("--set", f"{key}={value}")]


def mixture(weights: list[float], *parts: str) -> str:
    return f'{{dist="Mixture", w={weights}, components=[{", ".join(parts)}]}}'


def atom(place: float) -> str:
    return f'{{dist="DiracDelta", c={place}}}'


def fixed_cases(folder: Path) -> Cases:
    rng = np.random.default_rng(0)
    normal = '{dist="Normal", mu=0, sigma=1}'
    atoms = mixture(rng.dirichlet(np.ones(40)).tolist(), *map(atom, rng.normal(size=40)))
    student = '{dist="StudentT", nu=3, mu=0, sigma=0.5, upper=3}'
    heterogeneous = setting(heterogeneity='{on="treated_variance", alpha=4, beta=6}')
    bounded = [*heterogeneous, "--set", "heterogeneity.upper=30"]
    spike = setting(prior=mixture([0.8, 0.2], atom(0), normal))
    crossed = [*setting(prior=mixture([0.6, 0.4], atom(1.5), normal)), "--set", "payoff.price=4"]
    plugin = ROOT / "examples" / "general_pricing.py"
    own = [plugin.with_suffix(".toml"), "--plugin", plugin]
    sizing = ["--population", 10_000, "--out", folder]
    into = ["--out", folder / "run", "--overwrite"]
    columns = ["--treatment=arm", "--outcome=y"]
    summaries = ["--treatment=arm", "--n=n", "--mean=mean", "--sd=sd"]
    strays = ["--contaminate=0.1", "--lower=-3", "--upper=3", "--out", folder / "worst"]
    thousand = ["--set", "simulation.datasets=1000"]
    series, stores = 'kind="test_switchback", n=50', 'kind="test_levels", n=200'

    def latent(models: str, keys: str) -> Command:
        plugin = ["--plugin", ROOT / "tests" / "engines" / f"{models}.py"]
        return ["solve", "varying_stores", *plugin, *setting(experiment=f"{{{keys}}}"), *thousand]

    return {
        "`solve`, known σ": {
            "normal prior": ["solve", "newsvendor"],
            "Student-t prior": ["solve", "fat_tails"],
            "skewed prior": ["solve", "skewed"],
            "point mass": ["solve", "mostly_null"],
            "three modes": ["solve", REFERENCE / "tuning" / "tuning_three_modes.toml"],
            "40 point masses": ["solve", "mostly_null", *setting(prior=atoms)],
        },
        "`solve`, heterogeneity": {
            "point mass": ["solve", "mostly_null", *heterogeneous],
            "service": ["solve", "service", *heterogeneous],
            "service, bounded variance": ["solve", "service", *bounded],
            "service, point mass": ["solve", "service", *bounded, *spike],
            "service, Student-t prior": ["solve", "service", *bounded, *setting(prior=student)],
            "break-even crosses a point mass": ["solve", "heterogeneous", *crossed],
            "six sizes, with `--out`": [
                *("solve", "heterogeneous", "--out", folder / "sizes"),
                *setting(sweep='{"experiment.n" = [20, 40, 80, 160, 320, 640]}'),
            ],
        },
        "`solve`, heterogeneity, your own payoff": {
            "normal prior": ["solve", *own, *heterogeneous],
            "point mass": ["solve", *own, *heterogeneous, *spike],
        },
        "`solve`, unknown σ": {
            "normal prior": ["solve", "unknown_sigma"],
            "wrong belief": ["solve", "unknown_sigma", *setting(belief=student)],
        },
        "several effects, `run --no-report`": {
            f"{count} {table}": [
                *("run", table, "--no-report", *into),
                *setting(prior=normal, **{f"{table}.count": str(count)}),
                *setting(**{"experiment.n": str(10 * (count + (table == "variants")))}),
            ]
            for table, count in product(("variants", "segments"), (5, 8, 50))
        },
        "several effects, `decide`": {
            f"{count} {table}{errors}": [
                *("decide", table, folder / f"{count} {table}.csv", *columns, "--control=0"),
                *["--segment=segment"] * (table == "segments"),
                *setting(experiment="{}") * bool(errors),
            ]
            for table, count in product(("variants", "segments"), (5, 50))
            for errors in ("", ", own errors")
        },
        "learned σ": {
            f"`{command[0]}`, {name}": [*command, *keys]
            for command in (
                ["solve", "learned_noise"],
                ["run", "learned_noise", "--no-report", *into],
                ["decide", "learned_noise", REFERENCE / "learned" / "noise.csv", *summaries],
                ["stress", "learned_noise", *strays],
            )
            for name, keys in (("without", ["--set", "payoff.sigma=1"]), ("with", []))
        },
        "wrong model": {
            f"`{command[0]}`, {name}": [*command, *keys]
            for command in (["solve", "wrong_model"], ["run", "wrong_model", "--no-report", *into])
            for name, keys in (("without", setting(analysis="{}")), ("with", []))
        },
        "`design`, heterogeneity": {
            "normal prior": ["design", "heterogeneous", *sizing],
            "point mass": ["design", "mostly_null", *heterogeneous, *sizing],
            "service": ["design", "service", *heterogeneous, *sizing],
        },
        "`solve`, 1,000 datasets of latent values": {
            "`stepped_wedge`": ["solve", "stepped_wedge", *thousand],
            "wedge, counts": latent("tied", 'kind="test_wedge", n=8, family="count"'),
            "wedge, binary": latent("tied", 'kind="test_wedge", n=8, family="binary"'),
            "wedge, unknown noise": latent(
                "tied", 'kind="test_wedge", n=8, family="unknown noise"'
            ),
            "large wedge, counts": latent(
                "tied", 'kind="test_wedge", n=24, periods=26, family="count"'
            ),
            "walk of 50, binary": latent("tied", f'{series}, family="binary"'),
            "autoregression of 50": latent("tied", f'{series}, tie="AR"'),
            "Gaussian process of 50": latent("tied", f'{series}, tie="GP", scale=0.5'),
            "the same, counts": latent("tied", f'{series}, tie="GP", scale=0.5, family="count"'),
            "`varying_stores`": ["solve", "varying_stores", *thousand],
            "200 stores, normal": latent("hierarchical", stores),
            "200 stores, binary": latent("hierarchical", f'{stores}, family="binary"'),
            "200 stores, counts": latent("hierarchical", f'{stores}, family="count", centred=true'),
        },
        "`decide`, one hard dataset": {
            name: ["-m", "benchmarks.deciding", name] for name in deciding.CASES
        },
        "`run` with its report": {
            "normal prior": ["run", "newsvendor", *into],
            "point mass": ["run", "mostly_null", *into],
            "heterogeneity": ["run", "heterogeneous", *into],
        },
        "`decide` on 10⁷ rows": {
            name: ["decide", "newsvendor", folder / f"{name}.csv", *columns]
            for name in ("plain", "decimal commas")
        },
    }


def varied_cases(folder: Path, seed: int) -> Cases:
    """The slowest kinds of scenario, with every number drawn from a plausible range."""
    rng = np.random.default_rng(seed)

    def between(low: float, high: float) -> float:
        return float(f"{np.exp(rng.uniform(np.log(low), np.log(high))):.3g}")

    def normal() -> str:
        return f'{{dist="Normal", mu={rng.uniform(-0.5, 0.5):.2f}, sigma={between(0.5, 2.5)}}}'

    alpha = between(2.5, 8)
    mean_variance = between(1.5, 4)
    table = f'on="treated_variance", alpha={alpha}, beta={mean_variance * (alpha - 1):.3g}'
    heterogeneous = setting(heterogeneity=f"{{{table}}}")
    bounded = setting(heterogeneity=f"{{{table}, upper={between(4, 12) * mean_variance:.3g}}}")
    size = ["--set", f"experiment.n={2 * round(between(4, 100))}"]
    null = round(rng.uniform(0.3, 0.9), 2)
    weights = [null, round(1 - null, 2)]
    spike = setting(prior=mixture(weights, atom(0), normal()))
    # At a price of p, the bundled newsvendor breaks even at an effect of 7.5·(σ1 − 1)/p.
    price = between(3, 12)
    place = round(7.5 * (mean_variance**0.5 - 1) / price * between(0.6, 1.5), 2)
    crossed = setting(prior=mixture(weights, atom(place), normal()))
    crossed += ["--set", f"payoff.price={price}"]
    shape = f"nu={between(2.5, 8)}, mu=0, sigma={between(0.3, 1)}"
    student = setting(prior=f'{{dist="StudentT", {shape}, upper={between(2, 5)}}}')
    sizing = ["--population", round(between(2000, 200_000)), "--out", folder]
    beliefs = setting(prior=normal(), belief=normal())
    noise = ["--set", f"experiment.sigma.sigma={between(0.25, 0.8)}"]
    return {
        "`solve`, heterogeneity": {
            "point mass": ["solve", "mostly_null", *heterogeneous, *spike, *size],
            "break-even crosses a point mass": [
                "solve",
                "mostly_null",
                *heterogeneous,
                *crossed,
                *size,
            ],
            "service, Student-t prior": ["solve", "service", *bounded, *student, *size],
        },
        "`solve`, unknown σ": {"wrong belief": ["solve", "unknown_sigma", *beliefs, *noise, *size]},
        "`design`, heterogeneity": {
            "point mass": ["design", "mostly_null", *heterogeneous, *spike, *sizing],
            "break-even crosses a point mass": [
                "design",
                "mostly_null",
                *heterogeneous,
                *crossed,
                *sizing,
            ],
            "service, Student-t prior": ["design", "service", *bounded, *student, *sizing],
        },
    }


def write_several(folder: Path) -> None:
    rng = np.random.default_rng(0)
    for count in 5, 50:
        segment, arm = np.divmod(np.arange(20 * count) // 10, 2)
        variant = np.arange(10 * (1 + count)) // 10
        tables = {"segments": {"segment": segment, "arm": arm}, "variants": {"arm": variant}}
        for name, columns in tables.items():
            outcome = rng.normal(20, 1.5, len(columns["arm"]))
            csv.write_csv(pa.table(columns | {"y": outcome}), folder / f"{count} {name}.csv")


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


def chosen(cases: Cases, words: list[str]) -> list[tuple[str, str]]:
    every = [(command, name) for command, named in cases.items() for name in named]
    return [case for case in every if not words or any(word in ", ".join(case) for word in words)]


def timed(arguments: Command, repeats: int, cpu: bool) -> tuple[float, float]:
    """Seconds, and imports of PyMC. Each has its own import, in case the machine's speed drifts."""
    command = arguments if arguments[0] == "-m" else ["-m", "patro_sim", *arguments]
    took = min(seconds(command, cpu) for _ in range(repeats))
    return took, took / seconds(["-c", "import pymc"], cpu)


def time_fixed(words: list[str], repeats: int, cpu: bool, folder: Path) -> None:
    print("| Command | Case | Seconds | In imports of PyMC |\n|:--|:--|--:|--:|")
    cases = fixed_cases(folder)
    write_several(folder)
    for command, name in chosen(cases, words):
        arguments = cases[command][name]
        if "10⁷" in command and not (folder / "plain.csv").exists():
            write_tables(folder)
        took, ratio = timed(arguments, repeats, cpu)
        print(f"| {command} | {name} | {took:.1f} | {ratio:.1f} |", flush=True)


def time_varied(words: list[str], count: int, cpu: bool, folder: Path) -> None:
    print("| Command | Case | Median seconds | Worst | Median in imports of PyMC | Worst |")
    print("|:--|:--|--:|--:|--:|--:|")
    drawn = [varied_cases(folder, seed) for seed in range(count)]
    for command, name in chosen(drawn[0], words):
        found = np.array([timed(cases[command][name], 1, cpu) for cases in drawn])
        figures = [f"{summary(column):.1f}" for column in found.T for summary in (np.median, max)]
        print(f"| {command} | {name} | {' | '.join(figures)} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--repeats", type=int, default=2)
    parser.add_argument("--varied", type=int, default=0)
    parser.add_argument("--cpu", action="store_true")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if given.varied:
            time_varied(given.words, given.varied, given.cpu, Path(scratch))
        else:
            time_fixed(given.words, given.repeats, given.cpu, Path(scratch))
