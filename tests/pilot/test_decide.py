import numpy as np
import pandas as pd
import pytest
from scipy import stats

import patro_sim
from patro_sim import InputError
from tests.cases import EXPECTED, NORMAL, PAYOFFS, REFERENCE, STUDENT, UNEVEN, scenario


def units(control, treated):
    return pd.DataFrame({"w": [0] * len(control) + [1] * len(treated), "y": [*control, *treated]})


def sample(size, mean, sd):
    """Outcomes with exactly this mean and sd."""
    return mean + sd * stats.zscore(np.arange(size), ddof=1)


def decide(document, control, treated):
    return patro_sim.decide(document, units(control, treated), treatment="w", outcome="y")


@pytest.mark.parametrize("name", EXPECTED["decide"])
def test_reference_decisions(cli, shared_data, name):
    expected = dict(EXPECTED["decide"][name])
    data, flags = shared_data / expected.pop("data"), expected.pop("flags").split()
    found = cli.json("decide", REFERENCE / f"{name}.toml", data, *flags)
    for prefix, table in ("posterior", found["posterior"]), ("bayes", found["rules"]["bayes"]):
        found |= {f"{prefix}_{key}": value for key, value in table.items()}
    assert {key: found[key] for key in expected} == pytest.approx(expected, rel=1e-5)


def test_an_estimate_gives_the_closed_form_decision(cli):
    found = cli.json("decide", "service", "--effect", -0.1, "--se", 0.5)
    mean, variance = -0.08, 0.2
    rate = np.exp(mean + variance / 2)
    gain = 10 * 2 * np.exp(-3) * (rate**2 - 1)
    assert found["posterior"]["prob_positive"] == pytest.approx(
        stats.norm.cdf(mean / variance**0.5)
    )
    for rule in "bayes", "patro":
        decision = found["rules"][rule]
        assert decision["rollout"] is True and found["rules"]["pto"]["rollout"] is False
        assert (decision["action"], decision["expected_gain"]) == pytest.approx(
            (2 * np.exp(-1.5) * rate, gain)
        )
    assert found["expected_loss"]["hold"] - found["expected_loss"]["rollout"] == pytest.approx(gain)
    assert "The rules disagree" in cli("decide", "service", "--effect", -0.1, "--se", 0.5).stdout


def test_a_tiny_conversion_lift_is_an_ordinary_input():
    document = {
        "prior": NORMAL | {"sigma": 2e-4},
        "payoff": {"kind": "plain", "rollout_units": 1e7},
    }
    bayes = patro_sim.decide(document, effect=3e-4, se=1e-4).sel(rule="bayes")
    assert float(bayes["expected_gain"]) == pytest.approx(2400)


def test_decide_needs_only_the_posterior_expectation():
    result = patro_sim.decide(scenario(STUDENT, "service"), effect=1.0, se=0.6)
    effect = np.linspace(-8, 12, 20_001)
    weight = stats.t.pdf(effect, 3, 0, 0.5) * stats.norm.pdf(1, effect, 0.6)
    action = 2 * np.average(np.exp(effect - 1.5), weights=weight)
    assert float(result["action"].sel(rule="bayes")) == pytest.approx(action)
    assert "patro" not in result["rule"] and "cannot be tuned" in result["warnings"].item()


def test_sigma_and_n_come_from_the_data_when_the_scenario_has_none():
    result = decide(
        {"prior": NORMAL, "payoff": PAYOFFS["plain"]}, sample(41, 0, 1), sample(41, 1, 7)
    )
    assert (float(result["sigma"]), result["rollout_units"]) == (pytest.approx(5), 82)
    assert "has no n" in result["notes"].item() and not result["warnings"].item()


@pytest.mark.parametrize(
    ("control", "treated", "warning"),
    [
        (sample(100, 0, 1), sample(100, 0.3, 1.05), ""),
        (sample(100, 0, 1), sample(100, 0.3, 2), "own standard error is 0.2236, but sigma = 1 gives 0.1414"),
        (sample(150, 0, 1), sample(50, 0.3, 1), "arm ratio"),
        (sample(100, 0, 1), sample(100, 9, 1), "all but rules out"),
    ],
)
def test_data_that_contradict_the_scenario_draw_one_warning(control, treated, warning):
    found = decide(scenario(n=200), control, treated)["warnings"].item().splitlines()
    assert len(found) == bool(warning) and all(warning in text for text in found)


def test_one_unit_is_refused_only_where_a_variance_is_needed():
    assert decide(scenario(), [1, 2], [3])["effect"] == 1.5
    for document in scenario(heterogeneity=UNEVEN), scenario(sigma=None):
        with pytest.raises(InputError, match="treated arm has one unit"):
            decide(document, [1, 2], [3])
