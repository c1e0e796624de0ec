import json

import numpy as np
import pytest

import patro_sim
from patro_sim._checks.run import tails_status
from patro_sim._engines.conjugate import Conjugate
from patro_sim._evaluation.monte_carlo import Simulator

pytestmark = pytest.mark.filterwarnings("ignore::patro_sim.Caution")


def failures():
    results = patro_sim.run("newsvendor")
    checks = json.loads(results["checks"].item())
    failed = {status["check"] for status in checks if status["state"] == "fail"}
    assert len(checks) == 3 and all(f"{k} failed" in results["warnings"].item() for k in failed)
    return failed


def test_a_sound_run_passes():
    assert failures() == set()


def test_a_table_that_is_read_wrongly_fails(monkeypatch):
    weigh = Simulator.weigh
    monkeypatch.setattr(Simulator, "weigh", lambda self, x, y: weigh(self, x + 0.01, y))
    assert "Interpolation" in failures()


def test_an_engine_that_is_too_sure_fails(monkeypatch):
    start = Conjugate.__init__

    def too_sure(self, mean, variance, se, *rest):
        start(self, mean, variance, 0.7 * se, *rest)

    monkeypatch.setattr(Conjugate, "__init__", too_sure)
    assert failures() == {"Calibration", "Regret at the true effect"}


def test_regret_with_no_mean_fails_and_a_light_tail_does_not():
    rng, record = np.random.default_rng(0), {"rule": np.array(["light", "heavy"]), "_floor": 0}
    regret = np.column_stack([rng.exponential(size=5000), rng.pareto(0.9, 5000)])
    status = tails_status(record | {"_regret": regret, "regret": regret.mean(axis=0)})
    assert status.state == "fail" and "regret of heavy:" in status.detail
