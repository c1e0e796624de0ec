import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from patro_sim._numerics import normal
from patro_sim._numerics.arrays import NOISE, Nodes
from patro_sim._numerics.gauss import gauss_rules_of
from patro_sim._numerics.lookup import Boxes, Interpolant
from patro_sim._numerics.maximise import maximise
from patro_sim._numerics.normal_mixtures import NormalMixtures
from patro_sim._numerics.panels import Accuracy, integrate
from patro_sim._numerics.tiling import Measure, Tiling


def test_panels_find_a_narrow_density_far_from_any_edge():
    centres = np.array([0.3, 712.0])

    def log_density(line, points):
        return stats.norm.logpdf(points, centres[line, None], 1e-3) - 900

    panels = integrate(log_density, np.tile([-1e3, 1e3], (2, 1)), Accuracy(16, 1e-9, 1e-16))
    assert_allclose(panels.log_mass, -900, atol=1e-8)


def test_a_normals_own_rule_gives_the_gauss_hermite_rule():
    points = np.linspace(-12, 12, 4000)[None]
    weights = np.exp(-(points**2) / 2)
    nodes, vectors = gauss_rules_of(points, weights / weights.sum(), np.array([0, 1]), 6)
    expected, masses = special.roots_hermitenorm(6)
    assert_allclose([nodes[0], vectors[0, 0] ** 2], [expected, masses / masses.sum()], atol=1e-10)


@pytest.mark.parametrize(
    ("bounds", "best"), [((-np.inf, np.inf), [-3e6, 0.2, 40]), ((0, 9), [0, 0.2, 9])]
)
def test_maximise_walks_out_to_a_far_peak_and_stops_at_a_bound(bounds, best):
    peaks = np.array([-3e6, 0.2, 40])

    def objective(points, which):
        return -((points.T - peaks[which]).T ** 2)

    assert_allclose(maximise(objective, np.tile([0.0, 1, 2], (3, 1)), *bounds), best, rtol=1e-7)


def test_a_tiling_integrates_over_a_curved_region_and_interpolates():
    tiling = Tiling.grid(np.linspace(-7, 7, 9), np.linspace(-7, 7, 15), (8, 6))
    x, y = tiling.points()
    measure = Measure(tiling, (stats.norm.logpdf(x) + stats.norm.logpdf(y)).reshape(tiling.shape))
    above = measure.weights(x - y / 2 - 0.3).sum()
    assert above == pytest.approx(stats.norm.sf(0.3 / np.sqrt(1.25)), abs=1e-8)

    interpolant = Interpolant.of(tiling, (x**3 * y).reshape(*tiling.shape, 1))
    boxes, (u, v) = Boxes.of(tiling, 3, 2), np.random.default_rng(0).uniform(-7, 7, (2, 999))
    assert_allclose(interpolant(boxes.tile[boxes.locate(u, v)], u, v)[:, 0], u**3 * v, atol=1e-9)


def test_the_normal_tables_match_scipy():
    k = np.random.default_rng(0).uniform(-12, 12, (50, 400))
    expected = stats.norm.pdf(k) + k * special.ndtr(k)
    assert_allclose(normal.excess(k), expected, rtol=1e-9, atol=1e-22)
    assert_allclose(normal.excess(np.array([-np.inf, np.nan, np.inf])), [0, np.nan, np.inf])


@pytest.mark.parametrize("level", [1e-9, 0.17, 0.5, 0.9, 1 - 1e-9])
def test_a_predictive_quantile_has_its_level_however_far_apart_the_modes(level):
    rng = np.random.default_rng(0)
    effect = rng.normal(size=(60, 4)) * np.geomspace(1e-3, 1e3, 60)[:, None]
    nodes = Nodes(
        effect,
        rng.dirichlet([0.3] * 4, 60),
        np.arange(60),
        {NOISE: rng.uniform(1, 3, (60, 1))},
    )
    scores = (normal.predictive_quantile(nodes, level)[:, None] - effect) / nodes.quantities[NOISE]
    tail = nodes.expect(special.ndtr(scores if level < 0.5 else -scores))
    assert_allclose(tail, min(level, 1 - level), rtol=1e-8)


@pytest.mark.parametrize("order", [4, 9])
def test_a_distributions_own_rule_keeps_its_moments_however_few_its_points(order):
    rng = np.random.default_rng(0)
    points = 3 + rng.gamma(2, 0.3, (60, 10))
    points[:20] = points[:20, :1]  # two point masses each
    points[:2] = 3.5  # and one
    weights = rng.dirichlet([0.05] * 20, 30).reshape(60, 10)
    nodes, vectors = gauss_rules_of(points, 7 * weights, np.arange(0, 61, 2), order)
    for power in range(2 * order):
        expected = (weights * (points - 3) ** power).reshape(30, 20).sum(axis=1)
        assert_allclose(
            (vectors[:, 0] ** 2 * (nodes - 3) ** power).sum(axis=1), expected, rtol=1e-7
        )


@pytest.mark.parametrize("level", [1e-9, 0.05, 0.3, 0.5, 0.8, 1 - 1e-9])
def test_a_quantile_is_the_least_point_that_reaches_its_level(level):
    rng = np.random.default_rng(0)
    sds = np.array([0, 0, 1e-3, 0.5, 4])
    means = np.column_stack([np.tile([-1.0, 2], (300, 1)), rng.normal(0, 10, (300, 3))])
    weights = rng.dirichlet([0.5] * 5, 300)
    found = NormalMixtures(weights, means, sds).quantile(level)

    def cdf(x):
        scores = (x[:, None] - means) / (sds + 1e-300)
        return (weights * np.where(sds > 0, special.ndtr(scores), scores >= 0)).sum(axis=1)

    slack = 1e-10 * min(level, 1 - level) + 1e-15
    assert (cdf(found) > level - slack).all() and (cdf(found - 1e-13) < level + slack).all()


@pytest.mark.parametrize(
    "hill",
    [
        lambda x: 1e4 - np.cosh(x),
        lambda x: x - np.exp(x),
        lambda x: np.minimum(5 * x, -x) - x**2,
        lambda x: -np.abs(x),
    ],
    ids=["high", "skewed", "corner", "peak"],
)
def test_maximise_finds_the_top_of_smooth_hills_and_of_corners(hill):
    peaks = np.random.default_rng(0).uniform(-2, 2, 200)
    candidates = np.tile(np.linspace(-3, 3, 7), (200, 1))
    found = maximise(lambda x, which: hill(x.T - peaks[which]).T, candidates, -np.inf, np.inf)
    assert_allclose(found, peaks, atol=2e-5)
    assert_allclose(hill(found - peaks), hill(0), atol=1e-10)
