"""The reference experiments, and harder ones, written as a user would."""

import numpy as np
import pymc as pm
from scipy import stats
from scipy.special import expit

from tests.cases import PAYOFFS

ARM = np.array([0, 1])
NEWSVENDOR = PAYOFFS["newsvendor"] | {"sigma": 1.0}


def binary():
    """A threshold on a uniform variable stands for the point mass."""
    with pm.Model() as model:
        baseline = pm.Normal("baseline", -2.0, 0.4)
        works = pm.Uniform("luck") > 0.6
        effect = pm.Deterministic("effect", works * pm.Normal("size", 0, np.sqrt(0.5)))
        pm.Binomial("outcome", 60, logit_p=baseline + effect * ARM, observed=[7, 12])
    payoff = {"kind": "conversion", "value": 40.0, "base_rate": 0.12}
    return model, payoff | {"rollout_units": 1000, "rollout_cost": 300.0}


def binary_posterior(outcomes, effect):
    """On an even grid that has zero in its middle."""
    level = np.linspace(-4.5, 0.5, 101)[:, None, None]
    joint = stats.norm.pdf(level, -2, 0.4) * stats.binom.pmf(outcomes[:, :1], 60, expit(level))
    joint = joint * stats.binom.pmf(outcomes[:, 1:], 60, expit(level + effect))
    prior = 0.4 * stats.norm.pdf(effect, 0, np.sqrt(0.5)) * (effect[1] - effect[0])
    prior[len(effect) // 2] += 0.6
    return joint.sum(axis=0) * prior


def count():
    with pm.Model() as model:
        level = pm.Normal("baseline", 0, 0.3) + pm.Normal("effect", 0, 0.4) * ARM.repeat(4)
        pm.Poisson("outcome", pm.math.exp(level), observed=[1, 0, 2, 1, 3, 1, 2, 2])
    keys = {"log_service_time": 0.0, "sigma": 0.0, "rollout_units": 100}
    return model, PAYOFFS["service"] | keys


def unknown_sigma():
    with pm.Model() as model:
        mean = pm.Normal("baseline", 0, 100) + pm.Normal("effect", 0, 1) * ARM.repeat(4)
        pm.Normal("outcome", mean, pm.LogNormal("sigma", 0, 0.5), observed=np.arange(8.0))
    return model, NEWSVENDOR | {"rollout_units": 8}


def heavy_noise(n=10, known=True):
    with pm.Model() as model:
        mean = pm.Normal("baseline", 0, 100) + pm.Normal("effect", 0, 1) * ARM.repeat(n // 2)
        sigma = 1 if known else pm.LogNormal("sigma", 0, 0.5)
        pm.StudentT("outcome", nu=3, mu=mean, sigma=sigma, observed=np.arange(float(n)))
    return model, NEWSVENDOR | {"rollout_units": n}


def two_modes():
    """The data see only the effect's square, and faintly its sign."""
    with pm.Model() as model:
        effect = pm.Normal("effect", 0.3, 1)
        mean = pm.math.stack([effect**2, effect])
        pm.Normal("outcome", mean, np.array([0.1, 2.0]), observed=[1.0, 0.0])
    return model, {"kind": "plain", "rollout_units": 1}


def two_modes_posterior(outcomes, effect):
    logs = stats.norm.logpdf(effect, 0.3) + stats.norm.logpdf(outcomes[:, :1], effect**2, 0.1)
    logs = logs + stats.norm.logpdf(outcomes[:, 1:], effect, 2)
    return np.exp(logs - logs.max(axis=1, keepdims=True))


def funnel(stores=3):
    """Each store's effect scatters about the mean one, in the centred form. Three are too few to
    be integrated out one by one.
    """
    with pm.Model() as model:
        effect, spread = pm.Normal("effect", 0, 1), pm.HalfNormal("spread", 1)
        by_store = pm.Normal("by_store", effect, spread, shape=stores)
        pm.Normal("outcome", by_store, 1, observed=np.zeros(stores))
    return model, {"kind": "plain", "rollout_units": 1}


def funnel_posterior(outcomes, effect):
    spread = np.arange(0.01, 5, 0.02)[:, None, None]
    sd, count = np.sqrt(1 + spread**2), outcomes.shape[1]
    squares = np.square(outcomes[..., None] - effect).sum(axis=1)
    joint = stats.norm.pdf(spread) * sd**-count * np.exp(-squares / (2 * sd**2))
    return joint.sum(axis=0) * stats.norm.pdf(effect)


def regression():
    """Five parameters and fifty observations."""
    rng = np.random.default_rng(0)
    covariates, treated = rng.normal(size=(50, 2)), ARM.repeat(25)
    with pm.Model() as model:
        mean = pm.Normal("baseline", 0, 5) + pm.Normal("effect", 0, 0.5) * treated
        mean += covariates @ pm.Normal("slopes", 0, 1, shape=2)
        sigma = pm.LogNormal("sigma", 0, 0.3)
        pm.StudentT("outcome", nu=5, mu=mean, sigma=sigma, observed=rng.normal(size=50))
    return model, NEWSVENDOR | {"rollout_units": 50}


def stores(count=20):
    """Each store's effect scatters about the mean one, and is seen in two weeks of four."""
    with pm.Model() as model:
        effect, spread = pm.Normal("effect", 0, 0.5), pm.HalfNormal("spread", 0.5)
        by_store = effect + spread * pm.Normal("score", shape=count)
        pm.Normal("outcome", by_store[:, None] * ARM.repeat(2), 1, observed=np.zeros((count, 4)))
    return model, NEWSVENDOR | {"rollout_units": count}
