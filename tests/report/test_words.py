import re

import pytest

import patro_sim
from patro_sim._cli.views import comparison
from patro_sim._report.common import words
from tests.cases import NORMAL, SPIKE, STUDENT, scenario


def screen(capsys, document, **options):
    comparison.screen(patro_sim.solve(document, **options), theory=True)
    return capsys.readouterr().out


def test_rules_that_decide_alike_share_a_row(capsys):
    shown = screen(capsys, scenario(payoff="plain"))
    assert re.findall(r"^(\w+) +\d", shown, re.M) == ["bayes", "patro", "significance"] * 2
    assert "The same as bayes: rollout_only (q_r 0.5), operations_only, pto, naive, mean_" in shown
    assert "PATRO is the same as Bayes, and is the same as PTO." in shown and "q_o" not in shown


def test_regret_that_is_only_rounding_is_shown_as_none(capsys):
    shown = screen(capsys, scenario(NORMAL | {"mu": 12.0}, "plain"))
    assert "no regret to speak of" in shown and not re.search(r"\de-\d|0\.0000", shown)


def test_the_recipe_of_mean_variance_has_its_constants(capsys):
    results = patro_sim.solve(scenario(SPIKE))
    used = comparison.document(results)["cells"][0]["rules"]["mean_variance"]["parameters"]
    comparison.screen(results, theory=False)
    (recipe,) = re.findall("^mean_variance: .*", capsys.readouterr().out, re.M)
    assert all(f"{abs(used[key]):.4g}·v" in recipe for key in ("k_r", "k_o"))


def test_a_failed_assumption_says_what_is_true(capsys):
    shown = screen(capsys, scenario(payoff="service"))
    assert "Assumption (iv) fails: Π grows faster than any polynomial." in shown
    assert "assumptions (i), (ii), (iii) and (v) hold" in shown


def test_regret_that_grows_with_the_rollout_is_explained():
    document = scenario(payoff="plain", sweep={"experiment.n": [2, 4]})
    assert "rollout_units follows n" in words.remarks(patro_sim.solve(document))[0]
    assert not words.remarks(patro_sim.solve(document, overrides={"payoff.rollout_units": 50}))


@pytest.fixture(scope="module")
def sweep():
    return patro_sim.solve(scenario(STUDENT, sweep={"experiment.n": [10, 20]}))


@pytest.mark.parametrize(
    ("gaps", "savings", "said"),
    [
        ([0.001749, 0], [-0.0017, 0], "is the same as Bayes throughout, and is the same as PTO"),
        ([1, 2], [-0.5, 4], "2.00% more regret than Bayes at its worst, and has from 0.500% more"),
        ([0, 0], [0, -3], "has up to 3.00% more regret than PTO"),
        ([0, 0], [12, 3], "has 3.00% to 12.0% less regret than PTO"),
    ],
)
def test_the_verdict_of_a_sweep(sweep, gaps, savings, said):
    results = sweep.copy(deep=True)
    results["gap_to_bayes_pct"].loc[:, "patro"] = gaps
    results["improvement_over_pto_pct"].loc[:, "patro"] = savings
    assert said in words.verdict(results)
