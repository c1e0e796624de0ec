import inspect

import pymc as pm
import pytest

import patro_sim
from patro_sim import InputError
from patro_sim._priors.names import FAMILIES
from patro_sim._scenario.loading import load
from tests.cases import NORMAL, PAYOFFS, STUDENT, scenario


def nested(depth):
    return NORMAL if not depth else {"dist": "Mixture", "w": [1], "components": [nested(depth - 1)]}


@pytest.mark.parametrize("name", patro_sim.scenarios())
def test_bundled_scenarios_are_complete(name):
    study = load(name)
    study.require("prior", "experiment.n", "experiment.sigma")
    assert name not in PAYOFFS or study.cells[0].payoff.kind == name


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("experiment.sigmaa", 1, "experiment.sigmaa: unknown key. Did you mean 'sigma'"),
        ("experimant.n", 1, "Did you mean 'experiment'"),
        ("prior.variance", -1, "prior.variance: must be greater than 0"),
        ("prior.mu", float("nan"), "prior.mu: must be a finite number"),
        ("experiment.sigma", float("inf"), "experiment.sigma: must be a finite number"),
        ("experiment.gamma", 0.01, "leaves the treated arm empty"),
        ("experiment.n", True, "experiment.n: must be a valid integer"),
        ("experiment.n", 10**13, "experiment.n: must be less than or equal to 1e+12"),
        ("simulation.datasets", 10**13, "simulation.datasets: must be less than"),
        ("simulation.engine", "nutz", "Did you mean 'nuts'"),
        ("payoff.kind", "newsvender", "Did you mean 'newsvendor'"),
        ("prior.dist", "Studen", "Did you mean 'StudentT'"),
        ("prior.dist", "sample", "not a usable distribution"),
        ("prior.dist", "Poisson", "not a usable distribution"),
        ("prior", nested(5), "nested 4 deep"),
        ("prior", nested(1) | {"w": [0.7]}, "prior.w: must be at least 0 and sum to 1"),
        ("sweep.experiment.n", range(2, 3000), "past the limit of 2,000"),
        ("sweep.experiment.n", [], "must be a list of values"),
    ],
)
def test_a_bad_key_is_named(key, value, message):
    with pytest.raises(InputError) as refusal:
        load("newsvendor", {key: value})
    assert message in str(refusal.value)


def test_the_last_swept_key_varies_fastest_and_an_override_fixes_one():
    document = scenario(sweep={"prior": [NORMAL, STUDENT], "experiment.n": [10, 30]})
    cells = [(cell.prior.dist, cell.experiment.n) for cell in load(document).cells]
    assert cells == [("Normal", 10), ("Normal", 30), ("StudentT", 10), ("StudentT", 30)]
    fixed = load(document, {"experiment.n": 8, "prior.mu": 0.5}).cells
    assert [(cell.experiment.n, cell.prior.parameters["mu"]) for cell in fixed] == [(8, 0.5)] * 2


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_a_scenario_loads_however_it_was_saved(tmp_path, encoding, line_end):
    text = patro_sim.scenarios("service").replace("The paper's", "Café’s").replace("\n", line_end)
    (tmp_path / "saved.toml").write_bytes(text.encode(encoding))
    study = load("saved.toml")
    assert study.title.startswith("Café’s") and study.cells == load("service").cells


def test_a_huge_file_is_refused(tmp_path):
    (tmp_path / "big.toml").write_text("# padding\n" * 200_000)
    with pytest.raises(InputError, match="larger than the limit"):
        load("big.toml")


def test_the_list_of_families_is_pymcs_own():
    continuous = set(pm.distributions.continuous.__all__) - {"Flat", "HalfFlat"}
    assert set(FAMILIES) == continuous | {"DiracDelta"}
    for name, parameters in FAMILIES.items():
        own = set(inspect.signature(getattr(pm, name).dist).parameters) - {"args", "kwargs"}
        assert set(parameters) - {"variance"} == own - ({"lower", "upper"} - set(parameters)), name
