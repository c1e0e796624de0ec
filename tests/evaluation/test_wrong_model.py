"""A firm that fits another model than the one that made its data."""

import json

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import patro_sim
from patro_sim import Caution, Experiment, InputError
from patro_sim._checks.calibration import OF_TRUE_MODEL
from patro_sim._posteriors.conjugate import NormalPosterior
from tests.cases import NORMAL, PAYOFFS, REFERENCE, STUDENT, UNEVEN, by_rule, scenario, slow

FOLDER = REFERENCE / "wrong_model"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
LOGNORMAL = {"dist": "LogNormal", "mu": 0.0, "sigma": 0.5}
BASELINE = {"dist": "Normal", "mu": -1.0, "sigma": 0.3}
BINARY = {"n": 60, "outcome": "binary", "baseline": BASELINE}
ONE_UNIT = {"kind": "plain", "rollout_units": 1}
FEW = {"simulation.datasets": 4000}


@pytest.mark.parametrize(
    "case", ["noise_understated", "sigma_taken_as_known", slow("outliers_ignored")]
)
@pytest.mark.parametrize("command", ["solve", slow("run")])
def test_regrets_match_the_reference(cli, case, command):
    options = ["--no-report", "--out", "results"] * (command == "run")
    (cell,) = cli.json(command, FOLDER / f"{case}.toml", *options)["cells"]
    expected = dict(EXPECTED[case])
    tolerance = expected.pop("tolerance")
    for rule, regret in expected.items():
        found = cell["rules"][rule]
        assert abs(found["regret"] - regret) < tolerance * regret + 4 * found.get("regret_mcse", 0)
    right = cell["rules"]["bayes"]
    allowed = tolerance * expected["bayes_true"] + 4 * right["right_model_error"]
    assert abs(right["right_model_regret"] - expected["bayes_true"]) < allowed
    assert cell["warnings"] == []


def test_a_firm_tunes_its_rules_and_tests_its_estimate_under_its_own_model():
    prior = {"dist": "Laplace", "mu": 0.0, "b": 0.7}
    own = patro_sim.solve(scenario(prior, PAYOFFS["newsvendor"] | {"sigma": 1.0}, sigma=0.5))
    wrong = patro_sim.solve(scenario(prior, analysis={"sigma": 0.5}))
    for name in "q_r", "q_o":
        assert by_rule(wrong, name)["patro"] == pytest.approx(by_rule(own, name)["patro"], abs=1e-4)
    normal = patro_sim.solve(scenario(analysis={"sigma": 0.5}))
    rate = stats.norm.sf(1.959964 * np.sqrt(0.1) / np.sqrt(1.4))
    assert by_rule(normal, "rollout_rate")["significance"] == pytest.approx(rate, rel=1e-5)


def test_an_analysis_that_is_right_costs_nothing_and_combines_with_a_belief():
    same = patro_sim.solve(scenario(STUDENT, belief=NORMAL, analysis={"sigma": 1.0}))
    plain = patro_sim.solve(scenario(STUDENT, belief=NORMAL))
    assert by_rule(same) == pytest.approx(by_rule(plain), rel=1e-6)
    assert by_rule(same, "right_model_regret")["patro"] == pytest.approx(
        by_rule(plain)["patro"], 1e-4
    )


def threshold_regret(threshold, noise_variance, mean=0.0):
    """Of rolling out one unit when an estimate N(τ, that variance) exceeds it; τ ~ N(mean, 1)."""
    spread = np.sqrt(1 + noise_variance)
    z = (threshold - mean) / spread
    oracle = mean * stats.norm.cdf(mean) + stats.norm.pdf(mean)
    return oracle - mean * stats.norm.sf(z) - stats.norm.pdf(z) / spread


def test_ignoring_heterogeneity_has_the_regret_of_a_threshold_on_the_estimate():
    tables = {"heterogeneity": UNEVEN | {"affects_payoff": False}, "analysis": {"sigma": 1.0}}
    found = by_rule(patro_sim.solve(scenario(NORMAL | {"mu": 0.5}, ONE_UNIT, **tables)))
    expected = stats.invgamma(4, scale=6).expect(
        lambda variance: threshold_regret(-0.5 * 0.4, (1 + variance) / 5, 0.5),
        lb=1,
        conditional=True,
    )
    assert found["bayes"] == pytest.approx(expected, rel=1e-4)
    assert found["bayes_true"] < found["bayes"]


class Clusters(Experiment):
    """Pairs of neighbours share a shock, and the arms alternate by pair."""

    shock: float = 1.0

    @property
    def treated(self):
        return (np.arange(self.n) // 2 + 1) % 2

    def model(self, effect):
        level = pm.Normal("level", 0, 30) + pm.Normal("shock", 0, self.shock, shape=self.n // 2)
        return pm.Normal("outcome", level[np.arange(self.n) // 2] + effect * self.treated, 1.0)


class Plain(Experiment):
    sigma: float = 1.0
    level_sd: float = 30.0

    def model(self, effect):
        level = pm.Normal("level", 0, self.level_sd) if self.level_sd else 0
        return pm.Normal("outcome", level + effect * self.treated, self.sigma)


def assert_near(results, rule, expected):
    error = by_rule(results, "regret_mcse")[rule]
    assert abs(by_rule(results)[rule] - expected) < 4 * error < 0.5 * expected


@pytest.mark.slow
@pytest.mark.parametrize("analysis", [None, Plain()])
def test_ignoring_clusters_in_any_order_of_the_units(analysis):
    document = {"prior": NORMAL | {"mu": 0.5}, "payoff": ONE_UNIT, "analysis": {"sigma": 1.0}}
    asked = {"experiment": Clusters(n=12), "analysis": analysis, "overrides": FEW}
    results = patro_sim.run(document, **asked, out="results")
    assert_near(results, "bayes", threshold_regret(-0.5 / 3, 1.0, 0.5))
    assert_near(results, "bayes_true", threshold_regret(-0.5, 1.0, 0.5))
    assert results["warnings"].item() == ""


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 2])
def test_a_firm_may_need_more_of_the_outcomes_than_the_world_does(workers):
    document = scenario(NORMAL | {"mu": 0.5}, ONE_UNIT)
    results = patro_sim.run(document, analysis=Plain(sigma=2.0), overrides=FEW, workers=workers)
    assert_near(results, "bayes", threshold_regret(-0.5 * 1.6, 0.4, 0.5))
    assert_near(results, "bayes_true", threshold_regret(-0.5 * 0.4, 0.4, 0.5))


@pytest.mark.slow
def test_a_firm_that_knows_the_baseline_is_scored_at_the_true_effect():
    with pytest.warns(Caution, match="scored at each dataset's true effect"):
        results = patro_sim.solve(scenario(payoff=ONE_UNIT), analysis=Plain(level_sd=0.0))
    assert_near(results, "bayes", threshold_regret(0, 0.2))
    assert_near(results, "bayes_true", threshold_regret(0, 0.4))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("experiment", "analysis"),
    [
        ({"n": 10, "sigma": 1.0}, {"sigma": LOGNORMAL}),
        ({"n": 10, "sigma": LOGNORMAL}, {"outcome": "student_t", "nu": 3, "sigma": 1.0}),
        ({"n": 10, "outcome": "student_t", "nu": 4, "sigma": 1.0}, {"sigma": LOGNORMAL}),
    ],
)
def test_any_two_kinds_agree_with_the_regret_at_the_true_effect(experiment, analysis):
    document = scenario(payoff=PAYOFFS["newsvendor"] | {"sigma": 1.0}, analysis=analysis)
    results = patro_sim.run(document | {"experiment": experiment}, overrides=FEW)
    states = {each["check"]: each["state"] for each in json.loads(results["checks"].item())}
    assert states["Regret at the true effect"] == states[OF_TRUE_MODEL] == "pass"
    assert by_rule(results)["bayes"] > by_rule(results)["bayes_true"]


def test_zeros_and_ones_taken_as_normal_match_a_sum_over_the_totals():
    experiment = {"n": 40, "outcome": "binary", "baseline": -1.0}
    document = {"experiment": experiment, "analysis": {"sigma": 0.5}, "prior": NORMAL}
    with pytest.warns(Caution, match="log odds ratio, but the analysis estimates a difference"):
        found = patro_sim.solve(document | {"payoff": ONE_UNIT | {"rollout_cost": 0.07}})
    effect = np.linspace(-7, 7, 14_001)
    totals = np.arange(21)[:, None]
    control = stats.binom.pmf(totals, 20, stats.logistic.cdf(-1))
    rolls = (control * stats.binom.sf(totals + 1, 20, stats.logistic.cdf(effect - 1))).sum(axis=0)
    regret = np.maximum(effect - 0.07, 0) - rolls * (effect - 0.07)
    assert by_rule(found)["bayes"] == pytest.approx(
        regret @ stats.norm.pdf(effect) / 1000, rel=1e-3
    )


def test_a_firm_that_takes_the_noise_as_known_orders_for_that_noise():
    learned = PAYOFFS["newsvendor"] | {"sigma": {"from": "sigma"}}
    results = patro_sim.solve(scenario(payoff=learned, sigma=LOGNORMAL, analysis={"sigma": 0.7}))
    rng = np.random.default_rng(0)
    effect, noise, scores = stats.norm.ppf(stats.qmc.Sobol(3, rng=rng).random(2**18)).T
    sigma, safety = np.exp(0.5 * scores), stats.norm.ppf(1 / 6)
    mean = (effect + sigma * np.sqrt(0.4) * noise) / (1 + 0.4 * 0.7**2)
    k = (mean + 0.7 * safety - effect) / sigma
    loss = sigma * (
        30 * (stats.norm.pdf(k) + k * stats.norm.cdf(k) - stats.norm.pdf(safety)) - 5 * k
    )
    regret = 10 * np.mean(10 * np.maximum(effect, 0) - (mean > 0) * (10 * effect - loss))
    assert by_rule(results)["pto"] == pytest.approx(regret, rel=2e-3)


def test_miscalibration_is_a_finding_and_the_page_says_what_each_rule_loses(cli):
    result = cli("solve", FOLDER / "noise_understated.toml", "--out", "results")
    assert "Cost of the wrong one" in result.stdout
    assert "Calibration" not in result.stderr
    checks = json.loads(patro_sim.load("results")["checks"].item())
    assert [(each["check"], each["state"]) for each in checks] == [
        ("Calibration", "note"),
        (OF_TRUE_MODEL, "pass"),
    ]
    # The firm's error has the variance (1 − w)² + 0.4·w² with w = 1/1.1, and it reckons on 1/11.
    coverage = 2 * stats.norm.cdf(1.96 * np.sqrt(1 / 11 / (0.41 / 1.21))) - 1
    reported = float(checks[0]["detail"].split("effect in ")[1].split("%")[0])
    assert reported == pytest.approx(100 * coverage, abs=2.5)
    page = open("results/report.html", encoding="utf-8").read()  # noqa: SIM115
    assert "What the wrong model costs" in page
    assert "All checks passed" in page


def test_a_fault_in_the_true_posterior_is_still_caught(monkeypatch):
    def shifted(self, effect, strict=False):
        return stats.norm.cdf(effect, self.mean + 0.2, self.sd)

    monkeypatch.setattr(NormalPosterior, "cdf", shifted)
    with pytest.warns(Caution, match=f"{OF_TRUE_MODEL} failed"):
        patro_sim.solve(FOLDER / "noise_understated.toml", out="results")


def test_design_sizes_a_test_for_a_firm_that_overstates_the_noise():
    document = scenario(NORMAL | {"mu": -0.5}, "plain", analysis={"sigma": 3.0})
    plan = patro_sim.design(document, population=1000, unit_cost=1.0).sel(rule="bayes")

    def gain(n):
        oracle = -0.5 * stats.norm.cdf(-0.5) + stats.norm.pdf(0.5)
        treated = np.round(n / 2)
        variance = 1 / treated + 1 / (n - treated)
        regret = threshold_regret(0.5 * 9 * variance, variance, -0.5)
        return (1000 - n) * (oracle - regret) - 0.5 * treated - n

    assert plan["expected_gain"] == pytest.approx(gain(np.arange(2, 999)).max(), rel=1e-4)


@pytest.mark.parametrize("asked", [{"contaminate": 0.1, "lower": -3, "upper": 3}, slow({})])
def test_stress_searches_with_the_firms_own_model(asked):
    worst = patro_sim.stress(FOLDER / "noise_understated.toml", **asked)
    assert worst["warnings"].item() == ""  # the search's gap is borne out by solving in full
    assert worst["worst_gap"] >= 0.99 * worst["own_gap"] > 1.8
    assert json.loads(worst.attrs["scenario"])["analysis"]["sigma"] == 0.5


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"analysis": {"kind": "varying_stores"}}, r"shape \(10, 4\).*shape \(10,\).*one number"),
        ({"analysis": {"outcome": "binary", "baseline": 0.0}}, "cannot occur.*0 or 1"),
        ({"analysis": {"kind": "normal"}}, r"analysis\.sigma: missing"),
        ({"analysis": {"sigma": 1.0, "n": 20}}, r"analysis\.n: leave it out"),
        ({"analysis": {"kind": "heterogeneous"}}, "is the world's"),
        ({"analysis": {"kind": "nromal"}}, r"analysis\.kind.*Did you mean 'normal'"),
        ({"analysis": {"sigma": -1.0}}, r"analysis\.sigma: must be"),
        (
            {"experiment": BINARY, "analysis": {"sigma": 1.0}}
            | {"payoff": {"kind": "conversion", "base_rate": {"from": "base_rate"}}},
            "no variable of the analysis",
        ),
        (
            {"experiment": {"n": 10, "outcome": "student_t", "nu": 3, "sigma": 0.3}}
            | {"analysis": {"sigma": 0.3}, "payoff": PAYOFFS["service"]},
            "infinite.*follows the estimate",
        ),
    ],
)
def test_a_bad_analysis_is_named_with_its_cause(tables, message):
    with pytest.raises(InputError, match=message):
        patro_sim.solve(scenario(payoff="plain") | tables)


def test_commands_without_a_true_model_refuse_it_by_name(cli):
    path = FOLDER / "noise_understated.toml"
    assert "analysis: decide" in cli.refusal("decide", path, "--effect", 1, "--se", 1)
    assert "analysis: hedge" in cli.refusal("hedge", path, "--rival", path)
