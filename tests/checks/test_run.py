import json

import numpy as np
import pytest

import patro_sim
from patro_sim._checks import run
from patro_sim._jobs import preparing
from patro_sim._posteriors.conjugate import Conjugate
from patro_sim._table.lookup import Simulator
from tests.cases import REFERENCE

pytestmark = pytest.mark.filterwarnings("ignore::patro_sim.Caution")


def failures(interpolate=True):
    settings = {"simulation.interpolate": interpolate, "simulation.datasets": 20_000}
    results = patro_sim.run("newsvendor", overrides=settings)
    checks = json.loads(results["checks"].item())
    failed = {status["check"] for status in checks if status["state"] == "fail"}
    assert len(checks) == 2 + interpolate and all(
        f"{k} failed" in results["warnings"].item() for k in failed
    )
    return failed


def test_a_sound_run_passes():
    assert failures() == set()


def test_a_table_that_is_read_wrongly_fails(monkeypatch):
    def regret():
        return patro_sim.run("newsvendor", overrides={"simulation.datasets": 20_000})["regret"]

    sound, read = regret(), Simulator._weigh
    monkeypatch.setattr(Simulator, "_weigh", lambda self, box, x, y: read(self, box, x + 0.01, y))
    assert (abs(regret() / sound - 1) > 1e-4).any(), "the fault must reach the scores"
    assert "Interpolation" in failures()


@pytest.mark.parametrize("interpolate", [True, False])
def test_an_engine_that_is_too_sure_fails(monkeypatch, interpolate):
    start = Conjugate.__init__

    def too_sure(self, mean, variance, se, *rest):
        start(self, mean, variance, 0.7 * se, *rest)

    monkeypatch.setattr(Conjugate, "__init__", too_sure)
    assert failures(interpolate) == {"Calibration", "Regret at the true effect"}


def test_rare_and_costly_datasets_that_plain_draws_miss_raise_no_alarm(monkeypatch):
    monkeypatch.setattr(preparing, "audit", lambda *_: {})
    overrides = {"simulation.datasets": 4000, "simulation.seed": 2}
    results = patro_sim.run(REFERENCE / "experiments/count.toml", overrides=overrides)
    assert "Regret at the true effect" in results["checks"].item()
    assert "failed" not in results["warnings"].item()


@pytest.mark.parametrize(("unresolved", "state"), [(0, "pass"), (3, "note"), (30, "fail")])
def test_flagged_escalations_are_told_of_and_fail_when_many(unresolved, state):
    methods = json.dumps({"Laplace": 900, "adaptive": 60, "NUTS": 40})
    record = {"methods": methods, "unresolved": unresolved, "datasets": 1000}
    status = run._methods(record)
    assert status.state == state and len(run.cautions(record, [status])) == bool(unresolved)


def test_regret_with_no_mean_fails_and_a_light_tail_does_not():
    rng, record = np.random.default_rng(0), {"rule": np.array(["light", "heavy"]), "_floor": 0}
    regret = np.column_stack([rng.exponential(size=5000), rng.pareto(0.9, 5000)])
    status = run.tails_status(record | {"_regret": regret, "regret": regret.mean(axis=0)})
    assert status.state == "fail" and "regret of heavy:" in status.detail
