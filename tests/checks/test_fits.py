import arviz as az
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from patro_sim._checks.diagnostics import SAMPLER_CHECKS, diagnose
from patro_sim._checks.fits import fit_dataset
from patro_sim._jobs.examples import choose
from patro_sim._models.user.own_prior import UserModel
from tests.cases import REFERENCE, scenario, summaries
from tests.faulty_engines import built_in
from tests.stand_ins import CRIPPLED

pytestmark = pytest.mark.xdist_group("nuts")


def failures(fit, **options):
    return {status.check for status in diagnose(fit, **options) if status.state == "fail"}


def normal_fit(outcomes, difference=None, **settings):
    control, treated = np.split(outcomes, 2)
    data = summaries(np.array([difference or treated.mean() - control.mean()]))
    experiment, rng = built_in(scenario(n=len(outcomes))), np.random.default_rng(0)
    return fit_dataset(experiment, data, outcomes, rng, **settings)


def test_the_checks_of_the_model_and_the_engine_can_fail():
    outcomes = np.random.default_rng(6).normal(size=80)
    assert failures(normal_fit(outcomes)) == set()
    assert failures(wide := normal_fit(2.5 * outcomes)) == {"Posterior predictive", "LOO-PIT"}
    assert failures(wide, selected=True) == set()
    assert failures(normal_fit(outcomes, difference=0.9)) == {"Fast engine"}


def test_a_poor_fit_counts_against_nuts_alone_and_only_where_results_rest_on_it():
    fit = normal_fit(np.random.default_rng(6).normal(size=80), **CRIPPLED)
    assert {"Convergence", "Rank"} <= failures(fit) <= set(SAMPLER_CHECKS)
    assert failures(fit, relied_on=False) == set()


def test_prior_sensitivity_is_that_of_arviz():
    fit = normal_fit(np.array([0, 0.5, 3, 4]))
    expected = float(az.psense(fit, var_names=["effect"])["effect"])
    assert expected > 0.1 and diagnose(fit)[-1].detail.endswith(f"{expected:.2f}")


def two_arms_fit(name, outcomes):
    experiment = built_in(REFERENCE / f"experiments/{name}.toml")
    data = experiment.summarise(*np.split(outcomes[None], 2, axis=1))
    return fit_dataset(experiment, data, outcomes, np.random.default_rng(0))


def test_counts_are_scored_unit_by_unit_and_too_wide_a_spread_fails():
    fit = two_arms_fit("count", counts := np.array([1.0, 0, 2, 1, 3, 1, 2, 2]))
    effect, baseline = (fit["posterior"][name].values[..., None] for name in ("effect", "baseline"))
    rate = np.exp(baseline + effect * np.repeat([0, 1], 4))
    assert_allclose(fit["log_likelihood/outcome"], stats.poisson.logpmf(counts, rate))
    assert failures(fit) == set()
    spread = two_arms_fit("count", np.array([0.0, 0, 0, 0, 0, 0, 0, 14]))
    assert "Posterior predictive" in failures(spread)


@pytest.mark.slow
def test_replicates_under_an_unknown_sigma_follow_the_baseline_that_was_integrated_out():
    fit = two_arms_fit("unknown_sigma", outcomes := 50 + np.random.default_rng(1).normal(size=8))
    means, sigma = fit["posterior_predictive/outcome"].mean("unit"), fit["posterior/sigma"]
    assert float(means.mean()) == pytest.approx(outcomes.mean(), abs=0.03)
    assert float(means.var()) == pytest.approx(2 * float((sigma**2).mean()) / 8, rel=0.15)


@pytest.mark.slow
def test_each_observed_variable_of_a_users_model_is_checked():
    rng = np.random.default_rng(0)
    control, treated = rng.normal(size=30), np.maximum(3 * rng.normal(size=30), -1)
    with pm.Model() as model:
        level, lift = pm.Flat("level"), pm.Normal("lift")
        pm.Normal("control", level, observed=control)
        pm.Censored("sales", pm.Normal.dist(level + lift), -1, None, observed=treated)
    user = UserModel.checked(model, "lift", None)
    fit = fit_dataset(user, user.observed, None, rng)
    expected = stats.norm.logpdf(control, fit["posterior/level"].values[..., None])
    assert_allclose(fit["log_likelihood/outcome"][..., :30], expected)
    assert fit["posterior_predictive/outcome"][..., 30:].min() == -1
    (status,) = [s for s in diagnose(fit) if s.check == "Posterior predictive"]
    assert status.state == "fail" and status.detail.startswith("sales's")


@pytest.mark.parametrize("threshold", [-9, -0.7, 0, 0.67, 2.5, 9])
def test_the_three_examples_differ(threshold):
    values = np.random.default_rng(0).normal(size=200)
    chosen = values[list(choose(values, threshold).values())]
    assert np.diff(np.sort(chosen)).min() > 0.5
    assert abs(chosen[1] - threshold) == np.abs(values - threshold).min()
