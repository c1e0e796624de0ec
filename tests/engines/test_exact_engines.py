import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

from patro_sim._engines.choice import fastest_engine
from patro_sim._numerics.arrays import NOISE_VARIANCE
from patro_sim._posteriors.base import Needs
from patro_sim._scenario.loading import load
from tests.cases import NORMAL, SPIKE, STUDENT, UNEVEN, scenario, summaries

SE = 2 / np.sqrt(10)


def fit(prior, data, engine="quadrature", resolution=1, **tables):
    experiment = load(scenario(prior, **tables)).cells[0].model()
    return fastest_engine(experiment, Needs(resolution=resolution), engine).fit(data)


@pytest.mark.parametrize("sd", [1e-4, 1.0, 1e4])
def test_quadrature_matches_the_conjugate_engine(sd):
    data = summaries(np.hypot(sd, SE) * np.array([-30, -2, 0, 0.4, 8, 100]))
    panels, exact = (
        fit(NORMAL | {"sigma": sd}, data, name) for name in ("quadrature", "conjugate")
    )
    close = {"rtol": 1e-12, "atol": 1e-8 * exact.sd}
    assert_allclose(panels.nodes.mean, exact.mean, **close)
    assert_allclose(panels.nodes.sd, exact.sd, **close)
    for level in 0.01, 0.4, 0.97:
        assert_allclose(panels.quantile(level), exact.quantile(level), **close)
    assert_allclose(panels.log_evidence, exact.log_evidence, atol=1e-8)


def test_distant_modes_and_a_point_mass_match_the_mixture_formula():
    centres, sds, weights = np.array([-40, 0, 45.0]), np.array([0.01, 0, 2]), [0.3, 0.5, 0.2]
    parts = [
        {"dist": "Normal", "mu": m, "sigma": s} if s else {"dist": "DiracDelta", "c": m}
        for m, s in zip(centres, sds, strict=True)
    ]
    d = np.array([-300, -20.002, 0.1, 10.42, 45])[:, None]
    posterior = fit({"dist": "Mixture", "w": weights, "components": parts}, summaries(d[:, 0]))
    joint = np.log(weights) + stats.norm.logpdf(d, centres, np.hypot(sds, SE))
    shares = np.exp(joint - logsumexp(joint, axis=1, keepdims=True))
    means = centres + sds**2 / (sds**2 + SE**2) * (d - centres)
    assert_allclose(posterior.nodes.mean, (shares * means).sum(axis=1), atol=1e-7)
    jump = posterior.cdf(np.zeros(5)) - posterior.cdf(np.zeros(5), strict=True)
    assert_allclose(jump, shares[:, 1], atol=1e-9)


def test_a_bound_with_data_far_beyond_it_gives_a_truncated_normal():
    d = np.array([-200, -3, 0.5, 60])
    posterior = fit({"dist": "Uniform", "lower": 0, "upper": 2}, summaries(d))
    twin = stats.truncnorm(-d / SE, (2 - d) / SE, d, SE)
    assert_allclose(posterior.quantile(0.3), twin.ppf(0.3), atol=1e-9)


@pytest.mark.slow
def test_a_batch_gives_what_its_datasets_give_alone():
    """For the two far datasets, the variance's nodes have to be placed a second time."""
    data = summaries(np.array([0.3, 6, -0.5, 14]), np.array([1.0, 5, 3, 30]))
    prior = STUDENT
    alone = [fit(prior, data[k : k + 1], heterogeneity=UNEVEN).nodes.mean[0] for k in range(4)]
    assert_allclose(fit(prior, data, heterogeneity=UNEVEN).nodes.mean, alone)


def test_a_quantile_is_flat_over_a_point_mass():
    posterior = fit(SPIKE, summaries(np.array([0.2])))
    assert posterior.quantile(0.2) == posterior.quantile(0.8) == 0 < posterior.quantile(0.99)


@pytest.mark.parametrize(("d", "s2"), [(0.4, 1.7), (-6, 0.2), (25, 40)])
def test_the_joint_posterior_of_effect_and_variance_matches_a_dense_grid(d, s2):
    edges = np.linspace(0, 14, 2801)
    effect, variance = np.linspace(-60, 90, 6001)[:, None], np.exp((edges[1:] + edges[:-1]) / 2)
    weight = (
        stats.t.pdf(effect, 3, 0, 0.5)
        * stats.norm.pdf(d, effect, np.sqrt((variance + 1) / 5))
        * (
            variance
            * stats.invgamma.pdf(variance, 4, scale=6)
            * stats.gamma.pdf(s2, 2, scale=variance / 2)
        )
    )
    weight /= weight.sum()
    data, mean = summaries(np.array([d]), np.array([s2])), (weight * effect).sum()
    quick, fine = (fit(STUDENT, data, resolution=k, heterogeneity=UNEVEN) for k in (1, 16))
    assert fine.nodes.mean[0] == pytest.approx(mean, rel=1e-5)
    assert fine.nodes.plug_in[NOISE_VARIANCE][0] == pytest.approx(
        (weight * variance).sum(), rel=1e-5
    )
    assert abs(quick.nodes.mean - fine.nodes.mean) < quick.error * fine.nodes.sd < 0.1
