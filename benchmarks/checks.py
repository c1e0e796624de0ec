"""How often each check fails on sound input, and on a real fault. Takes a few CPU minutes."""

import sys
from collections import Counter

import numpy as np
import xarray as xr
from scipy.special import ndtr, ndtri

from patro_sim._checks import diagnostics
from patro_sim._checks.calibration import FALSE_ALARM_RATE, uniformity_p_value
from patro_sim._checks.predictive import LeaveOneOut, largest_discrepancy
from tests import stand_ins


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def calibration(rng):
    """Values are drawn from a pool of a million, since each rank costs hundreds of draws."""
    trials = {10: 50_000, 100: 50_000, 1000: 20_000, 4000: 10_000, 100_000: 100}
    row("Calibration: PIT values from", *(f"{count:,} values" for count in trials))
    for source in "exact", "correlated", "weighted":
        pool = np.concatenate([stand_ins.pits(rng, 10_000, source) for _ in range(100)])
        exact, scores = source == "exact", ndtri(pool)

        def failures(values, count, times, exact=exact):
            p = [uniformity_p_value(rng.choice(values, count), exact) for _ in range(times)]
            return int((np.array(p) < FALSE_ALARM_RATE).sum())

        row(source, *(f"{failures(pool, n, times)} of {times:,}" for n, times in trials.items()))
        faults = {
            "sd 10% too small": ndtr(scores / 0.9),
            "sd 30% too small": ndtr(scores / 0.7),
            "mean 0.15 sd off": ndtr(scores + 0.15),
        }
        for name, values in faults.items():
            row(f"  {name}", *(f"{failures(values, n, 100)}%" for n in trials if n < 1e5), "")


def _model_checks(rng, outcomes, model):
    replicated, density = stand_ins.fitted(rng, outcomes, model)
    treated = np.repeat([0, 1], len(outcomes) // 2)
    found = (
        diagnostics.predictive_status(largest_discrepancy(outcomes, replicated, treated)),
        diagnostics.loo_status(LeaveOneOut.of(outcomes, replicated, density)),
    )
    return [status.state == "fail" for status in found]


def predictive(rng):
    row("Data", "Posterior predictive", "LOO-PIT")
    for model in "normal", "unknown sigma", "binary", "count":
        for units, times in (10, 2000), (100, 200):
            failed = sum(
                np.array(_model_checks(rng, stand_ins.sound_outcomes(rng, model, units), model))
                for _ in range(times)
            )
            row(f"{model}, {units} units", *(f"{count} of {times:,}" for count in failed))
    for name, (model, draw) in stand_ins.FAULTY_OUTCOMES.items():
        failed = np.mean([_model_checks(rng, draw(rng), model) for _ in range(50)], axis=0)
        row(name, *(f"{share:.0%}" for share in failed))


def engine(rng):
    row("Fast engine", "Fails")
    grid = np.linspace(-4, 4, 201)
    for name, shift, scale, times in (
        ("sound", 0, 1, 10_000),
        ("mean 0.15 sd off", 0.15, 1, 200),
        ("sd 25% too small", 0, 0.75, 200),
    ):
        cdf = xr.DataArray(ndtr((grid - shift) / scale), {"effect": grid})
        states = Counter(
            diagnostics.against_engine(stand_ins.chains(rng, (4, 1000), 0.4), cdf).state
            for _ in range(times)
        )
        row(name, f"{states['fail']} of {times:,}")


PARTS = {part.__name__: part for part in (calibration, predictive, engine)}

if __name__ == "__main__":
    for chosen in sys.argv[1:] or PARTS:
        PARTS[chosen](np.random.default_rng(0))
        print()
