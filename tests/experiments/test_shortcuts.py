"""Each built-in experiment's shortcut has the likelihood of the PyMC model that it states."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pytensor.graph import vectorize_graph
from scipy.special import logsumexp

import patro_sim
from patro_sim._compiling import INTERPRETED, compile_graph
from patro_sim._engines.choice import fastest_engine
from patro_sim._experiments.registry import EXPERIMENTS
from patro_sim._models.integration.nested import Nested
from patro_sim._posteriors.base import Needs
from patro_sim._posteriors.curves import SinhGrid
from patro_sim._scenario.loading import load
from tests.cases import UNEVEN, scenario

NOISE = {"dist": "LogNormal", "mu": 0.0, "sigma": 0.5}
LEVEL = {"dist": "Normal", "mu": 0.3, "sigma": 0.6}
CASES = {
    "normal": {"experiment": {"sigma": 1.2}},
    "heterogeneous": {"experiment": {"sigma": 1.0}, "heterogeneity": UNEVEN},
    "unknown_sigma": {"experiment": {"sigma": NOISE}},
    "student_t": {"experiment": {"sigma": 0.8, "nu": 3}},
    "binary": {"experiment": {"baseline": LEVEL}},
    "count": {"experiment": {"baseline": LEVEL | {"upper": 1.0}}},
}
# Midpoints of 120 cells for each parameter, on its own scale.
RANGES = {"effect": (-5, 5), "baseline": (-5, 5), "sigma": (0, 6), "inverse_gamma": (1, 31)}
EDGES = {name: np.linspace(*ends, 121) for name, ends in RANGES.items()}
GRIDS = {name: (edges[1:] + edges[:-1]) / 2 for name, edges in EDGES.items()}


def posterior_moments(experiment, outcomes):
    """Of the effect under a standard normal prior, by summing the model's density over a grid."""
    with pm.Model() as model:
        outcome = experiment.model(pm.Normal("effect"))
    parameters = [variable for variable in model.free_RVs if variable is not outcome]
    values = {variable: variable.type() for variable in parameters}
    terms = pm.logprob.conditional_logp(
        values | {outcome: pt.constant(outcomes, dtype=outcome.dtype)}
    )
    total = sum(term.sum() for term in terms.values())
    batches = {value: pt.dvector() for value in values.values()}
    density = compile_graph(list(batches.values()), vectorize_graph(total, batches), INTERPRETED)
    points = np.meshgrid(*(GRIDS[variable.name] for variable in parameters), indexing="ij")
    logs = density(*(each.ravel() for each in points)).reshape(120, -1)
    weights = np.exp(logsumexp(logs, axis=1) - logsumexp(logs))
    mean = weights @ GRIDS["effect"]
    return mean, np.sqrt(weights @ (GRIDS["effect"] - mean) ** 2)


@pytest.mark.parametrize("kind", CASES)
def test_the_shortcut_gives_the_posterior_of_the_model(kind):
    document = scenario(payoff="plain") | CASES[kind]
    (cell,) = load(document, {"experiment.kind": kind, "experiment.n": 9}).cells
    joint, rng = cell.model(), np.random.default_rng(3)
    data, outcomes = joint.draw_with_units(rng, joint.draw_truth(rng, 1))
    nodes = fastest_engine(joint, Needs()).fit(data).nodes
    expected = posterior_moments(cell.experiment, outcomes[0])
    assert_allclose([nodes.mean[0], nodes.sd[0]], expected, atol=1e-3)


def test_every_built_in_kind_is_a_public_experiment():
    assert set(CASES) <= set(EXPERIMENTS)
    assert all(issubclass(kind, patro_sim.Experiment) for kind in EXPERIMENTS.values())


@pytest.mark.parametrize("n", [3, 8, 400, 10**7])
@pytest.mark.parametrize("sigma", [NOISE, {"dist": "Uniform", "lower": 0.5, "upper": 2}])
def test_the_table_over_sigma_is_as_right_as_it_says(sigma, n):
    (cell,) = load(scenario(payoff="plain", n=n, sigma=sigma)).cells
    joint, rng = cell.model(), np.random.default_rng(0)
    data = joint.draw_data(rng, joint.draw_truth(rng, 200))
    effects = data[:, :1] + joint.se * np.array([-4, -1, 0, 2.5])
    grid = SinhGrid(100, 0.3)
    table, direct = (way(joint, grid).integrate(data, effects) for way in (Tabulated, Nested))
    close = np.abs(table.log - direct.log) < 3 * (table.error + direct.error) + 1e-6
    assert (close | (table.error == 1)).all()  # 1 says that the table does not know
    assert np.median(table.error) < 1e-4
