from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from arviz_stats.base import array_stats
from scipy import stats

from patro_sim._engines.batched.escalation import Batched
from patro_sim._engines.batched.importance import Importance
from patro_sim._engines.batched.targets import Target
from patro_sim._models.user.own_prior import UserModel
from patro_sim._numerics.pareto import pareto_k
from patro_sim._posteriors.base import Needs
from patro_sim._posteriors.likelihood import Likelihood
from patro_sim._posteriors.merged import Merged
from patro_sim._posteriors.parts import normal_curves
from patro_sim._priors.prior import build_prior
from patro_sim._priors.spec import PriorSpec
from tests import own_models
from tests.cases import mixture

pytestmark = pytest.mark.xdist_group("own models")

EFFECTS = np.linspace(-5, 5, 1001)


def errors_in_sd(name, posterior, data):
    weight = getattr(own_models, f"{name}_posterior")(data, EFFECTS)
    weight /= weight.sum(axis=1, keepdims=True)
    mean = weight @ EFFECTS
    sd = np.sqrt(weight @ EFFECTS**2 - mean**2)
    return np.abs([(posterior.nodes.mean - mean) / sd, posterior.nodes.sd / sd - 1]).max(axis=0)


def drawn(name, count):
    model = UserModel.checked(getattr(own_models, name)()[0], "effect", None)
    rng = np.random.default_rng(1)
    return model, model.draw_data(rng, model.draw_truth(rng, count)), rng


@pytest.mark.slow
@pytest.mark.parametrize(("name", "count"), [("two_modes", 60), ("funnel", 16), ("binary", 60)])
def test_a_hard_posterior_escalates_and_comes_out_right(name, count):
    model, data, rng = drawn(name, count)
    engine = Batched.of(model, Needs())
    posterior = engine.fit(data, rng)
    used = {engine.names[k] for k in posterior.diagnostics["method"].astype(int)}
    assert any("adaptive" in method for method in used)
    # Four standard errors of independent draws; a plain Laplace fit is far outside that.
    assert (errors_in_sd(name, posterior, data) < 4 / np.sqrt(posterior.effective_draws)).all()
    plain, _, passed = Importance(
        Target(model, None), "", starts=2, rounds=0, draws=512, least_ess=460, retries=0
    ).attempt(data, rng)
    assert errors_in_sd(name, plain, data).max() > 0.2 and not passed.all()


@pytest.mark.slow
def test_what_no_method_can_do_goes_to_nuts_and_none_is_dropped():
    model, data, rng = drawn("count", 40)
    engine = Batched.of(model, Needs())
    usual = engine.fit(data, rng)
    fussy = replace(engine.methods[0], least_ess=np.sort(usual.effective_draws)[2], retries=0)
    posterior = replace(engine, methods=(fussy,)).fit(data, rng)
    assert 0 < (posterior.diagnostics["method"] == 1).sum() < 20
    assert (np.abs(posterior.nodes.mean - usual.nodes.mean) < 0.15 * usual.nodes.sd).all()


@pytest.mark.parametrize(
    "likelihood",
    [
        lambda mean: pm.StudentT("y", nu=3, mu=mean, sigma=1, observed=np.zeros(3)),
        lambda mean: pm.NormalMixture(
            "y", w=[0.7, 0.3], mu=mean + np.array([0, 3]), sigma=1, observed=np.zeros(3)
        ),
        lambda mean: pm.Censored("y", pm.Normal.dist(mean), -1, 1, observed=np.zeros(3)),
        lambda mean: pm.CustomDist(
            "y", mean, random=lambda m, rng, size: rng.laplace(m, 1, size), observed=np.zeros(3)
        ),
    ],
    ids=["second parameter", "mixture", "censored", "own function"],
)
def test_datasets_drawn_together_are_distributed_as_pymc_draws_them(likelihood):
    with pm.Model() as model:
        outcome = likelihood(effect := pm.Normal("effect"))
    truth = UserModel.checked(model, "effect", None).draw_truth(np.random.default_rng(0), 2000)
    ours, theirs = (
        y[:, 0] + y[:, 1] - 2 * x
        for x, y in (
            (truth.effect, truth.parameters["outcome"]),
            pm.draw([effect, outcome], 2000, random_seed=1, mode="FAST_COMPILE"),
        )
    )
    assert stats.ks_2samp(ours, theirs).pvalue > 1e-3


@pytest.mark.parametrize("shape", [-0.3, 0.2, 0.9])
def test_pareto_k_is_that_of_arviz(shape):
    values = stats.genpareto.rvs(shape, size=(5, 1024), random_state=0)
    theirs = [array_stats.psislw(-np.log(row))[1] for row in values]
    np.testing.assert_allclose(pareto_k(values), np.ravel(theirs), atol=1e-6)


def test_an_escalated_dataset_gets_the_shares_of_the_method_that_answered_it():
    prior = build_prior(PriorSpec(**mixture([0.7, 0.3], [0, 0], [0, 1])))
    estimates = np.array([0.0, 1.0, 2.0])

    def fitted(estimates):
        curves = normal_curves(estimates, np.full(len(estimates), 0.5))
        return Likelihood.of(curves).times(prior, Needs())

    wrong_in_the_middle = fitted(estimates + np.array([0, 5, 0]))
    merged = Merged((wrong_in_the_middle, fitted(estimates[1:2])), (np.arange(3), np.array([1])))
    evidence = [0.7, 0.3] * stats.norm.pdf(estimates[:, None], 0, np.hypot(0.5, [0, 1]))
    np.testing.assert_allclose(merged.shares, evidence / evidence.sum(axis=1, keepdims=True))
