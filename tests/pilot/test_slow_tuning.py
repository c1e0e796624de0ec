"""`decide` on models whose rules would be slow to tune."""

import numpy as np
import pymc as pm
import pytest

import patro_sim
from patro_sim._evaluation.tuning import drawn
from tests.cases import PAYOFFS
from tests.engines import hard

SCENARIO = {"payoff": PAYOFFS["newsvendor"] | {"sigma": 1.0, "rollout_units": 100}}
WITH_PRIOR = SCENARIO | {"prior": {"dist": "Normal", "mu": 0.0, "sigma": 1.0}}


class Arms(patro_sim.Experiment):
    kind = "test_arms"

    def model(self, effect):
        return pm.Normal("y", pm.Normal("baseline") + effect * self.treated)


@pytest.mark.slow
def test_slow_tuning_is_left_out_unless_asked_for_and_the_bayes_decision_stands(monkeypatch):
    given = {"experiment": Arms(n=6), "observed": np.array([0.1, -0.4, 0.6, 1.2, 0.3, 1.5])}
    usual = patro_sim.decide(WITH_PRIOR, **given)
    assert "patro" in usual["rule"] and not usual["warnings"].item()

    monkeypatch.setattr(drawn, "_LONG_WAIT", 0.0)
    with pytest.warns(patro_sim.Caution, match="left out.*--tune"):
        quick = patro_sim.decide(WITH_PRIOR, **given)
    assert quick["rule"].values.tolist() == ["bayes", "pto"]
    assert quick["expected_gain"].equals(usual["expected_gain"].sel(rule=quick["rule"]))
    asked = patro_sim.decide(WITH_PRIOR, tune=True, **given)
    assert asked["expected_gain"].equals(usual["expected_gain"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:PATRO and the other tuned rules")
def test_zero_inflated_stores_have_the_reference_posterior():
    result = patro_sim.decide(WITH_PRIOR, experiment=hard.OftenClosed(n=16), observed=hard.SALES)
    assert result["posterior_mean"] == pytest.approx(0.305, abs=5e-4)
    assert result["posterior_sd"] == pytest.approx(0.6435, abs=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:PATRO and the other tuned rules")
def test_the_constant_entries_of_a_correlation_factor_fail_no_check():
    warnings = patro_sim.decide(SCENARIO, model=hard.two_metrics())["warnings"].item().splitlines()
    assert all("tuned rules" in each for each in warnings)
