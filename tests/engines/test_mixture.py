import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

import patro_sim
from patro_sim._engines.choice import fastest_engine
from patro_sim._posteriors.base import Needs
from patro_sim._posteriors.mixture import Mixture
from patro_sim._scenario.loading import load
from tests import brute_force
from tests.cases import PAYOFFS, SPIKE, by_rule, mixture, scenario, summaries

SE = 2 / np.sqrt(10)
CUT = 0.25
INTEGRAND = Needs(lambda given: np.array(CUT), (2.0,))
DATA = np.array([-60, -9, -2.2, -0.3, 0, 0.25, 1.1, 3, 7, 25.0])


def random_parts(seed, count, atoms, narrowest=1e-3):
    rng = np.random.default_rng(seed)
    sds = np.exp(rng.uniform(np.log(narrowest), 0.5, count)) * (rng.random(count) >= atoms)
    return rng.dirichlet(np.ones(count)), np.r_[CUT, rng.normal(0, 1, count - 1)], sds


def fit(parts, engine="auto"):
    experiment = load(scenario(mixture(*parts))).cells[0].model()
    return fastest_engine(experiment, INTEGRAND, engine).fit(summaries(DATA))


@pytest.mark.parametrize(("count", "atoms"), [(2, 0.5), (3, 1), (5, 0.4), (12, 0), (40, 1)])
def test_it_agrees_with_quadrature(count, atoms):
    parts = random_parts(count, count, atoms)
    closed, panels = fit(parts), fit(parts, "quadrature")
    assert isinstance(closed.engine, Mixture)
    assert_allclose(closed.log_evidence, panels.log_evidence, atol=1e-8)
    assert_allclose(closed.shares, panels.shares, atol=1e-8)
    assert_allclose(closed.nodes.sd, panels.nodes.sd, atol=1e-7)
    for level in 1e-4, 0.3, 0.5, 0.97:
        assert_allclose(closed.quantile(level), panels.quantile(level), atol=1e-6)
    for strict in True, False:
        at = np.full(len(DATA), CUT)
        assert_allclose(closed.cdf(at, strict), panels.cdf(at, strict), atol=1e-8)


@pytest.mark.parametrize(("count", "atoms"), [(4, 0.5), (300, 0.9), (2000, 1), (2000, 0)])
def test_nodes_and_quantiles_match_the_closed_forms(count, atoms):
    weights, centres, sds = parts = random_parts(1, count, atoms)
    joint = np.log(weights) + stats.norm.logpdf(DATA[:, None], centres, np.hypot(sds, SE))
    shares = np.exp(joint - logsumexp(joint, axis=1, keepdims=True))
    pull = sds**2 / (sds**2 + SE**2)
    means, variances = centres + pull * (DATA[:, None] - centres), pull * SE**2

    def cdf(x):
        smooth = stats.norm.cdf(x[:, None], means, np.sqrt(variances) + 1e-300)
        return (shares * np.where(sds > 0, smooth, means <= x[:, None])).sum(axis=1)

    posterior = fit(parts)
    nodes = posterior.nodes
    assert_allclose(nodes.mean, (shares * means).sum(axis=1), atol=1e-9)
    tilted = (shares * np.exp(2 * means + 2 * variances)).sum(axis=1)
    assert_allclose(nodes.expect(np.exp(2 * nodes.effect)), tilted, rtol=1e-9)
    assert_allclose(nodes.expect(nodes.effect <= CUT), cdf(np.full(len(DATA), CUT)), atol=1e-9)
    for level in 1e-6, 0.4, 0.999:
        x = posterior.quantile(level)
        assert (cdf(x - 1e-9) < level).all() and (cdf(x + 1e-9) >= level).all()
    assert np.diff(nodes.starts)[3:7].max() <= 16  # however many parts there are


@pytest.mark.parametrize("payoff", ["newsvendor", "service"])
def test_regret_under_many_point_masses_matches_a_dense_grid(payoff):
    weights, places, sds = random_parts(2, 400, 1)
    found = by_rule(patro_sim.solve(scenario(mixture(weights, places, sds), payoff)))
    for rule, regret in brute_force.regrets(places, weights, PAYOFFS[payoff], 10).items():
        assert found[rule] == pytest.approx(regret, rel=1e-4)


def test_users_see_the_engine_under_its_released_name():
    assert patro_sim.solve(scenario(SPIKE, "plain"))["engine"].item() == "quadrature"
