"""The rules that a scenario may name under `[rules]`."""

import json
import re
import tomllib

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq

import patro_sim
from tests.cases import REFERENCE, SPIKE, STUDENT, UNEVEN, by_rule, scenario, slow
from tests.mixtures import Mixture

EXPECTED = json.loads((REFERENCE / "rules" / "expected.json").read_text())


@pytest.mark.parametrize("name", EXPECTED)
def test_reference_regrets_by_integration_and_by_monte_carlo(name):
    path = REFERENCE / "rules" / f"{name}.toml"
    exact, sampled = by_rule(patro_sim.solve(path)), patro_sim.run(path)
    assert {rule: exact[rule] for rule in EXPECTED[name]} == pytest.approx(EXPECTED[name], rel=5e-4)
    for rule, value in EXPECTED[name].items():
        assert abs(by_rule(sampled)[rule] - value) < 4 * by_rule(sampled, "regret_mcse")[rule]


def test_rules_under_a_point_mass_match_closed_forms_in_each_dataset():
    path = REFERENCE / "rules" / "rules_spike.toml"
    model, found = Mixture.of(tomllib.loads(path.read_text())), by_rule(patro_sim.solve(path))

    def where_below_zero_is(share):
        return brentq(lambda d: model.cdf(0.0, model.given(d)) - share, 0, 9, xtol=1e-13)

    def median(posterior):
        if model.cdf(0.0, posterior) >= 0.5:
            return 0.0
        return brentq(lambda effect: model.cdf(effect, posterior) - 0.5, 0, 40, xtol=1e-13)

    def regret(start, acted_on):
        def gain(d):
            return float(model.gain(acted_on(model.given(d)), model.given(d)))

        ends = sorted([start, max(start, where_below_zero_is(0.5)), 25])
        return model.oracle - quad(gain, *ends[:2])[0] - quad(gain, *ends[1:])[0]

    expected = {
        "by_hand": regret(where_below_zero_is(0.9), median),
        "chance_to_win": regret(where_below_zero_is(0.4), lambda given: given[0] @ given[1]),
    }
    assert {rule: found[rule] for rule in expected} == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    "tables",
    [
        {"prior": SPIKE},
        {"prior": STUDENT, "belief": SPIKE},
        slow({"heterogeneity": UNEVEN}),
    ],
    ids=["point mass", "wrong belief", "heterogeneous"],
)
def test_deciding_each_dataset_directly_gives_what_the_table_gives(tables):
    rules = {
        "chance": {"kind": "probability", "threshold": 0.8},
        "risk": {"kind": "expected_loss", "threshold": 0.05},
    }
    table, direct = (
        patro_sim.solve(scenario(**tables, rules=rules, simulation={"interpolate": flag}))
        for flag in (True, False)
    )
    error = table["integration_error"] + direct["integration_error"]
    assert (np.abs(table["regret"] - direct["regret"]) <= error).all()
    assert (error < 1e-3 * table["regret"]).all()
    assert (table["regret"] != direct["regret"]).all()


def test_a_swept_key_is_never_better_than_the_tuned_one(cli):
    sweep = 'sweep={"rules.low_risk.threshold" = [0.03, 0.08, 0.1, 0.12, "tune"]}'
    cells = [c["rules"] for c in cli.json("solve", "industry_rules", "--set", sweep)["cells"]]
    *swept, tuned = (cell["low_risk"] for cell in cells)
    assert [rule["parameters"]["threshold"] for rule in swept] == [0.03, 0.08, 0.1, 0.12]
    best = min(swept, key=lambda rule: rule["regret"])
    assert 0.98 * best["regret"] < tuned["regret"] <= best["regret"]
    # With known σ, any rule that rises with d reaches the same threshold.
    for other in "chance_to_win_tuned", "rollout_only":
        assert tuned["regret"] == pytest.approx(cells[0][other]["regret"], rel=1e-7)


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ('{patro={kind="probability"}}', "patro.*built-in"),
        ('{mine={kind="probabilty"}}', "mine.*Did you mean 'probability'"),
        ("{mine={threshold=0.9}}", "mine.kind"),
        ('{mine={kind="probability", threshold=95}}', "mine.threshold"),
        ('{mine={kind="probability", threshold="tuned"}}', 'mine.threshold.*"tune"'),
        ('{mine={kind="expected_loss"}}', "mine.threshold"),
        ('{mine={kind="significance", alpha=0.1}}', "mine.alpha.*level"),
    ],
)
def test_a_bad_table_is_refused_by_name(cli, rules, message):
    assert re.search(message, cli.refusal("solve", "plain", "--set", f"rules={rules}"))
