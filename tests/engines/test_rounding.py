"""Compiled graphs round as NumPy does, so that no process can differ from another."""

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
import pytest

from patro_sim._compiling import compile_graph
from patro_sim._engines.nuts import sampling as nuts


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
