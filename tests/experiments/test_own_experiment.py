"""An experiment written outside the package works wherever a built-in one does."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import patro_sim
from examples.switchback import Switchback, exact_bayes_regret
from patro_sim import InputError
from patro_sim._scenario.loading import load
from tests.cases import NORMAL, REFERENCE, ROOT, SPIKE, UNEVEN, by_rule, scenario

PLUGIN = ROOT / "examples" / "switchback.py"
PLAIN = {"prior": NORMAL | {"sigma": 0.5}, "payoff": {"kind": "plain", "rollout_units": 1}}


class Paper(patro_sim.Experiment):
    """The paper's experiment with no shortcut. Its baseline's prior is as good as flat."""

    noise: float = 1.0

    def model(self, effect):
        return pm.Normal("y", pm.Normal("b", 0, 100) + effect * self.treated, self.noise)

    def estimate(self, outcome):
        treated = self.treated == 1
        se = self.noise * np.sqrt(1 / treated.sum() + 1 / (~treated).sum())
        return outcome[treated].mean() - outcome[~treated].mean(), se


@pytest.mark.slow
def test_a_switchback_from_a_scenario_file_matches_its_closed_form(cli):
    settings = "--set", "experiment.block=3", "--set", "simulation.datasets=28000"
    (cell,) = cli.json("solve", PLUGIN.with_suffix(".toml"), "--plugin", PLUGIN, *settings)["cells"]
    bayes = cell["rules"]["bayes"]
    exact = 1000 * exact_bayes_regret(Switchback(n=24, block=3), 0.5)
    assert abs(bayes["regret"] - exact) < 4 * bayes["regret_mcse"] < 0.03 * exact
    assert cell["warnings"] == []


@pytest.mark.slow
def test_a_point_mass_and_a_wrong_belief_give_the_built_in_answer():
    document = scenario(SPIKE, belief=NORMAL | {"mu": 0.3}, simulation={"datasets": 50_000})
    exact = patro_sim.solve(document)
    drawn = patro_sim.solve(document, experiment=Paper())  # it takes the scenario's n
    errors = by_rule(drawn, "regret_mcse")
    for rule, regret in by_rule(exact).items():
        assert abs(by_rule(drawn)[rule] - regret) < 4 * errors[rule] < 0.04 * regret
    rates = drawn["error_rate"].sel(rule=exact["rule"])
    assert rates.values == pytest.approx(exact["error_rate"].values, abs=0.02)


@pytest.mark.slow
def test_design_finds_a_size_that_is_all_but_the_best():
    def gain(n):  # 2,000 units in all, and the Bayes rule earns E[m⁺] on each one left
        return (2000 - n) * 0.25 / np.sqrt(0.25 + 4 / n) * stats.norm.pdf(0)

    plan = patro_sim.design(PLAIN, experiment=Paper(), population=2000).sel(rule="bayes")
    n, error = int(plan["n"]), float(plan["expected_gain_mcse"])
    assert abs(float(plan["expected_gain"]) - gain(n)) < 4 * error < 0.01 * gain(n)
    assert gain(n) > 0.998 * max(map(gain, range(2, 1000)))


@pytest.mark.slow
def test_design_draws_datasets_that_cannot_be_listed(cli):
    """Student-t noise with a million degrees of freedom is normal, whose answer is exact."""
    path = REFERENCE / "experiments" / "heavy_noise.toml"
    drawn = cli.json("design", path, "--population", 300, "--set", "experiment.nu=1e6")["rules"]
    normal = {"experiment.outcome": "normal", "experiment.nu": {}}
    best = patro_sim.design(path, population=300, overrides=normal).sel(rule="bayes")
    error = drawn["bayes"]["expected_gain_mcse"]
    assert abs(drawn["bayes"]["expected_gain"] - float(best["expected_gain"])) < 4 * error
    assert drawn["bayes"]["n"] == pytest.approx(int(best["n"]), rel=0.2)


@pytest.mark.slow
def test_one_sweep_may_integrate_some_cells_and_draw_others(cli):
    tables = '[{n=10, sigma=1}, {n=10, sigma=1, kind="student_t", nu=3}]'
    arguments = "--set", f"sweep.experiment={tables}", "--set", "simulation.datasets=500"
    integrated, drawn = cli.json("solve", "newsvendor", *arguments)["cells"]
    assert ("datasets" in integrated, drawn["datasets"]) == (False, 500)
    assert integrated["rules"]["bayes"]["regret_mcse"] is None
    assert "± is a 95% interval" in cli("solve", "newsvendor", *arguments).stdout


def test_simulate_follows_the_experiments_own_assignment():
    units = patro_sim.simulate(PLAIN, experiment=Switchback(n=6, block=1, sigma=1e-3))
    first = units.to_dataframe().query("dataset == 0")
    assert first["treatment"].tolist() == [0, 1] * 3
    assert first["outcome"].diff().iloc[1] == pytest.approx(first["true_effect"].iloc[0], abs=0.01)


def test_an_instance_replaces_the_experiment_but_not_the_size_or_the_payoffs_noise():
    (cell,) = load(scenario(n=14, sigma=2.0), {"experiment.noise": 3}, experiment=Paper()).cells
    assert (cell.experiment, cell.payoff.sigma) == (Paper(n=14, noise=3.0), 2.0)
    cells = load(scenario(), {"sweep.experiment.n": [4, 6]}, experiment=Paper(n=20)).cells
    assert [len(cell.experiment.treated) for cell in cells] == [4, 6]


@pytest.mark.parametrize(
    ("keys", "start"),
    [
        ({"experiment": Paper}, "experiment must be an instance"),
        ({"overrides": {"experiment.nois": 2}}, "experiment.nois: unknown key. Did you mean"),
        ({"overrides": {"experiment.outcome": "binary"}}, "experiment.outcome: unknown key"),
        ({"overrides": {"heterogeneity": UNEVEN}}, "heterogeneity: it needs a normal outcome"),
        ({"overrides": {"experiment.n": {}}}, "experiment.n: missing"),
        ({"overrides": {"experiment.n": 10**7}}, "experiment.n: the limit is 100,000"),
        ({"model": pm.Model()}, "Give either `experiment` or `model`"),
    ],
)
def test_what_does_not_fit_is_refused_by_name(keys, start):
    with pytest.raises(InputError, match=f"^{start}"):
        patro_sim.run(PLAIN, **{"experiment": Paper(n=10)} | keys)


def test_an_unknown_kind_points_to_the_plugin(cli):
    assert "--plugin" in cli.refusal("solve", PLUGIN.with_suffix(".toml"))


@pytest.mark.parametrize(
    "overrides",
    [
        {"experiment.n": 50},
        {"sweep.experiment.n": [10, 100], "payoff": {"kind": "plain"}},
        {"experiment.n": 50, "payoff": {"kind": "plain"}},
        {"experiment.gamma": 2},
        {"experiment.sigma": 2},
        {"experiment.baseline": 2},
        {"experiment.scale": "percent_lift"},
        {"belief": NORMAL},
    ],
)
def test_a_key_that_a_whole_model_would_ignore_is_refused(overrides):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("effect"), observed=0.3)
    key = next(iter(overrides)).removeprefix("sweep.")
    for command in patro_sim.run, patro_sim.decide:
        with pytest.raises(InputError, match=key):
            command({"payoff": PLAIN["payoff"]}, model=model, overrides=overrides)
