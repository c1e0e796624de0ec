import numpy as np
import pytest
from scipy.special import ndtr

from patro_sim._checks.diagnostics import loo_status, predictive_status
from patro_sim._checks.predictive import LeaveOneOut, arm_names, largest_discrepancy
from tests.stand_ins import FAULTY_OUTCOMES, fitted, sound_outcomes

TREATED = arm_names(np.repeat([0, 1], 50))


def test_loo_pit_is_that_of_leaving_each_outcome_out():
    rng = np.random.default_rng(0)
    outcomes = rng.normal(size=10)
    found = LeaveOneOut.of(outcomes, *fitted(rng, outcomes, "normal", 40_000))
    arms = outcomes.reshape(2, 5)
    others = (arms.sum(axis=1, keepdims=True) - arms) / 4
    assert found.pit == pytest.approx(ndtr((arms - others).ravel() / np.sqrt(1.25)), abs=0.01)


@pytest.mark.parametrize("model", ["normal", "unknown sigma", "binary", "count"])
def test_sound_outcomes_pass(model):
    rng, p_values = np.random.default_rng(1), []
    for _ in range(60):
        outcomes = sound_outcomes(rng, model, 10)
        replicated, density = fitted(rng, outcomes, model, 1000)
        p_values.append(largest_discrepancy(outcomes, replicated, TREATED[45:55]).p_value)
        assert loo_status(LeaveOneOut.of(outcomes, replicated, density)).state == "pass"
    assert np.mean(np.array(p_values) < 0.1) < 0.1 + 3 * np.sqrt(0.09 / 60)


@pytest.mark.parametrize(
    ("fault", "named"),
    [
        ("σ is 0.6 times that stated", "spread"),
        ("one outcome is 8σ out", "treated arm's"),
        ("log-normal outcomes, σ fitted", "skewness"),
        ("counts have 2.5 times the variance", "variance over mean"),
    ],
)
def test_a_fault_is_found_and_named(fault, named):
    rng, (model, draw) = np.random.default_rng(2), FAULTY_OUTCOMES[fault]
    outcomes = draw(rng)
    status = predictive_status(
        largest_discrepancy(outcomes, fitted(rng, outcomes, model)[0], TREATED)
    )
    assert status.state == "fail" and named in status.detail


def test_an_arm_with_no_successes_is_ordinary_and_a_rate_far_from_the_models_is_not():
    rng, outcomes = np.random.default_rng(3), np.zeros(100)
    rare, common = (1.0 * (rng.random((4000, 100)) < rate) for rate in (0.01, 0.3))
    assert predictive_status(largest_discrepancy(outcomes, rare, TREATED)).state == "pass"
    assert "success rate is 0," in predictive_status(largest_discrepancy(outcomes, common)).detail


@pytest.mark.parametrize(("scale", "said"), [(1.6, "vary more"), (0.5, "vary less")])
def test_loo_pit_says_which_way_the_spread_is_wrong(scale, said):
    rng = np.random.default_rng(4)
    outcomes = scale * rng.normal(size=100)
    status = loo_status(LeaveOneOut.of(outcomes, *fitted(rng, outcomes, "normal", 1000)))
    assert status.state == "fail" and said in status.detail
