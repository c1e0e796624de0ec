"""Log densities against SciPy's, far into the tails, as the engines and as NUTS see them."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import patro_sim
from patro_sim._priors.family import Distribution
from patro_sim._priors.prior import build_prior
from patro_sim._priors.spec import PriorSpec
from tests.cases import FAMILIES, scenario

AWKWARD = [
    *(
        ({"dist": "ExGaussian", "mu": 0.1, "sigma": 2, "nu": nu}, stats.exponnorm(nu / 2, 0.1, 2))
        for nu in (1e-3, 0.08, 2000)
    ),
    ({"dist": "SkewStudentT", "a": 2, "b": 2, "mu": 1, "sigma": 2}, stats.t(4, 1, 2)),
    ({"dist": "Rice", "nu": 1, "sigma": 2}, stats.rice(0.5, 0, 2)),
]
FAR = np.outer([-1, 1], [0.1, 0.3, 3, 10, 30, 100, 1e3, 1e5]).ravel()


def prior(table):
    return build_prior(PriorSpec(**table))


def far_points(twin):
    points = twin.median() + FAR * np.ptp(twin.ppf([0.25, 0.75]))
    with np.errstate(all="ignore"):
        logs = twin.logpdf(points)
    return points[np.isfinite(logs)], logs[np.isfinite(logs)]


@pytest.mark.parametrize(("table", "twin"), FAMILIES + AWKWARD)
def test_each_log_density_is_scipys(table, twin):
    points, logs = far_points(twin)
    found = Distribution.named(table["dist"], PriorSpec(**table).parameters).log_density(points)
    np.testing.assert_allclose(found, logs, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(("table", "twin"), AWKWARD)
def test_a_model_gets_the_corrected_density_and_its_slope(table, twin):
    distribution = Distribution.named(table["dist"], PriorSpec(**table).parameters)
    family, x = distribution.family, pt.dvector()
    with pm.Model():
        variable = family.distribution("effect", **family.keywords(distribution.values))
    density = pm.logp(variable, x)
    outputs = [density, pt.grad(density.sum(), x)]
    points, logs = far_points(twin)
    found, slope = pytensor.function([x], outputs, mode="FAST_COMPILE")(points)
    np.testing.assert_allclose(found, logs, rtol=1e-6)
    step = 1e-5 * np.maximum(np.abs(points), 1)
    above, below = (distribution.log_density(points + h) for h in (step, -step))
    np.testing.assert_allclose(slope, (above - below) / (2 * step), rtol=1e-4)
    assert prior(table).moments == pytest.approx(twin.stats())
    assert prior(table).parts[0].upper == np.inf


def test_a_symmetric_skew_student_t_solves_as_the_student_t():
    skew, plain = (
        patro_sim.solve(scenario(table | {"mu": 0, "sigma": 0.5}))["regret"]
        for table in ({"dist": "SkewStudentT", "a": 2, "b": 2}, {"dist": "StudentT", "nu": 4})
    )
    np.testing.assert_allclose(skew, plain, rtol=1e-5)


def test_a_mixture_of_many_normals_and_atoms_has_its_closed_forms():
    rng = np.random.default_rng(0)
    w, mu, sd = rng.dirichlet(np.ones(2000)), rng.normal(size=2000), rng.lognormal(-1, 0.7, 2000)
    sd[::4] = 0
    parts = [
        {"dist": "Normal", "mu": m, "sigma": s} if s else {"dist": "DiracDelta", "c": m}
        for m, s in zip(mu.tolist(), sd.tolist(), strict=True)
    ]
    found = prior({"dist": "Mixture", "w": w.tolist(), "components": parts})
    assert found.moments == pytest.approx((w @ mu, w @ (mu**2 + sd**2) - (w @ mu) ** 2), rel=1e-9)
    growth = found.expect(lambda x: np.exp(2 * x), [lambda x: 2 * x])
    assert growth == pytest.approx(w @ np.exp(2 * mu + 2 * sd**2), rel=1e-9)
    below = w @ stats.norm.cdf(0.3, mu, sd + 1e-300)
    assert found.expect(lambda x: 1.0 * (x < 0.3), cuts=[0.3]) == pytest.approx(below, rel=1e-9)
