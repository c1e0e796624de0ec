"""How often each check fails on sound input, and on a real fault. Takes about 10 CPU minutes.

Name parts to run only those: `python -m benchmarks.checks audits runs`.
"""

import json
import sys
import warnings
from collections import Counter
from unittest.mock import patch

import numpy as np
import pymc as pm
from scipy.special import ndtr, ndtri

import patro_sim
from patro_sim._checks import diagnostics, run
from patro_sim._checks.audit import audit, audit_status
from patro_sim._checks.calibration import FALSE_ALARM_RATE, uniformity_p_value
from patro_sim._checks.fits import fit_dataset
from patro_sim._checks.predictive import loo_pit_status, predictive_status
from patro_sim._jobs import preparing
from patro_sim._models.user.own_prior import UserModel
from patro_sim._posteriors.conjugate import Conjugate
from patro_sim._scenario.loading import load
from patro_sim._table.lookup import Simulator
from tests import faulty_engines, own_models, stand_ins
from tests.cases import NORMAL, REFERENCE, scenario


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def calibration(rng):
    """Values are drawn from a pool of a million, since each rank costs hundreds of draws."""
    trials = {100: 20_000, 1000: 10_000, 4000: 10_000}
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
            row(f"  {name}", *(f"{failures(values, n, 100)}%" for n in trials))


def _model_checks(rng, outcomes, model):
    fit = stand_ins.fitted(rng, outcomes, model)
    return [check(fit).state == "fail" for check in (predictive_status, loo_pit_status)]


def predictive(rng):
    row("Data", "Posterior predictive", "LOO-PIT")
    for model in "normal", "unknown sigma", "binary", "count":
        for units, times in (10, 400), (100, 100):
            failed = sum(
                np.array(_model_checks(rng, stand_ins.sound_outcomes(rng, model, units), model))
                for _ in range(times)
            )
            row(f"{model}, {units} units", *(f"{count} of {times:,}" for count in failed))
    for name, (model, draw) in stand_ins.FAULTY_OUTCOMES.items():
        failed = np.mean([_model_checks(rng, draw(rng), model) for _ in range(50)], axis=0)
        row(name, *(f"{share:.0%}" for share in failed))


class Stores(patro_sim.Experiment):
    """A latent value for each store, which with one week has a single outcome to go by."""

    weeks: int
    counts: bool = False

    def model(self, effect):
        spread = pm.LogNormal("spread", -0.5, 0.4)
        level = pm.Normal("baseline") + spread * pm.Normal("store", shape=self.n)
        mean = (level + effect * self.treated)[:, None] + np.zeros(self.weeks)
        return pm.Poisson("y", pm.math.exp(mean)) if self.counts else pm.Normal("y", mean, 1)


def hierarchical(rng):
    row("Sound data, by NUTS", *diagnostics.MODEL_CHECKS)
    for keys in {"weeks": 4}, {"weeks": 1}, {"weeks": 2, "counts": True}:
        document = {"prior": NORMAL, "payoff": {"kind": "plain"}}
        joint = load(document, experiment=Stores(n=20, **keys)).cells[0].model()
        states = {check: Counter() for check in diagnostics.MODEL_CHECKS}
        for _ in range(40):
            data = joint.draw_data(rng, joint.draw_truth(rng, 1))
            for status in diagnostics.diagnose(fit_dataset(joint, data, None, rng)):
                states.get(status.check, Counter())[status.state] += 1
        row(keys, *map(dict, states.values()))


def engine(rng):
    row("Fast engine", "Findings")
    for name, (chains, cdf) in stand_ins.CHAINS_AND_ENGINES.items():
        times = 2000 if name == "sound" else 100
        row(name, dict(Counter(stand_ins.finding(rng, chains, cdf) for _ in range(times))))


def steep_funnel():
    """Too many parameters for the batched engine, and energy that NUTS explores poorly."""
    with pm.Model() as model:
        units = pm.Normal("units", pm.Normal("effect"), pm.LogNormal("spread"), shape=40)
        pm.Normal("outcome", units, 10, observed=np.zeros(40))
    return model, None


def sampler(rng):
    row("NUTS on", "Fits", *diagnostics.SAMPLER_CHECKS, "Fast engine")
    for name, experiment, times, settings in (
        ("the normal model", faulty_engines.built_in(scenario()), 60, {}),
        ("counts", faulty_engines.built_in(REFERENCE / "experiments/count.toml"), 30, {}),
        (
            "the normal model, cut short",
            faulty_engines.built_in(scenario()),
            20,
            stand_ins.CRIPPLED,
        ),
        ("a centred funnel", faulty_engines.users(own_models.funnel), 6, {}),
        ("a steep funnel", faulty_engines.users(steep_funnel), 6, {}),
    ):
        failed = Counter()
        for _ in range(times):
            data = experiment.draw_data(rng, experiment.draw_truth(rng, 1))
            found = diagnostics.diagnose(fit_dataset(experiment, data, None, rng, **settings))
            failed.update(status.check for status in found if status.state == "fail")
        row(name, times, *(failed[k] for k in (*diagnostics.SAMPLER_CHECKS, "Fast engine")))


def audits(rng):
    row("Audit of", "States", "Findings")
    for name, make in (faulty_engines.SOUND | faulty_engines.FAULTY).items():
        found = make()
        times = 2 if "funnel" in name else 6 if isinstance(found.model, UserModel) else 10
        records = [audit(found.model, found, rng) for _ in range(times)]
        findings = Counter(text for record in records for text in record["fit_finding"].tolist())
        row(name, dict(Counter(audit_status(record).state for record in records)), dict(findings))


def _states(name, seeds, **keys):
    """Of whole runs, by check."""
    states = Counter()
    for seed in seeds:
        overrides = {f"simulation.{key}": value for key, value in (keys | {"seed": seed}).items()}
        checks = json.loads(patro_sim.run(name, overrides=overrides)["checks"].item())
        states.update(f"{status['check']} {status['state']}" for status in checks)
    return dict(sorted(states.items()))


def direct_runs():
    """These have plain draws at the true effect. The audit has a part of its own."""
    with patch.object(preparing, "audit", lambda *_: {}):
        for name in "count", "binary", "unknown_sigma":
            yield name, _states(REFERENCE / f"experiments/{name}.toml", range(10), datasets=4000)
    yield "service, directly", _states("service", range(10), datasets=20_000, interpolate=False)


def runs(rng):
    row("Whole runs", "States")
    for name in "newsvendor", "service", "fat_tails", "mostly_null":
        row(name, _states(name, range(25)))
    for name, found in direct_runs():
        row(name, found)
    weigh, start = Simulator.weigh, Conjugate.__init__
    with patch.object(Simulator, "weigh", lambda self, x, y: weigh(self, x + 0.01, y)):
        row("the table is read 0.01 off", _states("newsvendor", range(10)))
    for share in 0.9, 0.7:

        def too_sure(self, mean, variance, se, *rest, share=share):
            start(self, mean, variance, share * se, *rest)

        with patch.object(Conjugate, "__init__", too_sure):
            row(f"the engine takes se as {share} of itself", _states("newsvendor", range(10)))


def nuts(rng):
    row("newsvendor by NUTS, seeds 48 and 49", _states("newsvendor", [48, 49], engine="nuts"))


def tails(rng):
    row("Tails of regret", "200 datasets", "2,000", "20,000")
    for name, draw in {
        "exponential": rng.exponential,
        "exponential, in 1 dataset of 5": lambda size: (
            rng.exponential(size=size) * (rng.random(size) < 0.2)
        ),
        "log-normal": rng.lognormal,
        "Pareto 1.3: no variance": lambda size: rng.pareto(1.3, size),
        "Pareto 0.9: no mean": lambda size: rng.pareto(0.9, size),
    }.items():
        record = {"rule": np.array(["bayes"]), "regret": np.ones(1), "_floor": 0}
        failed = (
            [run.tails_status(record | {"_regret": draw(size=(n, 1))}).state for _ in range(500)]
            for n in (200, 2000, 20_000)
        )
        row(name, *(f"{states.count('fail')} of 500" for states in failed))


PARTS = {
    part.__name__: part
    for part in (calibration, predictive, hierarchical, engine, sampler, audits, runs, nuts, tails)
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", patro_sim.Caution)
    for chosen in sys.argv[1:] or PARTS:
        PARTS[chosen](np.random.default_rng(0))
        print()
