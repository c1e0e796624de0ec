"""What NUTS's verdict on a real dataset means for the decision."""

from pathlib import Path

import numpy as np
import pymc as pm
import pytest

import patro_sim
from patro_sim._engines.nuts import sampling
from tests.stand_ins import CRIPPLED

pytestmark = [pytest.mark.xdist_group("nuts"), pytest.mark.slow]
PLAIN = {"payoff": {"kind": "plain", "rollout_units": 1}}


def decide(model, seed=1):
    result = patro_sim.decide(PLAIN | {"simulation": {"seed": seed}}, model=model, out="page.html")
    return result, result["warnings"].item(), Path("page.html").read_text()


def test_a_right_answer_with_two_modes_is_not_called_unconfirmed():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("effect", 0.3, 1) ** 2, 0.1, observed=2.0)
    grid = np.linspace(-3, 3, 60_001)
    density = np.exp(-((grid - 0.3) ** 2) / 2 - (grid**2 - 2) ** 2 / 0.02)
    result, warnings, page = decide(model, seed=2)
    gain = float(result["expected_gain"].sel(rule="bayes"))
    assert gain == pytest.approx(np.average(grid, weights=density), rel=0.02)
    assert "but the results do not rest on NUTS" in page  # R-hat failed: the chains have parted
    assert "unconfirmed" not in warnings and "check failed" not in warnings
    assert "did not mix between the posterior" in page and "could not draw" not in page


def test_an_answer_that_nuts_cannot_judge_is_called_unconfirmed(monkeypatch):
    sample = sampling.sample
    monkeypatch.setattr(sampling, "sample", lambda model, rng, **_: sample(model, rng, **CRIPPLED))
    with pm.Model() as model:
        level = pm.Normal("level", 0, 10)
        pm.Normal("y", level + pm.Normal("effect", 0, 10) * np.array([1, 1.1]), observed=[0, 1.0])
    assert "unconfirmed" in decide(model)[1]
