"""Each built-in experiment's shortcut has the likelihood of the PyMC model that it states."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

import patro_sim
from patro_sim._compiling import INTERPRETED, compile_graph
from patro_sim._engines.choice import fastest_engine
from patro_sim._experiments.registry import EXPERIMENTS
from patro_sim._posteriors.base import Needs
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


def posterior_moments(model, outcomes):
    """Of the effect under a standard normal prior, by summing the units' density over a grid."""
    priors = {name: part for name, part in model.parameters.items() if hasattr(part, "lower")}
    names = list(dict.fromkeys(["effect", "baseline", *priors]))
    batches = {name: pt.dcol(name) for name in names}
    with pm.Model():
        given = model.constants | model.parameters | {"treated": model.treated} | batches
        (outcome,) = model.outcomes(given)
    total = pm.logp(outcome, outcomes).sum(axis=1)
    density = compile_graph(list(batches.values()), total, INTERPRETED)
    points = dict(zip(names, np.meshgrid(*map(GRIDS.get, names), indexing="ij"), strict=True))
    logs = density(*(each.reshape(-1, 1) for each in points.values())).reshape(
        points["effect"].shape
    )
    logs += stats.norm.logpdf(points["effect"])
    for name, part in priors.items():
        inside = (part.lower <= points[name]) & (points[name] <= part.upper)
        logs += np.where(inside, part.log_density(points[name]), -np.inf)
    logs = logs.reshape(120, -1)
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
    expected = posterior_moments(joint, outcomes[0])
    assert_allclose([nodes.mean[0], nodes.sd[0]], expected, atol=1e-3)


def test_every_built_in_kind_is_a_public_experiment():
    assert set(CASES) <= set(EXPERIMENTS)
    assert all(issubclass(kind, patro_sim.Experiment) for kind in EXPERIMENTS.values())
