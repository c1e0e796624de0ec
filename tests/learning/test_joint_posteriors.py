"""Every way to a posterior keeps what the payoff learns, jointly with the effect."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

from patro_sim import Experiment
from patro_sim._engines.batched.importance import Importance
from patro_sim._engines.batched.integrators import CommonDraws
from patro_sim._engines.batched.plans import methods_for
from patro_sim._engines.batched.targets import Target
from patro_sim._engines.choice import fastest_engine
from patro_sim._engines.nuts.engine import Nuts
from patro_sim._models.user.own_prior import UserModel
from patro_sim._numerics.product_rules import product_rule
from patro_sim._posteriors.base import Needs
from patro_sim._scenario import loading
from tests.cases import NORMAL, SPIKE, slow
from tests.learning.linear import PRIOR, Bills


def learning(experiment, prior=PRIOR, **learned):
    document = {"prior": prior, "payoff": {"kind": "plain"}}
    if isinstance(experiment, dict):
        document, experiment = document | {"experiment": experiment}, None
    return replace(loading.load(document, experiment=experiment).cells[0].model(), learned=learned)


def datasets(model, count=6):
    rng = np.random.default_rng(3)
    return model.draw_data(rng, model.draw_truth(rng, count))


def moments(nodes, name):
    """The quantity's mean and sd, and its correlation with the effect."""
    values = nodes.quantities[name]
    centred = values - nodes.spread(mean := nodes.expect(values))
    sd = np.sqrt(nodes.expect(centred**2))
    return mean, sd, nodes.expect(centred * nodes.effect) / sd / nodes.sd


def assert_linear(posterior, experiment, data, tolerance):
    means, covariance = experiment.posterior(data)
    sds = np.sqrt(np.diag(covariance))
    mean, sd, correlation = moments(posterior.nodes, "cost")
    assert_allclose(mean, means[:, 1], atol=tolerance * sds[1])
    assert_allclose(sd, sds[1], rtol=tolerance)
    assert_allclose(correlation, covariance[0, 1] / sds[0] / sds[1], atol=tolerance)


@pytest.mark.parametrize("store_sd", [0.0, slow(0.7)])
def test_each_method_of_a_users_experiment_matches_linear_algebra(store_sd):
    experiment = Bills(n=10, store_sd=store_sd)
    model = learning(experiment, cost="cost")
    data = datasets(model)
    methods = methods_for(model, Needs())
    assert ("latent values" in methods[0].name) == bool(store_sd)
    for method in methods:
        posterior, _, passed = method.attempt(data, np.random.default_rng(0))
        assert passed.all()
        assert_linear(posterior, experiment, data, 0.03 if "sampling" in method.name else 2e-3)


@pytest.mark.slow
def test_so_do_common_draws_nuts_and_a_whole_model():
    experiment = Bills(n=10)
    model = learning(experiment, cost="cost")
    data, rng = datasets(model, 2), np.random.default_rng(0)
    drawing = CommonDraws(Target.of(model), searches=1, refit=False, draws=256, rounds=2)
    by_draws = replace(methods_for(model, Needs())[0], integrator=drawing)
    assert_linear(by_draws.attempt(data, rng)[0], experiment, data, 0.02)
    assert_linear(Nuts(model, None).fit(data, rng), experiment, data, 0.1)

    with pm.Model() as whole:
        outcomes = experiment.model(pm.Normal("effect", PRIOR["mu"], PRIOR["sigma"]))
    observing = pm.observe(whole, dict(zip(outcomes, data[0].reshape(2, -1), strict=True)))
    own = replace(UserModel.checked(observing, "effect", None), learned={"cost": "cost"})
    order = [["sales", "bill"].index(name) for name in own.outcomes]
    method = methods_for(own, Needs())[0]
    assert isinstance(method, Importance)
    posterior = method.attempt(data.reshape(2, 2, -1)[:, order].reshape(2, -1), rng)[0]
    assert_linear(posterior, experiment, data, 0.05)


def test_a_deterministic_is_a_function_of_the_same_posterior():
    experiment = Bills(n=10)
    model = learning(experiment, wage="wage", cost="cost")
    data = datasets(model)
    nodes = fastest_engine(model, Needs()).fit(data).nodes
    means, covariance = experiment.posterior(data)
    assert_allclose(nodes.plug_in["wage"], np.exp(means[:, 1] + covariance[1, 1] / 2), rtol=1e-4)
    assert_allclose(np.log(nodes.quantities["wage"]), nodes.quantities["cost"], atol=1e-4)


def on_a_grid(log_joint, values, effects, prior):
    """E[q], E[q²] and E[q·τ] by dataset, from a density by dataset, value and effect."""
    mass = stats.norm.pdf(effects) * (effects[1] - effects[0])
    if prior is SPIKE:
        mass = 0.2 * mass + 0.8 * (effects == 0)
    joint = np.exp(log_joint - log_joint.max(axis=(1, 2), keepdims=True)) * mass
    joint /= joint.sum(axis=(1, 2), keepdims=True)
    terms = values[:, None], values[:, None] ** 2, values[:, None] * effects
    return [(joint * term).sum(axis=(1, 2)) for term in terms]


def at_nodes(model, data):
    nodes = fastest_engine(model, Needs()).fit(data).nodes
    values = nodes.quantities["key"]
    return [nodes.expect(term) for term in (values, values**2, values * nodes.effect)]


EFFECTS = np.arange(-300, 301) / 50


@pytest.mark.parametrize("prior", [NORMAL, SPIKE])
@pytest.mark.parametrize(
    ("stated", "twin"),
    [
        ({"dist": "LogNormal", "mu": 0, "sigma": 0.7}, stats.lognorm(0.7)),
        slow({"dist": "Uniform", "lower": 0.5, "upper": 2}, stats.uniform(0.5, 1.5)),
    ],
)
def test_the_noise_of_six_units_matches_a_grid(prior, stated, twin):
    model = learning({"n": 6, "sigma": stated}, prior, key="sigma")
    data = datasets(model, 12)
    sigma = twin.ppf(stats.norm.cdf(scores := np.linspace(-6, 6, 400)))
    difference, variance = data.T[..., None, None]
    log_joint = stats.norm.logpdf(difference, EFFECTS, sigma[:, None] * np.sqrt(2 / 3))
    log_joint += stats.gamma.logpdf(variance, 2, scale=sigma[:, None] ** 2 / 2)
    expected = on_a_grid(log_joint - scores[:, None] ** 2 / 2, sigma, EFFECTS, prior)
    assert_allclose(at_nodes(model, data), expected, rtol=3e-3, atol=1e-4)


@pytest.mark.parametrize("outcome", ["binary", "count"])
def test_a_base_rate_from_few_events_matches_a_grid(outcome):
    baseline = {"dist": "Normal", "mu": -2.5, "sigma": 1.0}
    model = learning({"n": 40, "outcome": outcome, "baseline": baseline}, SPIKE, key="base_rate")
    data = np.array([[0.0, 0], [0, 4], [3, 1], [9, 14]])
    level = np.linspace(-9, 3, 400)
    link = expit if outcome == "binary" else np.exp
    family = (
        (lambda p: stats.binom(20, p)) if outcome == "binary" else lambda m: stats.poisson(20 * m)
    )
    control, treated = data.T[..., None, None]
    log_joint = family(link(level[:, None] + EFFECTS)).logpmf(treated)
    log_joint += family(link(level[:, None])).logpmf(control) - (level[:, None] + 2.5) ** 2 / 2
    expected = on_a_grid(log_joint, link(level), EFFECTS, SPIKE)
    assert_allclose(at_nodes(model, data), expected, rtol=3e-3, atol=1e-5)


def test_the_scale_of_outliers_matches_a_grid():
    stated = {"dist": "LogNormal", "mu": 0, "sigma": 0.5}
    model = learning(
        {"n": 8, "outcome": "student_t", "nu": 3, "sigma": stated}, NORMAL, key="sigma"
    )
    data = datasets(model, 2)
    sigma = np.exp(0.5 * (scores := np.linspace(-5, 5, 41)))
    effects, levels = EFFECTS[::5], np.linspace(-12, 12, 241)[:, None, None]
    log_joint = []
    for outcomes in data:
        means = (levels + effects * treated for treated in model.treated)
        terms = [
            stats.t.logpdf(y, 3, m, sigma[:, None]) for y, m in zip(outcomes, means, strict=True)
        ]
        log_joint.append(np.logaddexp.reduce(sum(terms), axis=0) - scores[:, None] ** 2 / 2)
    expected = on_a_grid(np.array(log_joint), sigma, effects, NORMAL)
    assert_allclose(at_nodes(model, data), expected, rtol=3e-3)


class Switching(Experiment):
    """Which of two values the cost has turns on the effect, so its shape given that changes."""

    def model(self, effect):
        luck = pm.Normal("luck")
        pm.Deterministic("cost", pm.math.sigmoid(4 * (luck + 2 * effect)) - 0.5)
        return pm.Normal("outcome", effect * self.treated, 2.0)


@pytest.mark.slow
def test_a_shape_that_changes_with_the_effect_is_sampled_instead():
    model = learning(Switching(n=6), NORMAL, cost="cost")
    data = np.zeros((1, 6))
    posterior = fastest_engine(model, Needs()).fit(data)
    assert np.isfinite(posterior.effective_draws).all()
    luck, effect = np.random.default_rng(0).normal(size=(2, 10**6))
    cost = expit(4 * (luck + 2 * effect / np.sqrt(1.75))) - 0.5
    nodes = posterior.nodes
    assert nodes.expect(nodes.quantities["cost"] ** 4) == pytest.approx(np.mean(cost**4), rel=0.02)


def test_a_product_rule_keeps_how_one_spread_depends_on_another_value():
    rng = np.random.default_rng(0)
    first, second = rng.normal(size=(2, 200_000))
    scores = np.array([first, second * np.exp(0.25 * first)])
    scores = np.linalg.solve(
        np.linalg.cholesky(np.cov(scores, ddof=0)), (scores.T - scores.mean(1)).T
    )
    places, weights, miss = product_rule(scores[:, None], np.full((1, 200_000), 5e-6), 5)
    assert miss[0] < 1e-6
    assert (weights > 0).all()
    found = (weights * places[0] * places[1] ** 2).sum()
    assert found == pytest.approx(np.mean(scores[0] * scores[1] ** 2), rel=1e-5)
    assert found > 0.4
