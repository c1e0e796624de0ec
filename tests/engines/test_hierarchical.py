"""Users' experiments through the batched engine, against answers that share no code with it."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import patro_sim
from patro_sim._engines.batched.block.finding import block_of
from patro_sim._engines.batched.escalation import Batched
from patro_sim._engines.batched.targets import Target
from patro_sim._engines.likelihood import likelihood_of
from patro_sim._experiments.varying_stores import VaryingStoresExperiment
from patro_sim._models.user.own_prior import UserModel
from patro_sim._posteriors.base import Needs
from patro_sim._priors.prior import build_prior, normal_prior, point_masses
from patro_sim._priors.spec import PriorSpec
from tests.cases import REFERENCE, model_of, slow
from tests.engines import hierarchical as own

pytestmark = pytest.mark.xdist_group("hierarchical")

STEP = 0.025
EFFECTS = STEP * np.arange(-120, 121)
SLAB = stats.norm.pdf(EFFECTS, 0, 0.5) * STEP
NULL = 0.6  # the point mass at zero
SPIKE = (1 - NULL) * SLAB + NULL * (EFFECTS == 0)
SPIKED = {
    "dist": "Mixture",
    "w": [NULL, 1 - NULL],
    "components": [{"dist": "DiracDelta", "c": 0.0}, {"dist": "Normal", "mu": 0.0, "sigma": 0.5}],
}


def spiked(experiment):
    return model_of(experiment, build_prior(PriorSpec(**SPIKED)))


def fitted(joint, count):
    rng = np.random.default_rng(1)
    data = joint.draw_data(rng, joint.draw_truth(rng, count))
    return data, Batched.of(joint, Needs()).fit(data, rng)


def misses(posterior, logs, prior):
    """By dataset, the larger error of the mean and the sd, in sd."""
    weight = np.exp(logs - logs.max(axis=1, keepdims=True)) * prior
    weight /= weight.sum(axis=1, keepdims=True)
    mean = weight @ EFFECTS
    sd = np.sqrt(weight @ EFFECTS**2 - mean**2)
    return np.maximum(abs(posterior.nodes.mean - mean), abs(posterior.nodes.sd - sd)) / sd


def assert_within_its_error(posterior, logs, prior):
    found = misses(posterior, logs, prior)
    noise = posterior.effective_draws**-0.5
    assert (found < 3 * posterior.error + 4 * noise + 1e-5).all()
    assert found.mean() < (posterior.error + 1.5 * noise).mean() + 1e-5
    assert posterior.error.max() <= 5e-3


def normal_logs(y, treated, covariances, log_weights, effects=EFFECTS):
    """log Σ weight·N(y − τ·treated | 0, covariance), by dataset and effect."""
    residuals = y[:, None] - effects[:, None] * treated
    logs = [
        stats.multivariate_normal.logpdf(residuals, cov=covariance) + log_weight
        for covariance, log_weight in zip(covariances, log_weights, strict=True)
    ]
    return special.logsumexp(logs, axis=0)


def spreads(experiment):
    """Nodes for the spread, and their weights under its prior."""
    if experiment.near_zero:
        nodes = np.arange(0.025, 2.6, 0.05)
        return nodes, stats.halfnorm.pdf(nodes, scale=0.5) * 0.05
    logs = np.arange(-2.6, 4, 0.07)
    return np.exp(logs), stats.norm.pdf(logs, -0.5, 0.4) * 0.07


def by_store(experiment, data):
    if not experiment.indexed:
        return data
    order = np.argsort(experiment.store, kind="stable")
    return data[:, order].reshape(len(data), experiment.n, -1)


def levels_logs(experiment, data, effects=EFFECTS):
    """The log likelihood of `Levels`: by linear algebra if normal, and else on dense grids."""
    y = by_store(experiment, data)
    nodes, weights = spreads(experiment)
    weeks, n = experiment.weeks, experiment.n
    if experiment.family == "normal":
        covariances = [100 + np.eye(n) * (spread**2 + 1 / weeks) for spread in nodes]
        within = weeks * y.var(axis=2).sum(axis=1) + n * (weeks - 1) * np.log(2 * np.pi)
        logs = normal_logs(
            y.mean(axis=2), experiment.treated, covariances, np.log(weights), effects
        )
        return logs - (within[:, None] + n * np.log(weeks)) / 2
    # An arm's likelihood depends on its mean level, on a grid with the same step as the effects'.
    means = STEP * np.arange(-320, 321)
    baselines = np.arange(120, len(means) - 120)
    shifted = baselines + np.arange(-120, 121)[:, None]
    logs = []
    for totals in y.sum(axis=2):
        distinct, which = np.unique(totals, return_inverse=True)
        joint = np.zeros(len(EFFECTS))
        for spread, weight in zip(nodes[weights > 1e-9], weights[weights > 1e-9], strict=True):
            scores = np.linspace(-6, 6, int(25 + 10 * spread * np.sqrt(1 + totals.max())))
            level = (means[:, None] + spread * scores)[..., None]
            if experiment.family == "binary":
                each = distinct * level - weeks * np.logaddexp(0, level)
            else:
                each = special.xlogy(distinct, weeks) + distinct * level - weeks * np.exp(level)
                each -= special.gammaln(distinct + 1)
            mass = stats.norm.pdf(scores) / stats.norm.pdf(scores).sum()
            stores = (mass @ np.exp(each))[:, which]
            control, treated = (arm.prod(axis=1) for arm in np.split(stores, 2, axis=1))
            joint += weight * treated[shifted] @ (control * stats.norm.pdf(means))[baselines]
        logs.append(np.log(joint + 1e-300))
    return np.array(logs)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"family": "binary", "weeks": 2, "near_zero": True},
        ({"centred": True, "near_zero": True, "indexed": True}),
        ({"family": "binary", "weeks": 1, "centred": True}),
        ({"family": "count", "centred": True, "near_zero": True}),
        ({"family": "count", "indexed": True}),
        ({"family": "binary", "weeks": 2, "near_zero": True, "disguised": True}),
        ({"family": "count", "indexed": True, "disguised": True}),
    ],
    ids=str,
)
def test_a_level_for_each_store_is_integrated_out_under_a_point_mass(keys):
    experiment = own.Levels(n=20, **keys)
    joint = spiked(experiment)
    assert Target.of(joint).size == 3
    assert (block_of(joint) is None) == experiment.disguised
    data, posterior = fitted(joint, 12)
    assert_within_its_error(posterior, levels_logs(experiment, data), SPIKE)


@pytest.mark.parametrize("disguised", [False, slow(True)])
def test_the_log_likelihood_is_a_density_far_into_its_tails(disguised):
    experiment = own.Levels(n=20, disguised=disguised)
    joint = spiked(experiment)
    data, effects = joint.survey.data[:6], np.array([-30, -8, -1, 0, 0.4, 3, 30])
    covering = replace(joint, prior=point_masses(effects))
    likelihood = likelihood_of(covering, data, Needs(), np.random.default_rng(0), 1, 0.6)
    missed = likelihood.at(effects) - levels_logs(experiment, data, effects)
    error = likelihood.error(np.arange(6), np.tile(effects, (6, 1)))
    assert (abs(missed) < error).all()
    assert error.max() < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("disguised", [False, True])
@pytest.mark.parametrize("centred", [False, True])
def test_a_whole_model_has_its_stores_integrated_out(centred, disguised):
    experiment = own.Levels(n=40, centred=centred and not disguised, disguised=disguised)
    with pm.Model() as model:
        # A parameter itself goes by a curve, and a function of one by importance sampling.
        if centred:
            effect = pm.Deterministic("effect", pm.Normal("score") / 2)
        else:
            pm.Normal("unused")
            effect = pm.Normal("effect", 0, 0.5)
        experiment.model(effect)
    joint = UserModel.checked(model, "effect", "sales")
    data, posterior = fitted(joint, 30)
    assert np.isfinite(posterior.effective_draws).all() == centred
    assert_within_its_error(posterior, levels_logs(experiment, data), SLAB)


@pytest.mark.slow
def test_two_latent_values_for_each_store():
    experiment = VaryingStoresExperiment(n=12)
    data, posterior = fitted(spiked(experiment), 12)
    exposed = np.outer(experiment.treated, [0, 0, 1, 1]).ravel()
    same_store = np.kron(np.eye(12), np.ones((4, 4)))
    variances = np.exp(np.arange(-4, 4, 0.2))
    during = np.tile([0, 0, 1, 1], 12)
    rest = 100 * np.outer(during, during) + 4 * same_store + np.eye(48)
    covariances = [rest + v * same_store * np.outer(exposed, exposed) for v in variances]
    log_weights = stats.invgamma.logpdf(variances, 3) + np.log(variances)
    logs = normal_logs(data.reshape(12, -1), exposed, covariances, log_weights)
    assert_within_its_error(posterior, logs, SPIKE)


@pytest.mark.slow
@pytest.mark.parametrize("disguised", [False, True])
def test_two_latent_values_with_counts_are_calibrated_and_agree_with_nuts(disguised):
    experiment = own.OwnEffects(n=8, counts=True, disguised=disguised)
    results = patro_sim.run("plain", experiment=experiment, overrides={"simulation.datasets": 300})
    findings = results["fit_finding"].values.ravel().tolist()
    assert "differs" not in findings and findings.count("agrees") >= 4
    assert results["calibration_p_value"].item() > 0.01


@pytest.mark.slow
@pytest.mark.parametrize("covariates", [6, (24)])
def test_many_correlated_parameters_are_sampled_with_common_draws(covariates):
    experiment = own.Regression(n=60, covariates=covariates, disguised=True)
    data, posterior = fitted(spiked(experiment), 24)
    log_sigmas = np.arange(-2.5, 2.5, 0.05)
    slopes = experiment.design @ experiment.design.T
    covariances = [slopes + np.exp(2 * each) * np.eye(60) for each in log_sigmas]
    logs = normal_logs(data, experiment.treated, covariances, stats.norm.logpdf(log_sigmas, 0, 0.5))
    assert_within_its_error(posterior, logs, SPIKE)
    # The halves' noise is independent, and as large as they say.
    first, second = posterior.split()
    apart = (first.nodes.mean - second.nodes.mean) / posterior.nodes.sd
    assert 0.1 < np.sqrt(np.mean(apart**2 * first.effective_draws / 2)) < 1.5


@pytest.mark.slow
def test_one_multivariate_outcome_is_not_taken_for_units():
    experiment = own.Autocorrelated(n=12)
    data, posterior = fitted(spiked(experiment), 12)
    rhos = np.arange(0.01, 1, 0.02)
    lags = abs(np.subtract.outer(np.arange(12), np.arange(12)))
    log_weights = stats.beta.logpdf(rhos, 4, 4)
    logs = normal_logs(data, experiment.treated, [25 + rho**lags for rho in rhos], log_weights)
    assert_within_its_error(posterior, logs, SPIKE)


@pytest.mark.slow
def test_stores_crossed_with_weeks_are_one_block():
    experiment = own.Crossed(n=10)
    joint = spiked(experiment)
    assert len(block_of(joint).prior.order) == 16
    data, posterior = fitted(joint, 8)
    same_store, same_week = np.kron(np.eye(10), np.ones((6, 6))), np.tile(np.eye(6), (10, 10))
    pairs = [(a, b) for a in np.arange(-2.3, 1.3, 0.2) for b in np.arange(-1.2, 1.2, 0.08)]
    covariances = [
        np.exp(2 * a) * same_store + same_week + np.exp(2 * b) * np.eye(60) for a, b in pairs
    ]
    log_weights = [stats.norm.logpdf(a, -0.5, 0.4) + stats.norm.logpdf(b, 0, 0.3) for a, b in pairs]
    logs = normal_logs(data.reshape(8, -1), experiment.treated.repeat(6), covariances, log_weights)
    assert_within_its_error(posterior, logs, SPIKE)


@pytest.mark.slow
def test_no_other_parameter():
    data, posterior = fitted(spiked(own.Known(n=20)), 12)
    logs = stats.binom.logpmf(data[:, 10:].sum(axis=1)[:, None], 10, special.expit(EFFECTS - 1))
    assert_within_its_error(posterior, logs, SPIKE)


@pytest.mark.slow
def test_two_modes_and_a_point_mass_are_weighed_by_their_evidence():
    joint = spiked(own.SignUnseen(n=2))
    data, posterior = fitted(joint, 40)
    logs = stats.norm.logpdf(data[:, :1], EFFECTS**2, 0.1) + stats.norm.logpdf(
        data[:, 1:], EFFECTS, 2
    )
    assert_within_its_error(posterior, logs, SPIKE)
    np.testing.assert_allclose(posterior.log_evidence, np.log(np.exp(logs) @ SPIKE), atol=0.05)
    with pytest.raises(patro_sim.InputError, match="several modes"):
        likelihood_of(joint, data, Needs(), np.random.default_rng(0), 1, 0.6)


def test_a_point_mass_is_refused_where_only_nuts_can_serve():
    experiment = own.Regression(n=80, covariates=60, disguised=True)
    assert not Batched.of(model_of(experiment, normal_prior(0, 1)), Needs()).methods
    with pytest.raises(patro_sim.InputError, match="cannot sample a point mass"):
        Batched.of(spiked(experiment), Needs())


@pytest.mark.slow
@pytest.mark.parametrize("stores", [20, 200])
def test_a_run_gives_the_reference_regrets(stores):
    results = patro_sim.run(
        REFERENCE / "stores" / f"stores_{stores}.toml", experiment=own.Levels(n=stores)
    ).isel(cell=0)
    expected = {20: (13.7708, 13.7801, 14.6118), 200: (39.8156, 39.8565, 41.7584)}[stores]
    found = results.sel(rule=["bayes", "patro", "pto"])
    assert (abs(found["regret"] - expected) < 4 * found["regret_mcse"]).all()
    assert (found["regret_mcse"] < 0.007 * found["regret"]).all()
    gaps = np.subtract(expected, expected[0])
    assert (abs(found["gap_to_bayes"] - gaps) <= 4 * found["gap_to_bayes_mcse"] + 1e-4).all()
