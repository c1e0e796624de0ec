"""How often the 95% intervals of `run` hold the exact values, over 200 seeds."""

import warnings

import patro_sim
from tests.cases import REFERENCE

SEEDS = 200
SCENARIOS = ["normal_service_wide", "normal_newsvendor", "student_newsvendor"]

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| Scenario | Regret | Gap to Bayes, % | Saved against PTO, % | Largest SE of a regret |")
    print("|:--|--:|--:|--:|--:|")
    for name in SCENARIOS:
        path = REFERENCE / f"{name}.toml"
        exact = patro_sim.solve(path).isel(cell=0, drop=True)
        runs = patro_sim.run(path, overrides={"sweep.simulation.seed": range(SEEDS)}, workers=2)
        ranges = []
        for measure in "regret", "gap_to_bayes_pct", "improvement_over_pto_pct":
            held = abs(runs[measure] - exact[measure]) < 1.96 * runs[f"{measure}_mcse"]
            share = held.mean("cell").where(abs(exact[measure]) > 1e-4)  # nil is not estimated
            ranges.append(f"{share.min():.1%} to {share.max():.1%}")
        largest = (runs["regret_mcse"] / exact["regret"]).max()
        print(f"| `{name}` | {' | '.join(ranges)} | {largest:.2%} |", flush=True)
