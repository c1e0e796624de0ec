"""A user's class or model gets one answer, or one refusal, whichever way its data come in."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import patro_sim
from patro_sim._engines.nuts.sampling import Convergence
from tests.cases import FAULTS, ROOT
from tests.faults import classes

PAYOFF = {"payoff": {"kind": "plain", "rollout_units": 1}}
PLAIN = PAYOFF | {"prior": {"dist": "Normal", "mu": 0, "sigma": 1}}
SWITCHBACK = ROOT / "examples" / "switchback"
PLUGIN = """
import numpy as np, pymc as pm, patro_sim

class Orders(patro_sim.Experiment):
    kind = "orders"
    treated: list[int]

    def model(self, effect):
        return pm.Poisson("y", pm.math.exp(pm.Normal("base", 1, 1) + effect * self.treated))
"""
FAULTY = {"whole number": 2.5, "impossible": -1.0, "missing": np.nan}


def ways_in(treated, orders, cli):
    """For each way, a function that gives the posterior mean."""
    Path("orders.py").write_text(PLUGIN)
    keys = {"kind": "orders", "treated": treated.tolist()}
    scenario = PLAIN | {"experiment": keys}
    table = pd.DataFrame({"w": treated, "y": orders})
    table.to_csv("orders.csv", index=False)
    Path("orders.toml").write_text(
        f'[experiment]\nkind = "orders"\ntreated = {keys["treated"]}\n'
        '[prior]\ndist = "Normal"\n[payoff]\nkind = "plain"\n'
    )

    def model(observed):
        with pm.Model() as stated:
            rate = pm.math.exp(pm.Normal("base", 1, 1) + pm.Normal("effect") * treated)
            pm.Poisson("y", rate, observed=observed and observed())
        return stated

    whole = np.nan_to_num(orders).astype(int)

    def mean(*arguments, **options):
        return patro_sim.decide(*arguments, **options)["posterior_mean"].item()

    def from_files():
        flags = "--treatment", "w", "--outcome", "y", "--plugin", "orders.py", "--json"
        result = cli("decide", "orders.toml", "orders.csv", *flags)
        if result.exit_code == 2:
            raise patro_sim.InputError(" ".join(result.stderr.split()))
        return cli.parse(result)["posterior"]["mean"]

    return {
        "table": lambda: mean(scenario, table, treatment="w", outcome="y", plugin="orders.py"),
        "files": from_files,
        "array": lambda: mean(scenario, observed=orders, plugin="orders.py"),
        "pm.Data": lambda: mean(PAYOFF, model=model(lambda: pm.Data("orders", orders))),
        "pm.observe": lambda: mean(PAYOFF, model=pm.observe(model(None), {"y": whole})),
        "observed=": lambda: mean(PAYOFF, model=model(lambda: orders)),
    }


def generated(seed):
    rng = np.random.default_rng(seed)
    treated = rng.permutation(np.arange(12) < rng.integers(4, 8)).astype(int)
    return treated, rng.poisson(4 + 2 * treated).astype(float), rng


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::patro_sim.Caution")
@pytest.mark.parametrize("seed", range(3))
def test_every_way_in_gives_the_posterior_of_a_grid(cli, seed):
    treated, orders, _ = generated(seed)
    base, effect = np.meshgrid(np.linspace(-1, 4, 400), np.linspace(-3, 3, 400))
    log_rate = base[..., None] + effect[..., None] * treated
    log = (orders * log_rate - np.exp(log_rate)).sum(axis=-1) - ((base - 1) ** 2 + effect**2) / 2
    exact = np.average(effect, weights=np.exp(log - log.max()))
    found = {name: way() for name, way in ways_in(treated, orders, cli).items()}
    assert found == pytest.approx(dict.fromkeys(found, exact), abs=2e-3)


@pytest.mark.parametrize(("seed", "cause"), list(enumerate(FAULTY)))
def test_every_way_in_refuses_the_same_value(cli, seed, cause):
    treated, orders, rng = generated(seed)
    orders[place := rng.integers(12)] = FAULTY[cause]
    ways = ways_in(treated, orders, cli)
    if cause == "missing":  # PyMC imputes it or refuses it, and a table's row is left out
        ways = {"array": ways["array"]}
    elif cause == "whole number":  # PyMC refuses it, or rounds it down and keeps no trace
        del ways["pm.observe"], ways["observed="]
    for name, way in ways.items():
        with pytest.raises(patro_sim.InputError, match=rf"y\[{place}\] = .* {cause}"):
            pytest.fail(f"{name} gave {way()}")


def test_a_gap_given_through_pm_observe_is_named():
    with pm.Model() as model:
        pm.Normal("sales", pm.Normal("effect"), shape=3)
    with pytest.raises(patro_sim.InputError, match=r"sales\[1\] = nan is missing"):
        patro_sim.decide(PAYOFF, model=pm.observe(model, {"sales": np.array([1, np.nan, 2])}))


@pytest.mark.slow
def test_a_switchback_keeps_its_order(cli):
    flags = "--plugin", f"{SWITCHBACK}.py", "--set", "sweep={}", "--treatment", "on"
    command = (
        "decide",
        f"{SWITCHBACK}.toml",
        FAULTS / "switchback.csv",
        *flags,
        "--outcome",
        "sales",
    )
    assert cli.json(*command)["posterior"]["mean"] == pytest.approx(0.663, abs=1e-3)
    assert "experiment's order" in cli.refusal(*command, "--set", "experiment.block=3")


@pytest.mark.slow
def test_a_field_called_treated_is_the_assignment():
    experiment = classes.Assigned(treated=np.array([1, 1, 1, 1, 0, 0, 0, 0]))
    outcomes = [2.5, 1.5, 3, 1, 0.5, -0.5, 1, -1]
    given = patro_sim.decide(PLAIN, observed=outcomes, experiment=experiment)
    assert given["posterior_mean"].item() == pytest.approx(1.379, abs=1e-3)
    table = pd.DataFrame({"w": experiment.treated, "y": outcomes})[::-1]
    read = patro_sim.decide(PLAIN, table, treatment="w", outcome="y", experiment=experiment)
    assert read["posterior_mean"].item() == pytest.approx(1.379, abs=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::patro_sim.Caution")
def test_an_edited_class_gets_a_new_answer(monkeypatch):
    for start, noise in (1, 1.0), (3, 1.0), (3, 2.0):
        monkeypatch.setattr(classes, "START", start)
        monkeypatch.setattr(classes, "NOISE", noise)
        found = patro_sim.decide(PLAIN, observed=np.ones(4), experiment=classes.Notebook(n=4))
        precision = (4 - start) / noise**2
        assert found["posterior_mean"].item() == pytest.approx(precision / (1 + precision), 1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::patro_sim.Caution")
def test_an_impossible_parameter_has_no_density():
    found = patro_sim.decide(PAYOFF, model=classes.probability_near_zero())
    assert found["posterior_mean"].item() == pytest.approx(-0.0246, abs=1e-3)


def test_a_tuned_whole_number_keeps_to_its_bounds():
    found = patro_sim.solve("newsvendor", rules={"margin": classes.Margin(k="tune")})
    assert json.loads(found["parameters"].sel(rule="margin").item()) == {"k": 1}


@pytest.mark.slow
def test_parameters_may_be_named_like_dimensions():
    outcomes = np.array([0.2, -0.4, 0.1, 1.3, 0.9, 1.6])
    found = patro_sim.decide(PLAIN, observed=outcomes, experiment=classes.Named(n=6))
    treated = np.repeat([0, 1], 3)
    weights = np.linalg.solve(2 * np.eye(6) + 1 + np.outer(treated, treated), treated)
    assert found["posterior_mean"].item() == pytest.approx(weights @ outcomes, abs=2e-3)
    assert found["warnings"].item() == ""


def test_constant_entries_are_no_failure_to_converge_but_a_stuck_sampler_is():
    factor = np.random.default_rng(0).normal(size=(4, 1000, 2, 2))
    factor[:, :, 0] = 1, 0
    assert Convergence.of({"factor": factor}, 0).good
    assert not Convergence.of({"factor": factor[:, :, 0]}, 0).good
    factor[0, :, 1] = 3
    assert not Convergence.of({"factor": factor}, 0).good


def test_a_swept_rule_may_have_a_slash_in_its_name(cli):
    assert cli("run", FAULTS / "slash.toml", "--out", "out", "--no-report").exit_code == 0
    assert patro_sim.load("out")["rules.A/B test.level"].values.tolist() == [0.05, 0.1]
    assert xr.load_datatree("out/results.nc")["regret"].sizes["cell"] == 2


def test_python_exits_cleanly_after_a_failed_fit():
    program = """
import numpy as np, pymc as pm, types
from patro_sim._engines.nuts.sampling import sample
with pm.Model() as model:
    pm.Potential("nowhere", pm.Normal("effect") * np.nan)
given = types.SimpleNamespace(structure=0, values={}, starting_point=None, model=lambda: model)
try:
    sample(given, np.random.default_rng(0))
except RuntimeError:
    print("failed")
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "failed\n")
