from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import patro_sim
from patro_sim import InputError
from tests.cases import EXPECTED, FAULTS, NORMAL, PAYOFFS, REFERENCE, STUDENT, UNEVEN, scenario
from tests.pilot.helpers import PLAIN, decide, figures, lines, sample, under_t, units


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
        {"prior": NORMAL, "payoff": PAYOFFS["plain"]}, units(sample(41, 0, 1), sample(41, 1, 7))
    )
    assert (float(result["sigma"]), result["rollout_units"]) == (pytest.approx(5), 82)
    assert "has no n" in result["notes"].item() and not result["warnings"].item()


@pytest.mark.parametrize(
    ("control", "treated", "warning"),
    [
        (sample(100, 0, 1), sample(100, 0.3, 1.05), ""),
        (
            sample(100, 0, 1),
            sample(100, 0.3, 2),
            "own standard error is 0.2236, but sigma = 1 gives 0.1414",
        ),
        (sample(150, 0, 1), sample(50, 0.3, 1), "arm ratio"),
        (sample(100, 0, 1), sample(100, 9, 1), "all but rules out"),
    ],
)
def test_data_that_contradict_the_scenario_draw_one_warning(control, treated, warning):
    found = decide(scenario(n=200), units(control, treated))["warnings"].item().splitlines()
    assert len(found) == bool(warning) and all(warning in text for text in found)


def test_one_unit_is_refused_only_where_a_variance_is_needed():
    assert decide(scenario(), units([1, 2], [3]))["effect"] == 1.5
    for document in scenario(heterogeneity=UNEVEN), scenario(sigma=None):
        with pytest.raises(InputError, match="treated arm has one unit"):
            decide(document, units([1, 2], [3]))


def test_welchs_error_goes_into_the_posterior(cli):
    files = FAULTS / "plain.toml", FAULTS / "uneven_arms.csv"
    found = cli.json("decide", *files, "--treatment", "arm", "--outcome", "y")
    assert found["se"] == pytest.approx(0.6179, abs=5e-5) and found["warnings"] == []
    grid, weight = under_t(found["effect"], found["se"], found["df"])
    assert found["posterior"]["mean"] == pytest.approx(grid @ weight) and found["se_cr1"] is None
    assert found["effect"] == pytest.approx(found["mean_treated"] - found["mean_control"])


def test_arms_whose_spreads_err_both_ways_get_no_warning_if_the_error_is_right():
    frame = units(sample(500, 0, 0.5), sample(500, 0.1, 1.75**0.5))
    assert lines(decide(scenario(n=1000), frame)) == []


@pytest.mark.parametrize(
    ("sizes", "experiment", "where"),
    [
        ((2_000_000, 2_009_000), {"gamma": 1.0}, "notes"),
        ((10_000, 9_000), {}, "warnings"),
        ((9_000, 1_000), {}, "notes"),
        ((9_000, 1_000), {"gamma": 1.0}, "warnings"),
        ((9_000, 1_030), {"gamma": 1 / 9}, None),
    ],
)
def test_uneven_arms_are_a_warning_only_against_a_plan(sizes, experiment, where):
    frame = units([0], [0.01]).assign(n=sizes, sd=5)
    result = decide(PLAIN | {"experiment": experiment}, frame, n="n", mean="y", sd="sd")
    said = [
        name for name in ("warnings", "notes") if f"{sizes[1]:,} treated" in result[name].item()
    ]
    assert said == [where] * bool(where)


def test_every_rule_is_shown_with_its_constants(cli):
    Path("mine.py").write_text(
        "import patro_sim\n"
        "class Cautious(patro_sim.Rule):\n"
        "    kind = 'cautious'\n"
        "    k: float\n"
        "    def decide(self, posterior, problem):\n"
        "        low = posterior.mean - self.k * posterior.sd\n"
        "        return low > problem.break_even, problem.best_action(low)\n"
    )
    own = 'rules={mine={kind="cautious", k=2}, chance={kind="probability", threshold=0.8}}'
    arguments = "decide", "service", "--effect", 0.6, "--se", 0.5, "--plugin", "mine.py"
    rules = cli.json(*arguments, "--set", own)["rules"]
    mean, sd = 0.48, 0.2**0.5  # so the chance to win is 86%
    assert (rules["mine"]["rollout"], rules["chance"]["rollout"]) == (False, True)
    assert rules["mine"]["action"] == pytest.approx(2 * np.exp(mean - 2 * sd - 1.5))
    assert rules["mine"]["parameters"] == {"k": 2}
    assert rules["mean_variance"]["parameters"] == pytest.approx({"k_r": 0.5, "k_o": 0.5}, rel=1e-3)
    assert "m + 0.5·v" in rules["mean_variance"]["recipe"]
    assert "mine" in cli(*arguments, "--set", own).stdout


def test_tipping_points_have_their_closed_forms():
    document = PLAIN | {"payoff": {"kind": "plain", "rollout_units": 1000, "rollout_cost": 200}}
    result = patro_sim.decide(document, effect=1.0, se=0.5)  # the posterior mean is 0.8·d + 0.2·m0
    names = "tipping_rollout_cost", "tipping_effect", "tipping_prior_shift"
    assert figures(result, *names) == pytest.approx([800, 0.25, -3], rel=1e-5)
    assert np.isnan(patro_sim.decide(document, effect=-1.0, se=0.5)["tipping_rollout_cost"])


@pytest.mark.parametrize("effect", [0.1, 1.2])
def test_at_each_tipping_point_the_gain_is_nil(effect):
    def gain(effect=effect, shift=0.0, null=0.8, cost=3.0):
        parts = [{"dist": "DiracDelta", "c": shift}, NORMAL | {"mu": shift}]
        prior = {"dist": "Mixture", "w": [null, 1 - null], "components": parts}
        document = scenario(prior, PAYOFFS["newsvendor"] | {"rollout_cost": cost})
        result = patro_sim.decide(document, effect=effect, se=0.6)
        return figures(result, "expected_gain")[0], result

    usual, result = gain()
    moves = {"effect": "effect", "shift": "prior_shift", "null": "null_share"}
    moves |= {"cost": "rollout_cost"}
    points = {key: float(result[f"tipping_{name}"]) for key, name in moves.items()}
    reached = {key: value for key, value in points.items() if np.isfinite(value)}
    assert len(reached) == (4 if usual > 0 else 2)
    for key, value in reached.items():
        assert abs(gain(**{key: value})[0]) < 1e-4 * abs(usual)


def test_a_tie_is_not_left_to_rounding(cli):
    files = "decide", FAULTS / "plain.toml", "--effect", 0
    for se in 0.3, 0.6, 0.7:
        assert (
            "Do not roll out. Rolling out is expected to gain nothing"
            in cli(*files, "--se", se).stdout
        )
