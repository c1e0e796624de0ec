"""A folder never answers for code of the user's that has changed, and resumes code that has not."""

import importlib
import subprocess
import sys
from pathlib import Path

import numpy as np
import pymc as pm
import pytest

import patro_sim
from patro_sim import InputError
from patro_sim._jobs import replay, runner
from tests.cases import NORMAL, scenario, slow

PLUGIN = """
import numpy as np
import patro_sim
{setup}

class Mine(patro_sim.Rule):
    kind = "mine"

    def decide(self, posterior, problem):
        return posterior.mean > {bar}, problem.best_action(posterior.mean)
"""

# Where the rule finds its bar -> the plugin's first lines, and the expression.
PLACES = {
    "array": ("BARS = np.array([VALUE])", "BARS[0]"),
    "dict": ("BARS = {'bar': VALUE}", "BARS['bar']"),
    "module": ("import own_bars", "own_bars.bar()"),
    "module imported late": ("", "__import__('own_bars').bar()"),
    "file read once": ("BAR = np.loadtxt('bar.txt')", "BAR"),
    "file read at each call": ("", "np.loadtxt('bar.txt')"),
}
DATASETS = 3 * 2**14  # three chunks


@pytest.fixture
def scored(monkeypatch):
    """The chunks that are scored. One is replayed, so that short runs can skip ahead."""
    chunks, score = [], runner._score
    monkeypatch.setattr(runner, "_score", lambda *task: chunks.append(task[1]) or score(*task))
    monkeypatch.setattr(replay, "_CHUNKS_REPLAYED", 1)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.syspath_prepend(Path.cwd())
    yield chunks
    sys.modules.pop("own_bars", None)


def run_plugin(place, value, **options):
    setup, bar = PLACES[place]
    Path("mine.py").write_text(PLUGIN.format(setup=setup.replace("VALUE", repr(value)), bar=bar))
    Path("own_bars.py").write_text(f"def bar():\n    return {value!r}\n")
    Path("bar.txt").write_text(repr(value))
    sys.modules.pop("own_bars", None)
    importlib.invalidate_caches()
    document = scenario(
        payoff="plain", rules={"mine": {"kind": "mine"}}, simulation={"datasets": DATASETS}
    )
    return patro_sim.run(document, plugin="mine.py", out="out", report=False, **options)


@pytest.mark.parametrize("place", [p if p == "array" else slow(p) for p in PLACES])
def test_an_edit_is_refused_and_one_too_small_to_show_at_once_is_redone_in_full(place, scored):
    first = run_plugin(place, 0.5)
    assert run_plugin(place, 0.5).identical(first)
    assert scored == [0, 1, 2, 0]

    saved = {path: path.read_bytes() for path in Path("out").rglob("*.n*")}
    with pytest.raises(InputError, match=r"your own code no longer gives.*--overwrite"):
        run_plugin(place, 0.6)
    assert saved == {path: path.read_bytes() for path in saved}

    scored.clear()
    run_plugin(place, 0.5 + 1e-14)  # no dataset that is replayed falls in between
    assert scored == [0, 1, 2]


@pytest.mark.slow
def test_a_difference_past_the_replayed_chunks_is_refused_too(scored, monkeypatch):
    run_plugin("array", 0.5)
    score = runner._score

    def otherwise_at_the_end(parcel, index, size):
        return score(parcel, index + (index == 2), size)

    monkeypatch.setattr(runner, "_score", otherwise_at_the_end)
    with pytest.raises(InputError, match="your own code"):
        run_plugin("array", 0.5 + 1e-14)


def notebook_payoff(state):
    class Mine(patro_sim.Payoff):
        def expected_payoff(self, action, effect, sigma):
            return 5 * effect - state["curvature"] * (action - effect) ** 2

    return scenario(payoff={"kind": "Mine"}, simulation={"datasets": 2000}), {"payoff": Mine()}


def notebook_experiment(state):
    class Mine(patro_sim.Experiment):
        def model(self, effect):
            return pm.Normal("y", effect * self.treated, state["curvature"])

    document = {"prior": NORMAL, "payoff": {"kind": "plain"}, "simulation": {"datasets": 300}}
    return document, {"experiment": Mine(n=4)}


def notebook_model(state):
    """Its draws stay the same: only its density reads the state."""

    def logp(value, mean):
        return -0.5 * state["curvature"] * (value - mean) ** 2

    def random(mean, rng=None, size=None):
        return rng.normal(mean, 1, size)

    with pm.Model() as model:
        pm.CustomDist("y", pm.Normal("effect"), logp=logp, random=random, observed=np.zeros(3))
    document = {"payoff": {"kind": "plain", "rollout_units": 1}, "simulation": {"datasets": 300}}
    return document, {"model": model}


@pytest.mark.parametrize("part", [notebook_payoff, slow(notebook_experiment), slow(notebook_model)])
def test_a_value_changed_in_a_notebook_is_refused(part):
    document, own = part(state := {"curvature": 1.0})
    first, again = (patro_sim.run(document, **own, out="out", report=False) for _ in range(2))
    assert again.identical(first)
    state["curvature"] = 1.1
    with pytest.raises(InputError, match="your own code"):
        patro_sim.run(document, **own, out="out", report=False)


DIGESTS = """
import numpy as np
import pymc as pm
import patro_sim
from patro_sim._models.user.own_prior import UserModel
from patro_sim._jobs.jobs import Job
from patro_sim._jobs.own_code import code_digest
from patro_sim._scenario.loading import load
from tests.own_payoffs import OwnNewsvendor
from tests.own_rules import OwnPatro

NAMES = {"north", "south", "east", "west"}

class Stores(patro_sim.Experiment):
    weeks: int = 4

    def model(self, effect):
        return pm.Normal("sales", effect * self.treated, len(NAMES))

def digest(model=None, **parts):
    (cell,) = load({"payoff": {"kind": "plain", "rollout_units": 1}}, **parts).cells
    return code_digest(Job(0, cell, model and UserModel.checked(model, "effect", "outcome")))

def censored(limit):
    with pm.Model() as model:
        mean = pm.Normal("effect") * pm.Data("x", np.arange(3.0))
        noise = pm.Normal.dist(mean, pm.HalfNormal("sd"))
        pm.Censored("y", noise, None, limit, observed=np.zeros(3))
        pm.CustomDist("z", mean[1], dist=lambda m, s: pm.Normal.dist(m, size=s), observed=0)
    return model

rules = {"mine": OwnPatro(q_r=0.3, q_o=0.4)}
print(digest(payoff=OwnNewsvendor(), rules=rules), digest(experiment=Stores(n=4)))
print(digest(censored(50.0)), digest(censored(51.0)))
"""


@pytest.mark.slow
def test_unchanged_code_is_known_in_another_process(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(patro_sim.__file__).parents[1]))
    Path("script.py").write_text(DIGESTS)
    command = [sys.executable, "script.py"]
    first, second = (subprocess.check_output(command, text=True).split() for _ in range(2))
    assert first == second and len(set(first) - {"None"}) == 4
