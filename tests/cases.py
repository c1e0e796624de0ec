"""Scenarios and helpers that several test files use."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT / "tests" / "reference"
FAULTS = ROOT / "tests" / "faults"
EXPECTED = json.loads((REFERENCE / "expected.json").read_text())

PAYOFFS = {
    "newsvendor": {"price": 10.0, "underage_cost": 5.0, "overage_cost": 25.0, "mean_demand": 10.0},
    "service": {"price": 2.0, "capacity_cost": 0.5, "log_service_time": 1.0},
    "linear_pricing": {"market_potential": 12.0, "price_sensitivity": 1.0},
    "loglinear_pricing": {"market_potential": 1.0, "price_sensitivity": 1.0},
    "plain": {},
}
PAYOFFS = {kind: {"kind": kind, **keys} for kind, keys in PAYOFFS.items()}
NORMAL = {"dist": "Normal", "mu": 0.0, "sigma": 1.0}
STUDENT = {"dist": "StudentT", "nu": 3, "mu": 0.0, "sigma": 0.5}
SPIKE = {"dist": "Mixture", "w": [0.8, 0.2], "components": [{"dist": "DiracDelta", "c": 0}, NORMAL]}
UNEVEN = {"on": "treated_variance", "alpha": 4.0, "beta": 6.0}

# A prior of each family, with its twin in SciPy.
FAMILIES = [
    (
        {"dist": "AsymmetricLaplace", "kappa": 2, "mu": 0.5, "b": 3},
        stats.laplace_asymmetric(2, 0.5, 1 / 3),
    ),
    ({"dist": "Beta", "alpha": 0.5, "beta": 0.7}, stats.beta(0.5, 0.7)),
    (
        {"dist": "Cauchy", "alpha": 0.1, "beta": 0.2, "lower": -4, "upper": 4},
        stats.cauchy(0.1, 0.2),
    ),
    ({"dist": "ChiSquared", "nu": 1, "upper": 5}, stats.chi2(1)),
    ({"dist": "ExGaussian", "mu": -0.5, "sigma": 0.4, "nu": 0.3}, stats.exponnorm(0.75, -0.5, 0.4)),
    ({"dist": "Exponential", "lam": 4}, stats.expon(0, 0.25)),
    ({"dist": "Gamma", "alpha": 2, "beta": 5}, stats.gamma(2, 0, 0.2)),
    ({"dist": "Gumbel", "mu": -0.2, "beta": 0.25}, stats.gumbel_r(-0.2, 0.25)),
    ({"dist": "HalfCauchy", "beta": 0.3, "upper": 3}, stats.halfcauchy(0, 0.3)),
    ({"dist": "HalfNormal", "sigma": 0.7}, stats.halfnorm(0, 0.7)),
    ({"dist": "HalfStudentT", "nu": 1, "sigma": 0.3, "upper": 3}, stats.halfcauchy(0, 0.3)),
    (
        {"dist": "Interpolated", "x_points": [-1, 0.5, 2], "pdf_points": [0, 1, 0]},
        stats.triang(0.5, -1, 3),
    ),
    ({"dist": "InverseGamma", "alpha": 3, "beta": 1, "upper": 4}, stats.invgamma(3)),
    ({"dist": "Kumaraswamy", "a": 1, "b": 3}, stats.beta(1, 3)),
    ({"dist": "Laplace", "mu": 0.1, "b": 0.25}, stats.laplace(0.1, 0.25)),
    ({"dist": "LogNormal", "mu": -1, "sigma": 0.6, "upper": 4}, stats.lognorm(0.6, 0, np.exp(-1))),
    ({"dist": "Logistic", "mu": -0.2, "s": 0.25}, stats.logistic(-0.2, 0.25)),
    ({"dist": "LogitNormal", "mu": 0, "sigma": 2}, stats.johnsonsb(0, 0.5)),
    ({"dist": "Moyal", "mu": -0.3, "sigma": 0.12}, stats.moyal(-0.3, 0.12)),
    ({"dist": "Normal", "mu": 0.2, "tau": 4, "lower": -0.3}, stats.norm(0.2, 0.5)),
    ({"dist": "Pareto", "alpha": 2, "m": 0.1, "upper": 3}, stats.pareto(2, 0, 0.1)),
    ({"dist": "Rice", "nu": 0.5, "sigma": 0.4}, stats.rice(1.25, 0, 0.4)),
    ({"dist": "SkewNormal", "alpha": 5, "mu": -0.8, "sigma": 1.0}, stats.skewnorm(5, -0.8, 1.0)),
    (
        {"dist": "SkewStudentT", "a": 4, "b": 2, "mu": -0.4, "sigma": 0.3, "lower": -3, "upper": 4},
        stats.jf_skew_t(4, 2, -0.4, 0.3),
    ),
    (
        {"dist": "StudentT", "nu": 3, "mu": 0, "sigma": 0.5, "lower": -4, "upper": 3},
        stats.t(3, 0, 0.5),
    ),
    ({"dist": "Triangular", "lower": -1, "c": 0.2, "upper": 2}, stats.triang(0.4, -1, 3)),
    ({"dist": "TruncatedNormal", "mu": 0, "sigma": 1, "lower": -0.5, "upper": 2}, stats.norm()),
    ({"dist": "Uniform", "lower": -1, "upper": 2}, stats.uniform(-1, 3)),
    (
        {"dist": "VonMises", "mu": 0, "kappa": 2, "lower": -np.pi, "upper": np.pi},
        stats.vonmises_line(2),
    ),
    ({"dist": "Wald", "mu": 0.5, "lam": 2, "upper": 4}, stats.invgauss(0.25, 0, 2)),
    ({"dist": "Weibull", "alpha": 1.5, "beta": 0.6}, stats.weibull_min(1.5, 0, 0.6)),
]


def scenario(prior=NORMAL, payoff="newsvendor", n=10, sigma=1.0, **tables):
    payoff = PAYOFFS[payoff] if isinstance(payoff, str) else payoff
    return {"experiment": {"n": n, "sigma": sigma}, "prior": prior, "payoff": payoff, **tables}


def by_rule(results, name="regret", cell=0):
    return results[name].isel(cell=cell).to_series().to_dict()


def mixture(weights, means, sds):
    """A prior of normals, with a point mass wherever the sd is zero."""
    parts = [
        {"dist": "Normal", "mu": mean, "sigma": sd} if sd else {"dist": "DiracDelta", "c": mean}
        for mean, sd in zip(means, sds, strict=True)
    ]
    return {"dist": "Mixture", "w": list(weights), "components": parts}


def slow(*values):
    """One case of a parametrised test, left to `make test-all`."""
    return pytest.param(*values, marks=pytest.mark.slow)


def summaries(*statistics):
    """A batch of datasets, from an array of each statistic."""
    return np.column_stack([each for each in statistics if each is not None]).astype(float)


def model_of(experiment, prior):
    return experiment._model(prior, (experiment.n / 2, experiment.n / 2))
