"""What a release made public stays: arguments, flags, scenario keys, JSON keys and numbers.

`stored/released.json` is what `public` gave under version 0.1.0, and `stored/released_0_2.json`
what it and `figures` gave under 0.2.0. Never write either again.
"""

import inspect
import json
import warnings
from functools import cached_property

import numpy as np
import pydantic
import pymc as pm
import pytest
import typer

import patro_sim
from patro_sim._cli.app import app
from patro_sim._experiments.registry import EXPERIMENTS
from patro_sim._jobs.fingerprint import fingerprint
from patro_sim._jobs.jobs import Job
from patro_sim._models.user.own_prior import UserModel
from patro_sim._payoffs.registry import BUILT_IN
from patro_sim._rules.registry import KINDS
from patro_sim._scenario.loading import load
from patro_sim._scenario.schema import SimulationSpec
from tests.cases import FAULTS, REFERENCE, ROOT, scenario

UNITS = FAULTS / "sound_data.csv"
ARCHIVE = FAULTS / "two_peaks.csv"
FEW = {"experiment.n": 10, "simulation.datasets": 1000}
NUTS = {"experiment.n": 10, "simulation.datasets": 8, "simulation.engine": "nuts"}
STRAYS = {"contaminate": 0.1, "lower": -2, "upper": 2}
COLUMNS = {"treatment": "w", "outcome": "y"}
CALLS = {
    "solve": ("solve", ["newsvendor"], {"overrides": {"sweep.experiment.n": [10, 20]}}),
    "solve belief": ("solve", ["wrong_belief"], {"overrides": FEW}),
    "run": ("run", ["mostly_null"], {"overrides": FEW, "report": False}),
    "run heterogeneous": ("run", ["heterogeneous"], {"overrides": FEW, "report": False}),
    "run nuts": ("run", ["newsvendor"], {"overrides": NUTS, "report": False}),
    "simulate": ("simulate", ["plain"], {"overrides": FEW, "out": "units.csv"}),
    "decide": ("decide", ["newsvendor"], {"effect": 0.3, "se": 0.6}),
    "decide data": ("decide", ["fat_tails", UNITS], {"treatment": "w", "outcome": "y"}),
    "fit-prior": ("fit-prior", [ARCHIVE], {"effect": "effect", "se": "se"}),
    "design": ("design", ["plain"], {"population": 1000}),
    "scenarios": ("scenarios", [], {}),
    "solve binary": ("solve", ["conversions"], {}),
    "solve heterogeneous": ("solve", ["heterogeneous"], {}),
    "solve unknown sigma": ("solve", ["unknown_sigma"], {}),
    "solve drawn": ("solve", ["outliers"], {"overrides": FEW}),
    "run batched": ("run", ["counts"], {"overrides": FEW, "report": False}),
    "simulate heterogeneous": ("simulate", ["heterogeneous"], {"overrides": FEW, "out": "u.csv"}),
    "simulate binary": ("simulate", ["conversions"], {"overrides": FEW, "out": "units.csv"}),
    "decide student": ("decide", ["mostly_null"], {"effect": 1.3, "se": 0.6, "df": 6}),
    "decide heterogeneous": ("decide", ["heterogeneous", UNITS], COLUMNS),
    "decide unknown sigma": ("decide", ["unknown_sigma", UNITS], COLUMNS),
    "decide outliers": ("decide", ["outliers", UNITS], COLUMNS),
    "decide sites": (
        "decide",
        ["newsvendor"],
        {"effect": 0.3, "se": 0.6, "sites": FAULTS / "sites_flat.csv", "site": "store"},
    ),
    "design drawn": ("design", ["outliers"], {"population": 60, "overrides": FEW}),
    "stress": ("stress", ["newsvendor"], STRAYS),
    "stress among": ("stress", ["newsvendor"], {"among": "any"}),
    "stress drawn": ("stress", ["outliers"], STRAYS),
    "hedge": ("hedge", ["newsvendor"], STRAYS),
    "hedge rivals": ("hedge", ["newsvendor"], {"rival": REFERENCE / "hedge" / "rival_1.toml"}),
}
SLOW = ("run", "solve drawn", "decide outliers", "design drawn", "stress", "hedge")
# Figures that involve no draws, and so must not move.
FIGURES = {
    "solve": "regret",
    "decide": "expected_gain",
    "design": "expected_gain",
    "stress": "worst_gap",
    "hedge": "unhedged_gap_to_bayes",
}


def arguments():
    for name in patro_sim.__all__:
        yield name
        if inspect.isfunction(function := getattr(patro_sim, name)):
            for place, each in enumerate(inspect.signature(function).parameters.values()):
                call = f"{name}({each.name}"
                yield call + ")"
                if each.kind is each.POSITIONAL_OR_KEYWORD:
                    yield f"{call} at {place})"
                if each.default is not each.empty:
                    yield f"{call}={each.default!r})"


def flags():
    for name, command in typer.main.get_command(app).commands.items():
        for each in command.params:
            yield from (f"{name} {flag}" for flag in (*each.opts, *each.secondary_opts))


def classes():
    for cls in patro_sim.Experiment, patro_sim.Payoff, patro_sim.Rule:
        names = {*vars(cls), *cls.model_fields} - set(dir(pydantic.BaseModel))
        yield from (f"{cls.__name__}.{name}" for name in names if not name.startswith("_"))


def scenario_keys():
    tables = {"experiment": EXPERIMENTS, "payoff": BUILT_IN, "rules": KINDS}
    for table, kinds in (tables | {"simulation": {"": SimulationSpec}}).items():
        for kind, cls in kinds.items():
            yield from (f"{table} {kind}: {key}" for key in cls.model_fields)


def json_keys(value, path=""):
    """Dotted paths to the values, each with its type. Rules share their keys."""
    if isinstance(value, dict):
        for key, item in value.items():
            if path.endswith(".rules"):
                yield f"{path}.{key}"
            yield from json_keys(item, f"{path}.{'*' if path.endswith('.rules') else key}")
    elif isinstance(value, list):
        yield f"{path}: list"
        for item in value:
            yield from json_keys(item, path)
    elif value is not None:
        yield f"{path}: {'number' if type(value) in (int, float) else type(value).__name__}"


def outputs(cli, command, given, options, result):
    words = []
    for name, value in options.items():
        if name == "overrides":
            words += [f"--set={key}={json.dumps(item)}" for key, item in value.items()]
        else:
            words.append(f"--no-{name}" if value is False else f"--{name}={value}")
    yield from json_keys(cli.json(command, *given, *words))
    if not isinstance(result, dict):
        yield from (f"{name}[{', '.join(each.dims)}]" for name, each in result.variables.items())
        yield from (f"attrs[{name}]" for name in result.attrs)


LISTED = {each.__name__: each for each in (arguments, flags, classes, scenario_keys)}


def public(cli, part):
    """The names that one part of the interface offers, and its figures by rule."""
    if part in LISTED:
        return set(LISTED[part]()), {}
    command, given, options = CALLS[part]
    result = getattr(patro_sim, command.replace("-", "_"))(*given, **options)
    return set(outputs(cli, command, given, options, result)), figures(part, result)


def figures(part, result):
    name = FIGURES.get(CALLS[part][0])
    if name is None or "drawn" in part or "among" in part:
        return {}
    if "rule" not in result[name].dims:
        return {"": result[name].values.tolist()}
    return {rule: result[name].sel(rule=rule).values.tolist() for rule in result["rule"].values}


def stored(name):
    return json.loads((ROOT / "tests" / "stored" / name).read_text())


@pytest.mark.parametrize(
    "part",
    [
        pytest.param(part, marks=[pytest.mark.slow] * part.startswith(SLOW))
        for part in (*LISTED, *CALLS)
    ],
)
def test_nothing_that_was_released_is_gone(cli, part):
    names, found = public(cli, part)
    latest = stored("released_0_2.json")[part]
    assert sorted({*stored("released.json").get(part, ()), *latest["names"]} - names) == []
    for rule, figure in latest["figures"].items():
        assert found[rule] == pytest.approx(figure, rel=2e-3), rule


class Shifted(patro_sim.Payoff):
    def expected_payoff(self, action, effect, sigma):
        return effect * sigma - (action - self.sigma - effect) ** 2


class ByField(Shifted):
    sigma: float = -3.0


class ByProperty(Shifted):
    @property
    def sigma(self):
        return -3.0


class Constant:
    sigma = -3.0


class Declared:
    sigma: float = -3.0


class Cached:
    @cached_property
    def sigma(self):
        return -3.0


class Validated(pydantic.BaseModel):
    sigma: float = pydantic.Field(-3.0, lt=0)


class Sibling(patro_sim.Payoff):
    sigma: float = -3.0


def subclass(*bases):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", 'Field name "sigma" .* shadows')
        return type("".join(base.__name__ for base in bases), bases, {"__module__": __name__})


MIXED = [
    subclass(*bases)
    for mixin in (Constant, Declared, Cached, Validated, Sibling)
    for bases in ((Shifted, mixin), (mixin, Shifted))
]


@pytest.mark.parametrize("payoff", [ByField, ByProperty, *MIXED, *map(subclass, MIXED[::2])])
def test_a_payoff_keeps_its_own_meaning_of_sigma(payoff):
    document = scenario(payoff={"kind": "other", "sigma": 7.0})
    found = patro_sim.decide(document, effect=0.3, se=0.6, payoff=payoff()).sel(rule="bayes")
    mean, variance = 0.3 / 1.36, 0.36 / 1.36
    assert found["action"] == pytest.approx(mean - 3)
    assert found["expected_gain"] == pytest.approx(10 * (mean - variance))


def test_an_inherited_sigma_keeps_its_own_constraint():
    payoff = subclass(Shifted, Validated)
    assert payoff(sigma=-1).sigma == -1
    with pytest.raises(pydantic.ValidationError, match="less than 0"):
        payoff(sigma=1)


def test_a_folder_of_a_users_model_is_still_known_as_its_own():
    with pm.Model() as model:
        baseline, lift = pm.Normal("baseline", -2, 0.2), pm.Normal("lift", 0, 0.2)
        rate = pm.math.invlogit(baseline + lift * np.array([0, 1]))
        pm.Deterministic("effect", rate[1] - rate[0])
        pm.Binomial("outcome", n=500, p=rate, observed=[60, 60])
    (cell,) = load({"payoff": {"kind": "plain", "rollout_units": 10}}).cells
    user = UserModel.checked(model, "effect", "outcome", lambda y: ((y[1] - y[0]) / 500, 0.02))
    assert fingerprint([Job(0, cell, user)]).startswith("57ae19a6b8ff4c04")
