"""`decide` on models whose rules would be slow to tune."""

import numpy as np
import pymc as pm
import pytest

import patro_sim
from patro_sim._evaluation.tuning import drawn
from tests.cases import PAYOFFS

SCENARIO = {"payoff": PAYOFFS["newsvendor"] | {"sigma": 1.0, "rollout_units": 100}}
WITH_PRIOR = SCENARIO | {"prior": {"dist": "Normal", "mu": 0.0, "sigma": 1.0}}


class Arms(patro_sim.Experiment):
    kind = "test_arms"

    def model(self, effect):
        return pm.Normal("y", pm.Normal("baseline") + effect * self.treated)


class OftenClosed(patro_sim.Experiment):
    """A store that sold nothing may have been closed, or may have a low level."""

    kind = "test_often_closed"

    def model(self, effect):
        level = pm.Normal("level", 0, 2, shape=self.n) + pm.Normal("base", 3, 0.3)
        rate = pm.math.exp(level + effect * self.treated)
        return pm.ZeroInflatedPoisson("y", psi=0.7, mu=rate[:, None], shape=(self.n, 2))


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
    first = [0, 31, 0, 12, 0, 0, 0, 20, 45, 0, 140, 0, 25, 0, 6, 90]
    second = [0, 0, 0, 15, 0, 66, 0, 17, 51, 9, 0, 0, 30, 71, 8, 102]
    result = patro_sim.decide(
        WITH_PRIOR, experiment=OftenClosed(n=16), observed=np.c_[first, second]
    )
    assert result["posterior_mean"] == pytest.approx(0.305, abs=5e-4)
    assert result["posterior_sd"] == pytest.approx(0.6435, abs=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:PATRO and the other tuned rules")
def test_the_constant_entries_of_a_correlation_factor_fail_no_check():
    treated = np.repeat([0.0, 1.0], 15)[:, None] * [1, 0]
    metrics = np.random.default_rng(2).normal(size=(30, 2)) + treated
    with pm.Model() as model:
        factor = pm.LKJCorr("factor", n=2, eta=2)
        pm.MvNormal("y", pm.Normal("effect", 0, 2) * treated, chol=factor, observed=metrics)
    warnings = patro_sim.decide(SCENARIO, model=model)["warnings"].item().splitlines()
    assert all("tuned rules" in each for each in warnings)
