import numpy as np
import pytest
from scipy import stats

from patro_sim._numerics.dyadic import Fineness, Grids, explore

COUNT = 40


def normals(axes):
    """Densities that are far from the origin, or far narrower than the first step."""
    rng = np.random.default_rng(axes)
    centre = rng.normal(0, 2, (COUNT, axes))
    sd = np.exp(rng.uniform(-3.5, 0, (COUNT, axes)))

    def log_density(owner, points):
        return stats.norm.logpdf(points, centre[owner], sd[owner]).sum(axis=1)[None, :, None]

    return log_density


@pytest.mark.parametrize("axes", [0, 1, 2, 3])
def test_each_density_is_found_and_integrates_to_one(axes):
    filled = explore(normals(axes), Grids.at_origin(COUNT, axes), Fineness(10, 1e-4, 20_000))
    np.testing.assert_allclose(filled.sums(filled.values[0])[0], 0, atol=3e-4)


def test_aliasing_bounds_the_error_of_a_grid_that_is_too_coarse():
    filled = explore(normals(1), Grids.at_origin(COUNT, 1), Fineness(12, 0.3, 1000))
    error = np.abs(np.expm1(filled.sums(filled.values[0])[0]))
    assert error.max() > 0.05
    assert (error < 1.05 * filled.aliasing(filled.values[0])[..., 0] + 1e-6).all()


def test_the_mass_past_a_shallow_grid_is_that_of_an_exponential_tail():
    def log_logistic(owner, points):
        return stats.logistic.logpdf(points, scale=2)[None]

    filled = explore(log_logistic, Grids.at_origin(1, 1), Fineness(3, 1e-3, 1000))
    missed = np.expm1(-filled.sums(filled.values[0])[0])
    assert missed > 0.01
    assert filled.beyond(filled.values[0]) == pytest.approx(missed, rel=0.05)


def test_a_long_tail_and_a_cliff():
    def log_half_normal(owner, points):
        return (stats.halfnorm.logpdf(np.exp(points)) + points)[None]

    filled = explore(log_half_normal, Grids.at_origin(1, 1), Fineness(9, 1e-3, 1000))
    assert filled.sums(filled.values[0])[0] == pytest.approx(0, abs=1e-3)
