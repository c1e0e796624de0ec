"""Compiled graphs round as NumPy does, so that no process can differ from another."""

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.graph import rewrite_graph
from pytensor.graph.rewriting.basic import in2out
from scipy import stats

from patro_sim._compiling import INTERPRETED, compile_graph
from patro_sim._engines.nuts import sampling as nuts
from patro_sim._models.integration.density import batchable
from patro_sim._models.integration.rewrites import FOR_MANY_POINTS, fewer_logs


def rearrangeable(x, scale):
    """A compiler that may use a reciprocal or a fused multiply-add rounds this differently."""
    return x / scale + x * x


def test_a_compiled_density_keeps_the_order_of_its_operations():
    x, scale = pt.dvector(), pt.dscalar()
    points = np.random.default_rng(1).normal(size=1000)
    compiled = compile_graph([x, scale], rearrangeable(x, scale))
    np.testing.assert_array_equal(compiled(points, 2.1), rearrangeable(points, 2.1))


@pytest.mark.slow
def test_a_model_compiled_for_nuts_does_too():
    with pm.Model() as model:
        pm.Deterministic("y", rearrangeable(pm.Normal("x"), pm.Data("scale", 2.1)))
    fit = nutpie.sample(nuts.compile_model(model), seed=1, cores=1, progress_bar=False).posterior
    np.testing.assert_array_equal(fit["y"], rearrangeable(fit["x"], 2.1))


def test_the_quicker_log1p_and_softplus_keep_eleven_digits():
    x = pt.dvector()
    compiled = compile_graph([x], [pt.log1p(x), pt.softplus(x)], FOR_MANY_POINTS)
    sizes = np.geomspace(1e-300, 1, 3001)
    points = np.concatenate([-sizes, [0, np.inf], sizes, 1 / sizes])
    with np.errstate(divide="ignore"):
        np.testing.assert_allclose(compiled(points)[0], np.log1p(points), rtol=1e-11)
    points = np.linspace(-700, 700, 14_001)
    np.testing.assert_allclose(compiled(points)[1], np.logaddexp(0, points), rtol=1e-11)


@pytest.mark.parametrize("shape", [(16,), (45,), (7, 9)])
def test_grouping_logs_leaves_a_student_t_density_as_it_was(shape):
    y = np.random.default_rng(0).standard_cauchy(shape)
    nu, mean, sigma = pt.dscalars("nu", "mean", "sigma")
    (plain,) = batchable([pm.logp(pm.StudentT.dist(nu, mu=mean, sigma=sigma), y).sum()], True)
    grouped = rewrite_graph(plain, include=(), custom_rewrite=in2out(fewer_logs), clone=True)
    assert grouped.owner.op != plain.owner.op
    density = compile_graph([nu, mean, sigma], grouped, INTERPRETED)
    for values in (3, 0.5, 2), (0.5, -40, 1e-6), (1e5, 0, 1e9):
        assert density(*values) == pytest.approx(stats.t.logpdf(y, *values).sum(), rel=1e-9)
    assert density(-1, 0, 1) == -np.inf
