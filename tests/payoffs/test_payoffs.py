import numpy as np
import pytest
from numpy.testing import assert_allclose

import patro_sim
from patro_sim import InputError, Payoff
from patro_sim._evaluation.tuning.lineup import Lineup
from patro_sim._numerics.arrays import NOISE, Nodes
from patro_sim._payoffs.solver import Solver
from patro_sim._regret.scores import score_directly
from patro_sim._scenario.loading import load
from patro_sim._study.study import Study
from tests import brute_force
from tests.cases import NORMAL, PAYOFFS, ROOT, SPIKE, UNEVEN, by_rule, scenario
from tests.own_payoffs import OwnNewsvendor

WITH_ACTIONS = [kind for kind in PAYOFFS if kind != "plain"]
PLUGIN = ROOT / "examples" / "general_pricing.py"


@pytest.mark.parametrize("kind", WITH_ACTIONS)
def test_closed_forms_match_the_formulas_and_the_general_solver(kind):
    payoff, rng = load(scenario(payoff=kind)).cells[0].payoff, np.random.default_rng(0)
    solver, effect, sigma = Solver(payoff, 0.5), rng.normal(size=80), np.array(1.3)
    value, best = brute_force.economics(PAYOFFS[kind], 1.3)
    action = best(effect) * rng.uniform(0.7, 1.3, 80)
    assert_allclose(payoff.expected_payoff(action, effect, sigma), value(action, effect))
    assert_allclose(payoff.best_action(effect, sigma), solver.best_action(effect, sigma), rtol=1e-6)
    loss = value(best(effect), effect) - value(action, effect)
    assert_allclose(payoff.loss(action, effect, sigma), loss, atol=1e-11)

    hurdle, sigmas = 1.2 * value(best(0.0), 0.0), np.array([1.0, 1.3])
    assert_allclose(
        payoff.effect_that_pays(hurdle, sigmas), solver.effect_that_pays(hurdle, sigmas)
    )
    skewed = rng.gamma(2, 0.4, (6, 50)) - 1
    nodes = Nodes(skewed, np.full((6, 50), 0.02), np.arange(6), {NOISE: rng.uniform(1, 2, (6, 50))})
    assert_allclose(payoff.bayes_action(nodes), solver.bayes_action(nodes), rtol=1e-6)


def test_the_newsvendor_order_is_stockpyls():
    keys = {"underage_cost": 0.70, "overage_cost": 0.18, "mean_demand": 50.0}
    payoff = load(scenario(payoff=PAYOFFS["newsvendor"] | keys)).cells[0].payoff
    assert payoff.best_action(np.zeros(1), np.array(8.0)) == pytest.approx(56.603956, abs=1e-6)


WITH_COST = PAYOFFS["newsvendor"] | {"rollout_cost": 3.0}


@pytest.mark.slow
@pytest.mark.parametrize("prior", [NORMAL, SPIKE], ids=["normal", "point mass"])
def test_the_newsvendor_as_a_users_payoff_gives_the_built_in_numbers(prior):
    own, built_in = (
        patro_sim.solve(scenario(prior, WITH_COST), payoff=p) for p in (OwnNewsvendor(), None)
    )
    assert by_rule(own) == pytest.approx(by_rule(built_in), rel=1e-5)


def test_a_users_payoff_gives_the_built_in_decisions_under_heterogeneity():
    document = scenario(payoff=WITH_COST, heterogeneity=UNEVEN)
    own, built_in = (Study.of(load(document, payoff=p).cells[0]) for p in (OwnNewsvendor(), None))
    rng, rules = np.random.default_rng(0), Lineup.of(own, tuned=False).entries
    data = own.world.draw_data(rng, own.world.draw_truth(rng, 100))
    found, expected = (score_directly(study, rules, data)[0].values for study in (own, built_in))
    assert_allclose(found, expected, rtol=1e-5, atol=1e-5)


@pytest.mark.slow
def test_general_pricing_meets_both_of_its_limits(cli):
    def regrets(*arguments):
        rules = cli.json("solve", *arguments)["cells"][0]["rules"]
        return {name: rule["regret"] for name, rule in rules.items()}

    own = PLUGIN.with_suffix(".toml"), "--plugin", PLUGIN
    wide = "--set", "payoff.market_potential=14"
    assert regrets(*own, *wide, "--set", "payoff.curvature=1") == pytest.approx(
        regrets("linear_pricing", *wide), rel=1e-6
    )
    small = "--set", "payoff.market_potential=1", "--set", "prior.variance=0.5"
    assert regrets(*own, *small, "--set", "payoff.curvature=1e-5") == pytest.approx(
        regrets("loglinear_pricing", *small), rel=1e-3
    )


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda u, t: -t - u**2, "must rise with the effect"),
        (lambda u, t: u * (1 + t), "no finite best value"),
        (lambda u, t: max(u, t), "must map NumPy arrays"),
    ],
)
def test_a_payoff_that_cannot_work_is_refused(function, message):
    class Broken(Payoff):
        def expected_payoff(self, action, effect, sigma):
            return function(action, effect)

    with pytest.raises(InputError, match=message):
        patro_sim.solve(scenario(), payoff=Broken())


def test_a_plugin_that_fails_is_named_with_its_line(cli, tmp_path):
    (tmp_path / "bad.py").write_text("import math\nmath.sqrt(-1)\n")
    assert "bad.py failed at line 2" in cli.refusal("solve", "plain", "--plugin", "bad.py")
