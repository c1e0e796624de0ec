"""Payoffs whose keys come from the experiment's model, in every command."""

import json
from functools import cached_property

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from pydantic import Field, field_validator
from scipy import optimize, stats

import patro_sim
from patro_sim import Caution, InputError, Payoff
from patro_sim._numerics.arrays import NOISE, Nodes
from patro_sim._payoffs.learned import with_keys
from patro_sim._payoffs.problem import Problem
from patro_sim._payoffs.registry import BUILT_IN
from patro_sim._scenario.reading import read_toml
from tests.cases import NORMAL, PAYOFFS, REFERENCE, SPIKE, by_rule, scenario, slow
from tests.learning.linear import PRIOR, Bills, Margin, Output, margin_regret, output_regrets
from tests.own_payoffs import OwnNewsvendor

LEARNED = REFERENCE / "learned"
EXPECTED = json.loads((LEARNED / "expected.json").read_text())
NOISE_SCENARIO = read_toml(LEARNED / "noise.toml")
SUMMARIES = {"treatment": "arm", "n": "n", "mean": "mean", "sd": "sd"}
ONE_UNIT = {"prior": PRIOR, "payoff": {"rollout_units": 1}}
COST = {"from": "cost"}


@pytest.mark.parametrize("case", EXPECTED)
def test_decisions_match_the_reference(cli, case):
    files = LEARNED / f"{case}.toml", LEARNED / f"{case}.csv"
    found = cli.json("decide", *files, *EXPECTED[case]["flags"].split())
    for name in EXPECTED[case].keys() & {"action", "expected_gain"}:
        assert found["rules"]["bayes"][name] == pytest.approx(EXPECTED[case][name], rel=1e-4)
    assert list(found["learned"]) == [{"noise": "sigma"}.get(case, case)]


@pytest.mark.slow
@pytest.mark.parametrize("payoff", [None, OwnNewsvendor()])
def test_regrets_match_the_reference(payoff):
    regret = by_rule(patro_sim.solve(LEARNED / "noise.toml", payoff=payoff))
    for rule, expected in EXPECTED["noise"]["regret"].items():
        assert regret[rule] == pytest.approx(expected, rel=1e-3)


def noise_posterior():
    """Of the reference's summaries, on a grid: σ, the effect, and their mass."""
    sigma = np.exp(np.linspace(-1, 3, 1500))[:, None]
    effect = np.linspace(-5, 6, 1501)
    log = stats.norm.logpdf(np.log(sigma), 0, 0.7) + stats.norm.logpdf(effect)
    log += stats.norm.logpdf(1.5, effect, sigma / np.sqrt(3))
    mass = np.exp(log + stats.gamma.logpdf(6.25, 5, scale=sigma**2 / 5))
    return sigma, effect, mass / mass.sum()


def newsvendor(order, effect, sigma):
    return OwnNewsvendor().expected_payoff(order, effect, sigma)


@pytest.mark.parametrize("today", [None, 2.0])
def test_every_figure_of_a_decision_is_over_the_joint_posterior(today):
    key = {"from": "sigma"} | ({"status_quo": today} if today else {})
    found = patro_sim.decide(
        NOISE_SCENARIO, LEARNED / "noise.csv", overrides={"payoff.sigma": key}, **SUMMARIES
    )
    sigma, effect, mass = noise_posterior()
    safety = stats.norm.ppf(1 / 6)
    before = newsvendor(10 + (today or sigma) * safety, 0, today or sigma)
    bayes, pto = (found.sel(rule=rule) for rule in ("bayes", "pto"))
    net = 100 * (newsvendor(bayes["action"].item(), effect, sigma) - before)
    oracle = 100 * np.maximum(newsvendor(10 + effect + sigma * safety, effect, sigma) - before, 0)
    mean_sigma, mean_effect = (mass * sigma).sum(), (mass * effect).sum()

    assert bayes["expected_gain"] == pytest.approx((mass * net).sum(), rel=3e-4)
    assert pto["action"] == pytest.approx(10 + mean_effect + mean_sigma * safety, rel=1e-5)
    assert found["learned_mean"].item() == pytest.approx(mean_sigma, rel=1e-5)
    assert found["status_quo_action"] == pytest.approx(
        10 + (today or mean_sigma) * safety, rel=1e-5
    )
    assert found["expected_loss_hold"] == pytest.approx((mass * oracle).sum(), rel=1e-3)
    assert found["gain_prob_loss"] == pytest.approx(mass[net < 0].sum(), abs=2e-3)
    assert mass[net < found["gain_lower"].item()].sum() == pytest.approx(0.025, abs=1e-3)


def test_each_site_has_its_own_keys_and_the_learned_noise():
    sites = pd.DataFrame({"store": ["a", "b"], "overage_cost": [25.0, 5.0]})
    asked = {"data": LEARNED / "noise.csv", **SUMMARIES}
    found = patro_sim.decide(NOISE_SCENARIO, sites=sites, **asked)
    for store, cost in sites.values:
        alone = patro_sim.decide(NOISE_SCENARIO, overrides={"payoff.overage_cost": cost}, **asked)
        for name in "action", "expected_gain":
            expected = alone[name].sel(rule="bayes").item()
            assert found[f"site_{name}"].sel(site=store) == pytest.approx(expected, rel=1e-5)
    with pytest.raises(InputError, match=r"payoff\.sigma is learned"):
        patro_sim.decide(NOISE_SCENARIO, sites=sites.assign(sigma=1.0), **asked)


def test_fewer_events_being_better_mirrors_a_learned_rate():
    document = read_toml(LEARNED / "base_rate.toml")
    table = pd.DataFrame({"arm": ["control", "treated"], "n": 1000, "lost": [820, 750]})
    asked = {"treatment": "arm", "n": "n", "successes": "lost", "lower_is_better": True}
    found = patro_sim.decide(document, table, overrides={"experiment.baseline.mu": 2.5}, **asked)
    expected = EXPECTED["base_rate"]["expected_gain"]
    assert found["expected_gain"].sel(rule="bayes") == pytest.approx(expected, rel=1e-4)


def within_errors(results, expected):
    regret, error = by_rule(results), by_rule(results, "regret_mcse")
    for rule, value in expected.items():
        assert abs(regret[rule] - value) < 4 * error[rule] < 0.06 * value
    assert results["warnings"].item() == ""


FEW = {"simulation.datasets": 6000}


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 2])
def test_a_cost_that_the_change_brings_has_the_regret_of_a_closed_form(workers):
    payoff, experiment = Margin(cost=COST | {"status_quo": 0}), Bills(n=10)
    results = patro_sim.run(
        ONE_UNIT, experiment=experiment, payoff=payoff, overrides=FEW, workers=workers
    )
    within_errors(results, {"bayes": margin_regret(experiment)})


@pytest.mark.slow
@pytest.mark.parametrize(("store_sd", "both"), [(0.0, False), (0.7, False), (0.0, True)])
def test_a_users_payoff_matches_linear_algebra(store_sd, both):
    experiment = Bills(n=10, store_sd=store_sd)
    payoff = Output(cost=COST, level={"from": "level"} if both else 0.0)
    results = patro_sim.solve(ONE_UNIT, experiment=experiment, payoff=payoff, overrides=FEW)
    within_errors(results, output_regrets(experiment, both))


@pytest.mark.slow
@pytest.mark.parametrize("flat", [False, True])
def test_a_whole_model_decides_with_a_learned_rollout_cost(flat):
    with pm.Model() as model:
        cost = pm.Flat("cost") if flat else pm.Normal("cost", 5, 1)
        pm.Normal("sales", pm.Normal("effect", 0, 1), 1, observed=2.0)
        pm.Normal("bill", cost, 1, observed=7.0)
    payoff = {"kind": "plain", "rollout_units": 10, "rollout_cost": COST}
    found = patro_sim.decide({"payoff": payoff}, model=model)
    cost = 7 if flat else 6
    assert found["rollout_cost"] == pytest.approx(cost, abs=0.1)
    assert found["expected_gain"].sel(rule="bayes") == pytest.approx(10 - cost, abs=0.6)


@pytest.mark.slow
def test_design_weighs_the_whole_prior_of_a_learned_key():
    """The regret at each size is a closed form, and so is the value of knowing both."""
    payoff = Margin(cost=COST | {"status_quo": 0})
    asked = {"experiment": Bills(), "payoff": payoff, "overrides": {"simulation.datasets": 2000}}
    plan = patro_sim.design({"prior": PRIOR}, population=60, unit_cost=0.2, **asked)
    perfect = np.sqrt(1.25) * stats.norm.pdf(0)
    assert plan["perfect_information_gain"] == pytest.approx(60 * perfect, rel=4e-3)
    bayes = plan.sel(rule="bayes")
    n = int(bayes["n"])
    expected = (60 - n) * (perfect - margin_regret(Bills(n=n))) - 0.2 * n
    assert abs(bayes["expected_gain"] - expected) < 4 * bayes["expected_gain_mcse"]


@pytest.mark.slow
def test_stress_and_hedge_find_the_gap_that_solve_does():
    document = NOISE_SCENARIO | {"payoff": NOISE_SCENARIO["payoff"] | {"rollout_cost": 200.0}}
    strays = {"contaminate": 0.1, "lower": -1, "upper": 1}
    worst = patro_sim.stress(document, rule="bayes", **strays)
    assert worst["gap_by_place"].max() == pytest.approx(worst["worst_gap"].item(), rel=0.02)
    hedged = patro_sim.hedge(document, **strays)
    assert hedged["lower_bound"] <= hedged["gap_to_bayes"] < worst["worst_gap"]


def test_simulate_writes_the_true_value_of_what_is_learned():
    payoff = Output(cost={"from": "wage"})
    units = patro_sim.simulate(ONE_UNIT, experiment=Bills(n=400), payoff=payoff).to_dataframe()
    means = units[units["treatment"] == 1].groupby("dataset").mean()
    assert_allclose(
        means["bill"], np.log(means["true_wage"]) + 0.8 * means["true_effect"], atol=0.45
    )


KEYS = [(kind, key) for kind, keys in PAYOFFS.items() for key in keys if key != "kind"]


@pytest.mark.parametrize(("kind", "key"), [*KEYS, ("plain", "value"), ("conversion", "base_rate")])
def test_any_key_of_a_built_in_payoff_may_vary_by_node(kind, key):
    keys = {k: v for k, v in PAYOFFS.get(kind, {"base_rate": 0.2}).items() if k != "kind"}
    payoff = BUILT_IN[kind](**keys, rollout_cost=0.02)
    rng = np.random.default_rng(0)
    effect, values = (
        rng.normal(0, 0.4, (1, 7)),
        getattr(payoff, key) * rng.uniform(0.6, 1.5, (1, 7)),
    )
    problem = Problem(payoff, units=3, sigma=0.8, scale=0.5)
    each = [Problem(with_keys(payoff, {key: float(v)}), 3, 0.8, 0.5) for v in values[0]]

    def gain(action):
        return np.mean([p.net(np.array(action), e) for p, e in zip(each, effect[0], strict=True)])

    assert_allclose(problem.break_even({key: values})[0], [p.break_even() for p in each])
    nodes = Nodes(effect, np.full((1, 7), 1 / 7), np.zeros(1, dtype=int), {key: values})
    action = problem.bayes_action(nodes)
    best = optimize.minimize_scalar(lambda u: -gain(u), bounds=(0, 30), options={"xatol": 1e-9})
    assert problem.gain(action, nodes)[0] == pytest.approx(-best.fun, rel=1e-7)


class Kinked(Payoff):
    wage: float

    def expected_payoff(self, action, effect, sigma):
        return 3 * np.minimum(action, np.exp(effect) / self.wage**2) - self.wage * action

    def action_bounds(self):
        return 0.0, np.inf


class Staffing(Kinked):
    def expected_payoff(self, action, effect, sigma):
        return np.exp(effect) * np.log1p(action) - self.wage * action


class TwoSuppliers(Kinked):
    def expected_payoff(self, action, effect, sigma):
        return np.exp(effect) * np.maximum(1 - (action - 1) ** 2, 1 / self.wage - (action - 5) ** 2)


def staffed(effect, wage):
    staff = np.maximum(np.exp(effect) / wage - 1, 0)
    return np.exp(effect) * np.log1p(staff) - wage * staff


@pytest.mark.parametrize(
    ("kind", "best"),
    [
        (Staffing, staffed),
        (Kinked, lambda effect, wage: (3 - wage) * np.exp(effect) / wage**2),
        slow(TwoSuppliers, lambda effect, wage: np.exp(effect) * np.maximum(1, 1 / wage)),
    ],
)
def test_the_best_payoff_at_many_nodes_is_right_for_corners_bounds_and_peaks(kind, best):
    rng = np.random.default_rng(0)
    effect, wage = rng.normal(0, 1, 20_000), rng.uniform(0.2, 2, 20_000)
    problem = Problem(kind(wage=0.5), units=1, sigma=1.0, scale=0.5)
    expected = best(effect, wage) - best(0, wage)
    assert_allclose(problem.best_net(effect, {"wage": wage}), expected, rtol=1e-5, atol=1e-5)


def test_break_even_follows_a_users_key():
    problem = Problem(Staffing(wage=0.5, rollout_cost=0.3), units=1, sigma=1.0, scale=0.5)
    wage = np.geomspace(0.05, 0.9, 30)
    effect = problem.break_even({"wage": wage})
    assert_allclose(staffed(effect, wage) - staffed(0, wage), 0.3, rtol=1e-5)
    assert_allclose(problem.break_even({"wage": wage, NOISE: np.ones(30)}), effect, atol=1e-6)


def test_a_known_variable_is_a_number_that_the_change_can_move():
    experiment = {"n": 200, "outcome": "binary", "baseline": 0.0}
    payoff = {"kind": "conversion", "base_rate": {"from": "base_rate", "status_quo": 0.6}}
    results = patro_sim.solve({"experiment": experiment, "prior": NORMAL, "payoff": payoff})
    assert results["break_even"].item() == pytest.approx(np.log(1.5))


def test_a_learned_key_is_stored_and_can_be_swept():
    sweep = {"payoff.sigma": [1.0, {"from": "sigma", "status_quo": 1}]}
    document = scenario(SPIKE, n=6, sigma=NOISE_SCENARIO["experiment"]["sigma"], sweep=sweep)
    cells = patro_sim._scenario.loading.load(document).cells
    assert [cell.describe()["payoff"]["sigma"] for cell in cells] == sweep["payoff.sigma"]


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("sigma", {"from": "sigmas"}, "'sigmas' is no variable.*It offers: sigma"),
        ("rollout_units", {"from": "sigma"}, "cannot be learned"),
        ("sigma", {"from": "sigma", "today": 1}, "'today' is not known.*status_quo"),
        ("sigma", {"from": 3}, "name a variable"),
        ("price", {"from": "sigma", "status_quo": -1}, "status_quo must be greater than 0"),
        ("rollout_cost", {"from": "sigma", "status_quo": 1}, "paid only on rolling out"),
        ("effect_scale", {"from": "sigma"}, "takes a number"),
    ],
)
def test_a_bad_key_is_named_with_its_cause(key, value, message):
    with pytest.raises(InputError, match=f"payoff.{key}: .*{message}"):
        patro_sim.solve(NOISE_SCENARIO, overrides={f"payoff.{key}": value})


def test_a_model_with_nothing_to_learn_says_which_have(cli):
    refusal = cli.refusal("solve", "newsvendor", "--set", 'payoff.sigma={from="sigma"}')
    assert "It offers none" in refusal
    assert "base_rate" in refusal
    estimate = cli.refusal("decide", LEARNED / "noise.toml", "--effect", 1, "--se", 1)
    assert "say nothing of it" in estimate


@pytest.mark.parametrize(
    ("variable", "cause"),
    [("store", "is not a scalar"), ("bill", "is an outcome"), ("effect", "is the effect")],
)
def test_a_variable_that_cannot_serve_is_refused_with_those_that_can(variable, cause):
    with pytest.raises(InputError, match=f"{cause}.*It offers: (?=.*cost)(?=.*level)(?=.*wage)"):
        patro_sim.solve(
            ONE_UNIT, experiment=Bills(n=6, store_sd=1.0), payoff=Output(cost={"from": variable})
        )


class Checked(Staffing):
    wage: float = Field(gt=0)

    @field_validator("wage")
    @classmethod
    def _affordable(cls, wage):
        assert wage < 50
        return wage

    @cached_property
    def price(self):
        return self.wage / 10

    def expected_payoff(self, action, effect, sigma):
        return np.exp(effect) * np.log1p(action) - self.price * action


class Bounded(Staffing):
    def action_bounds(self):
        return 0.0, 10 / self.wage


class Remembering(Staffing):
    def model_post_init(self, context):
        self.__dict__["price"] = self.wage / 10

    def expected_payoff(self, action, effect, sigma):
        return np.exp(effect) * np.log1p(action) - self.price * action


class Scalar(Staffing):
    def expected_payoff(self, action, effect, sigma):
        return np.exp(effect) * np.log1p(action) - max(self.wage, 0.1) / 10 * action


def simulated(payoff):
    return patro_sim.simulate(ONE_UNIT, experiment=Bills(n=6), payoff=payoff)


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        (Bounded, "action_bounds depends on it"),
        (Remembering, "other values when it is an array"),
        (Scalar, "with self.wage an array too"),
    ],
)
def test_a_payoff_that_cannot_follow_an_array_is_refused(kind, message):
    assert "true_wage" in simulated(Checked(wage={"from": "wage"}))
    with pytest.raises(InputError, match=message):
        simulated(kind(wage={"from": "wage"}))


@pytest.mark.slow
def test_a_prior_outside_a_keys_range_is_remarked_on_or_refused():
    class Costly(Output):
        cost: float = Field(gt=0)

    asked = {"observed": (np.zeros(6), np.ones(6)), "experiment": Bills(n=6)}
    with pytest.warns(Caution, match="prior of 'cost' reaches -"):
        patro_sim.decide(ONE_UNIT, payoff=Costly(cost=COST), **asked)
    with pytest.raises(InputError, match="no finite best value for some of the learned keys"):
        patro_sim.decide(ONE_UNIT, payoff=Checked(wage=COST), **asked)


def test_a_learned_noise_under_which_regret_is_infinite_is_refused():
    overrides = {"payoff": PAYOFFS["loglinear_pricing"] | {"sigma": {"from": "sigma"}}}
    with pytest.raises(InputError, match=r"infinite.*what the payoff learns"):
        patro_sim.solve(NOISE_SCENARIO, overrides=overrides)
