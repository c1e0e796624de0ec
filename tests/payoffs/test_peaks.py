"""Payoffs with steps and several peaks, against dense grids of actions."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import patro_sim
from patro_sim._numerics.arrays import Nodes
from patro_sim._payoffs.peaks import solver_for
from patro_sim._payoffs.problem import Problem
from patro_sim._payoffs.solver import Solver
from patro_sim._scenario.loading import load
from tests.cases import ROOT
from tests.faults.classes import Discount, RiskAverse, expected_sales

WIDE = {"experiment": {"n": 40, "sigma": 20}, "prior": {"dist": "Normal", "mu": 0, "sigma": 8}}
ONE_UNIT = {"rollout_units": 1, "rollout_cost": 20}
ORDERS = np.arange(0, 260, 1 / 32)  # steps lie on whole numbers, and so on this grid
SCORES, WEIGHTS = np.polynomial.hermite_e.hermegauss(31)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


class Generated(patro_sim.Payoff):
    """A newsvendor with one kind of complication, whose sizes come from the seed."""

    complication: str
    seed: int

    def expected_payoff(self, action, effect, sigma):
        rng = np.random.default_rng(self.seed)
        places = rng.integers(60, 170, 3)
        sizes = rng.uniform(0.3, 1, 3)
        usual = 10 * expected_sales(action, 100 + effect, sigma) - 6 * action
        if self.complication == "price breaks":
            return usual + action * sum(
                s * (action >= p) for p, s in zip(places, sizes, strict=True)
            )
        if self.complication == "minimum order":
            return np.where((action > 0) & (action < places.max()), -np.inf, usual)
        if self.complication == "truckloads":
            return usual - 30 * sizes[0] * np.ceil(action / (places[0] // 8))
        if self.complication == "whole cases":
            order = places[0] // 10 * np.floor(action / (places[0] // 10))
            return 10 * expected_sales(order, 100 + effect, sigma) - 6 * order
        bumps = zip(places, sizes, (0, 0.5, 1), strict=True)  # these move with the effect
        return usual + sum(
            90 * size * np.exp(-(((action - place - pull * effect) / 5) ** 2))
            for place, size, pull in bumps
        )

    def action_bounds(self):
        return 0.0, np.inf


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "complication", ["price breaks", "minimum order", "truckloads", "whole cases", "bumps"]
)
def test_no_action_on_a_dense_grid_beats_the_oracle_or_the_bayes_rule(complication, seed):
    payoff = Generated(complication=complication, seed=seed)
    problem = Problem(payoff, units=1, sigma=20, scale=6)
    rng = np.random.default_rng(seed)
    effects = rng.normal(0, 15, 5000)

    def gain(action, effect):
        return payoff.expected_payoff(action, effect, 20.0)

    assert problem.too_rough is None
    assert problem.status_quo >= gain(ORDERS, 0).max() - 1e-6
    by_grid = gain(ORDERS, effects[:200, None]).max(axis=1)
    assert (gain(problem.best_action(effects), effects)[:200] >= by_grid - 1e-6).all()
    assert (problem.best_net(effects)[:200] + problem.status_quo >= by_grid - 1e-3).all()

    points = effects[:60, None] + rng.uniform(1, 9, (60, 1)) * SCORES
    posterior = Nodes(points, np.tile(WEIGHTS, (60, 1)), np.arange(60))
    found = gain(problem.bayes_action(posterior)[:, None], points) @ WEIGHTS
    by_grid = [(gain(ORDERS[::4, None], row) @ WEIGHTS).max() for row in points]
    assert (found >= np.array(by_grid) - 1e-6).all()


def test_a_price_break_gets_the_reference_decision_at_each_site():
    sites = pd.DataFrame({"site": ["near", "far"], "threshold": [150.0, 400.0]})
    found = patro_sim.decide(WIDE, effect=9, se=6.32456, payoff=Discount(**ONE_UNIT), sites=sites)
    assert found["status_quo_action"].item() == pytest.approx(150)
    assert found["expected_gain"].sel(rule="bayes").item() == pytest.approx(34.650, abs=5e-4)
    without_break = 100 + 20 * stats.norm.ppf(0.4)
    assert found["site_status_quo_action"].values == pytest.approx([150, without_break])
    assert found["site_expected_gain"][0].item() == pytest.approx(34.650, abs=5e-4)


def test_a_price_break_gets_the_reference_regret():
    found = patro_sim.solve(WIDE, payoff=Discount(**ONE_UNIT))
    assert found["regret"].sel(rule="bayes").item() == pytest.approx(6.544, abs=5e-4)
    assert found["warnings"].item() == ""


class Jagged(patro_sim.Payoff):
    def expected_payoff(self, action, effect, sigma):
        return effect - (action - effect) ** 2 / 50 + np.sin(40 * action) * np.sin(71.3 * action)


@pytest.mark.slow
def test_a_payoff_too_rough_to_be_sure_of_fails_a_check():
    with pytest.warns(patro_sim.Caution, match="Best action failed"):
        found = patro_sim.run(WIDE | {"simulation": {"datasets": 200}}, payoff=Jagged())
    states = {each["check"]: each["state"] for each in json.loads(found["checks"].item())}
    assert states["Best action"] == "fail"


def test_the_search_is_audited():
    assert "too many peaks" in Problem(Jagged(), units=1, sigma=20, scale=6).too_rough


def test_a_payoff_that_ignores_the_action_reports_none():
    narrow = {"experiment": {"n": 40, "sigma": 2}, "prior": {"dist": "Normal"}}
    found = patro_sim.decide(narrow, effect=0.9, se=0.6, payoff=RiskAverse())
    assert np.isnan(found["action"]).all() and np.isnan(found["status_quo_action"])
    variance = 1 / (1 + 0.6**-2)
    exact = 40 * (1 - np.exp(-variance * 0.9 / 0.6**2 + variance / 2))
    assert found["expected_gain"].sel(rule="bayes").item() == pytest.approx(exact)
    assert patro_sim.solve(narrow, payoff=RiskAverse())["action_name"].item() == ""


def test_ripples_where_nothing_is_at_stake_do_not_count_as_peaks():
    """Where the market has all but gone, each noise node of the example has a hump of its own."""
    plugin = ROOT / "examples" / "general_pricing.py"
    (cell,) = load(plugin.with_suffix(".toml"), payoff=plugin).cells
    assert type(solver_for(cell.payoff, scale=0.63, sigma=1.0)) is Solver
