"""Keys that do not go together are refused by name, and any key can be set or swept."""

import pytest

import patro_sim
from patro_sim import InputError
from patro_sim._experiments.built_in import Heterogeneity
from patro_sim._experiments.registry import EXPERIMENTS
from patro_sim._payoffs.registry import BUILT_IN
from patro_sim._priors.spec import PriorSpec
from patro_sim._rules.registry import KINDS
from patro_sim._scenario.loading import load
from patro_sim._scenario.schema import SimulationSpec
from tests.cases import NORMAL, REFERENCE, ROOT, UNEVEN, scenario

BINARY = REFERENCE / "experiments" / "binary.toml"
NOISE = {"dist": "LogNormal", "mu": 0.0, "sigma": 0.5}
STUDENT = {"experiment.outcome": "student_t", "experiment.nu": 4}
CHANCE = {"kind": "probability"}
CONVERSION = {"kind": "conversion", "base_rate": 0.1}


def refusal(source, overrides):
    with pytest.raises(InputError) as caught:
        patro_sim.solve(source, overrides=overrides)
    return str(caught.value)


@pytest.mark.parametrize(
    ("overrides", "start"),
    [
        ({"experiment.outcome": "poisson"}, "experiment.outcome: 'poisson' is not allowed"),
        ({"experiment.outcome": "count"}, 'experiment.sigma: outcome = "count" has none'),
        ({"experiment.outcome": "count", "experiment.sigma": {}}, "experiment.baseline: missing"),
        ({"experiment.outcome": "student_t"}, "experiment.nu: missing"),
        ({"experiment.nu": 4}, 'experiment.nu: outcome = "normal" has none; it belongs to "stud'),
        (STUDENT | {"experiment.nu": 0}, "experiment.nu: must be greater"),
        (STUDENT | {"heterogeneity": UNEVEN}, "heterogeneity: it needs a normal outcome"),
        ({"experiment.sigma": NOISE, "heterogeneity": UNEVEN}, "heterogeneity: it needs"),
        ({"experiment.baseline": NORMAL}, "experiment.baseline: must be a number"),
        ({"experiment.sigma": NOISE | {"sd": 1}}, "experiment.sigma.sd: unknown key"),
        ({"experiment.sigma": NORMAL}, "experiment.sigma: its prior must be on positive values"),
        (
            {
                "experiment.sigma": {
                    "dist": "Mixture",
                    "w": [0.9999, 1e-4],
                    "components": [NOISE] * 2,
                }
            },
            "experiment.sigma: must be a number or one continuous distribution",
        ),
        ({"experiment.sigma": NOISE}, "payoff.sigma: missing"),
        ({"experiment.sigma.mu": 1}, "experiment.sigma.mu: there is no 'mu' inside 1.0. Set"),
        ({"payoff.sigma": 2, "heterogeneity": UNEVEN}, "payoff.sigma: under heterogeneity"),
        ({"payoff": {"kind": "conversion"}}, "payoff.base_rate: missing"),
        ({"payoff": CONVERSION | {"base_rate": 5}}, "payoff.base_rate: must be less"),
        ({"payoff.rollout_cost": 10**20}, "payoff.rollout_cost: it would take an effect of 1e+18"),
        ({"experiment.scale": "percent"}, "experiment.scale: 'percent' is not allowed. Did you"),
        ({"payoff": CONVERSION, "experiment.scale": "percent_lift"}, "experiment.scale: the conv"),
        ({"simulation.interpolate": "no"}, "simulation.interpolate: must be true or false"),
        ({"rules": CHANCE}, "rules: give each rule a table of its own"),
        ({"rules": [CHANCE]}, "rules: must be a table"),
        ({"rules.a": 0.9}, "rules.a: must be a table"),
        ({"rules.a.threshold": 0.9}, "rules.a.kind: missing"),
        ({"rules.a.kind": "probabilty"}, "rules.a.kind: 'probabilty' is not a known rule. Did you"),
        ({"rules.a": CHANCE | {"threshold": 95}}, "rules.a.threshold: must be less than 1"),
        ({"rules.a": CHANCE | {"threshold": "best"}}, 'rules.a.threshold: must be a number or "tu'),
        ({"rules.a": CHANCE | {"level": 0.1}}, "rules.a.level: unknown key"),
        ({"rules.a.kind": "expected_loss"}, "rules.a.threshold: missing"),
        ({"rules.patro": CHANCE}, "rules.patro: a built-in rule has the name"),
        ({"rules": {"\n": CHANCE}}, "rules: the name"),
        ({"rules": {f"r{k}": CHANCE for k in range(101)}}, "rules: 101 is past the limit"),
        ({"sweep.experiment.n": [10, 10**20]}, "experiment.n: must be less than or equal to 1e+12"),
        ({"sweep.payoff.price": [10, 10**400]}, "payoff.price: must be"),
        ({"sweep.prior.mu": [0, 10**400]}, "prior.mu: must be a finite number"),
        ({"sweep.title": ["a", "b"]}, "sweep.title: only the keys of a study"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_key_at_fault_leads_the_message(overrides, start):
    assert refusal(scenario(), overrides).startswith(start)


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("experiment.sigma", 1),
        ("experiment.nu", 3),
        ("experiment.baseline.sigma", -1),
        ("experiment.scale", "percent_lift"),
        ("heterogeneity", UNEVEN),
        ("simulation.engine", "quadrature"),
    ],
)
def test_a_key_that_does_not_fit_a_binary_outcome(key, value):
    assert refusal(BINARY, {key: value}).startswith(f"{key}: ")


def test_a_fault_in_only_some_cells_is_given_with_its_cell():
    swept = {"experiment.nu": 4, "sweep.experiment.outcome": ["normal", "student_t"]}
    assert refusal(scenario(), swept).endswith("cell with experiment.outcome = 'normal'.")
    assert "cell" not in refusal(scenario(), swept | {"experiment.nu": -1})


def test_an_empty_table_leaves_a_key_out():
    changes = {"experiment.outcome": "count", "experiment.sigma": {}, "experiment.baseline": NORMAL}
    assert "sigma" not in load("plain", changes).cells[0].describe()["experiment"]
    cells = load(scenario(), {"sweep.prior.upper": [{}, 2]}).cells
    assert [cell.prior.bounds[1] for cell in cells] == [float("inf"), 2]


@pytest.mark.parametrize("name", ["chance", "p0.95"])
def test_a_rule_can_be_set_and_swept_whatever_its_name(name):
    document, key = scenario(rules={name: CHANCE}), f"rules.{name}.threshold"
    assert load(document, {key: 0.5}).cells[0].rules[name].threshold == 0.5
    cells = load(document, {f"sweep.{key}": [0.6, "tune"]}).cells
    assert [cell.rules[name].threshold for cell in cells] == [0.6, "tune"]


def test_the_keys_of_a_nuisance_prior_can_be_swept():
    cells = load(BINARY, {"sweep.experiment.baseline.mu": [-3, -1]}).cells
    assert [cell.experiment.baseline.parameters["mu"] for cell in cells] == [-3, -1]


def test_a_swept_integer_past_64_bits_is_stored_and_read_back():
    swept = {"sweep.payoff.rollout_units": [10, 10**20], "simulation.datasets": 1000}
    patro_sim.run(scenario(), overrides=swept, out="huge", report=False)
    assert patro_sim.load("huge")["payoff.rollout_units"].values.tolist() == [10, 1e20]


def test_the_reference_names_every_key_and_kind():
    kinds = BUILT_IN | KINDS | EXPERIMENTS
    schemas = [Heterogeneity, SimulationSpec, PriorSpec, *kinds.values()]
    names = {*kinds, *(key for schema in schemas for key in schema.model_fields)}
    page = "".join((ROOT / "docs" / name).read_text() for name in ("scenarios.md", "rules.md"))
    assert {name for name in names if f"`{name}`" not in page} == set()
