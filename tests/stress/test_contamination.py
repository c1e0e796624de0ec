import json
import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import patro_sim
from patro_sim._stress.contamination import Contamination
from tests import brute_force
from tests.cases import NORMAL, PAYOFFS, REFERENCE, SPIKE, STUDENT, scenario, slow
from tests.stress.witness import EXPECTED, SCENARIO, confirm

PLUGIN = """
import patro_sim

class Superstitious(patro_sim.Rule):
    kind = "superstitious"
    unlucky: float

    def decide(self, posterior, problem):
        rollout = (posterior.mean > 0) & (abs(posterior.estimate - self.unlucky) > 0.1)
        return rollout, problem.best_action(posterior.mean)
"""


@pytest.mark.parametrize("case", EXPECTED["contaminated"], ids=lambda case: str(case["upper"]))
def test_the_reference_values_hold(cli, case):
    bounds = "--lower", case["lower"], "--upper", case["upper"]
    found = cli.json("stress", SCENARIO, "--contaminate", case["share"], *bounds, "--out", "out")
    assert (found["rule"], found["exact"], found["warnings"]) == ("patro", True, [])
    assert found["gap_to_bayes"] == pytest.approx(case["gap_to_bayes"], rel=1e-4)
    assert found["prior"]["components"][-1]["c"] == pytest.approx(case["at"], abs=2e-3)
    confirm(cli, found, "out")
    assert Path("out/report.html").read_text().count("<img") == 5


@pytest.mark.parametrize(
    "name", ["binary", slow("heterogeneous"), slow("count"), slow("unknown_sigma")]
)
def test_the_reference_values_hold_for_other_experiments(name):
    folder = REFERENCE / "wrong_prior"
    case = json.loads((folder / "expected.json").read_text())[name]
    bounds = {"lower": case["lower"], "upper": case["upper"]}
    found = patro_sim.stress(
        folder / f"{name}.toml", rule="bayes", contaminate=case["share"], **bounds
    )
    assert found["exact"] and found["worst_place"] == pytest.approx(case["at"], abs=0.03)
    # The scan is by reweighting, and the gap reported is by `solve`.
    for gap in found["worst_gap"], found["gap_by_place"].max():
        assert gap == pytest.approx(case["gap_to_bayes"], rel=0.01)
    area = np.trapezoid(found["gap_density"], found["data_difference"])
    assert area == pytest.approx(case["gap_to_bayes"], rel=0.05)


def test_with_every_effect_astray_the_gap_is_the_rules_worst_regret():
    """Rolling out when d > 0 forgoes τ·Φ(−τ/se), which is greatest at 0.751792·se."""
    found = patro_sim.stress(
        scenario(payoff="plain", n=16), contaminate=1, lower=0, upper=2, out="out"
    )
    assert found["worst_gap"] == pytest.approx(0.169971 * 0.5 * 16, rel=1e-4) and found["exact"]
    assert found["worst_place"] == pytest.approx(0.751792 * 0.5, abs=1e-3)


def test_a_range_of_thousands_of_standard_errors_is_scanned_where_it_matters():
    found = patro_sim.stress(scenario(payoff="plain", n=16), contaminate=1, lower=-900, upper=900)
    assert found["worst_gap"] == pytest.approx(0.169971 * 0.5 * 16, rel=1e-4)


def test_the_curves_match_a_dense_grid():
    """Under `plain` and a symmetric belief, every tuned rule rolls out when d > 0."""
    found = patro_sim.stress(scenario(STUDENT, "plain"), contaminate=0.2, lower=-2, upper=1)
    effect, mass = brute_force.discretise(stats.t(3, 0, 0.5), -15, 15, 500)

    def gap(share, place):
        world = np.append(effect, place), np.append((1 - share) * mass, share)
        regret = brute_force.regrets(*world, PAYOFFS["plain"], 10)
        return pytest.approx(regret["naive"] - regret["bayes"], rel=3e-3)

    for k in 6, 12, 22:
        assert found["gap_by_place"][k] == gap(0.2, found["scan_place"][k].item())
    assert found["gap_by_share"][-1] == gap(0.5, found["worst_place"].item())
    assert found["worst_gap"] >= found["gap_by_place"].max() * (1 - 1e-4)


def test_the_gap_by_dataset_adds_up_to_the_gap():
    found = patro_sim.stress(scenario(SPIKE, "service"), contaminate=0.05, lower=-1, upper=1)
    area = np.trapezoid(found["gap_density"], found["data_difference"])
    assert area == pytest.approx(found["worst_gap"].item(), rel=0.02)


@pytest.mark.slow
def test_a_narrow_flaw_in_a_users_rule_is_found(cli):
    Path("mine.py").write_text(PLUGIN)
    rule = "--set", "rules.a b={kind='superstitious', unlucky=2.3}", "--rule", "a b"
    search = "--contaminate", 0.1, "--lower", -3, "--upper", 3, "--set", "experiment.n=400"
    found = cli.json("stress", SCENARIO, "--plugin", "mine.py", *rule, *search, "--out", "out")
    assert found["exact"] and found["at"] == pytest.approx(2.3, abs=0.02)
    again = cli.json("solve", "out/worst.toml", "--plugin", "mine.py")["cells"][0]["rules"]
    assert again["a b"]["gap_to_bayes"] == found["gap_to_bayes"]


def test_a_firm_keeps_its_belief_and_text_stays_text():
    title = '<b>"$x$" \\ é'
    document = scenario(belief=NORMAL | {"sigma": 2.0}, title=title)
    document["simulation"] = {"engine": "conjugate"}
    found = patro_sim.stress(document, rule="pto", contaminate=0.1, lower=0, upper=1, out="out")
    worst = tomllib.loads(Path("out/worst.toml").read_text())
    assert worst["belief"] == document["belief"] and worst["title"].endswith(title)
    assert worst["prior"] == json.loads(found["prior"].item())
    assert "<b>" not in Path("out/report.html").read_text()


def test_a_search_that_solve_does_not_bear_out_is_not_called_exact(monkeypatch):
    right = Contamination.gap
    monkeypatch.setattr(Contamination, "gap", lambda *arguments: 1.5 * right(*arguments))
    with pytest.warns(patro_sim.Caution, match="solved in full it is 1.294"):
        found = patro_sim.stress(SCENARIO, contaminate=0.1, lower=-3, upper=3)
    assert not found["exact"]
