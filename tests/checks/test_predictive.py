import numpy as np
import pytest

from patro_sim._checks.predictive import largest_discrepancy, loo_pit_status, predictive_status
from tests.stand_ins import FAULTY_OUTCOMES, fitted, sound_outcomes


@pytest.mark.parametrize("model", ["normal", "unknown sigma", "binary", "count"])
def test_sound_outcomes_pass(model):
    rng, p_values = np.random.default_rng(1), []
    for _ in range(40):
        fit = fitted(rng, sound_outcomes(rng, model, 10), model, 1000)
        p_values.append(largest_discrepancy(fit).p_value)
        assert loo_pit_status(fit).state == "pass"
    assert np.mean(np.array(p_values) < 0.1) < 0.1 + 3 * np.sqrt(0.09 / 40)


@pytest.mark.parametrize("seed", [0, 1, 214])  # the last is ArviZ's own
def test_ties_are_not_broken_with_the_stream_that_made_the_data(seed):
    outcomes = 1.0 * (np.random.default_rng(seed).random(100) < 0.5)
    assert loo_pit_status(fitted(np.random.default_rng(5), outcomes, "binary")).state == "pass"


def test_units_that_no_parameter_touches_are_tested_too():
    rng = np.random.default_rng(0)
    for scale, state in (1, "pass"), (3, "fail"):
        fit = fitted(rng, rng.normal(size=100) * np.repeat([scale, 1], 50), "normal", 1000)
        fit["log_likelihood/outcome"][..., :50] = -1.0
        assert loo_pit_status(fit).state == state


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
    status = predictive_status(fitted(rng, draw(rng), model))
    assert status.state == "fail" and named in status.detail


def test_an_arm_with_no_successes_is_ordinary_and_a_rate_far_from_the_models_is_not():
    rng = np.random.default_rng(3)
    fit = fitted(rng, np.zeros(100), "binary")
    assert predictive_status(fit).state == "pass"
    replicates = fit["posterior_predictive/outcome"]
    replicates[...] = rng.random(replicates.shape) < 0.3
    assert "success rate is 0," in predictive_status(fit).detail


@pytest.mark.parametrize(("scale", "said"), [(1.6, "vary more"), (0.5, "vary less")])
def test_loo_pit_says_which_way_the_spread_is_wrong(scale, said):
    rng = np.random.default_rng(4)
    status = loo_pit_status(fitted(rng, scale * rng.normal(size=100), "normal", 1000))
    assert status.state == "fail" and said in status.detail
