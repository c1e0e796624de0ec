"""The joint model of a user's `Experiment`."""

from dataclasses import replace

import cloudpickle
import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytest
from scipy import stats

from patro_sim import InputError
from patro_sim._engines.nuts import sampling
from patro_sim._experiments.base import Experiment
from patro_sim._models.base import Truth
from patro_sim._models.integration.density import Density
from patro_sim._priors.prior import Prior, normal_prior
from tests.cases import model_of

PRIOR = normal_prior(0.2, 0.25)


class Stores(Experiment):
    weeks: int = 4

    def model(self, effect):
        baseline = pm.Normal("baseline", 0, 10)
        level = baseline + 0.6 * pm.Normal("store", shape=self.n) + effect * self.treated
        return pm.Normal("sales", level[:, None], 1.0, shape=(self.n, self.weeks))

    def exact_se(self):
        means = 100 + (0.36 + 1 / self.weeks) * np.eye(self.n)
        return (self.treated @ np.linalg.solve(means, self.treated)) ** -0.5


class Orders(Experiment):
    def model(self, effect):
        orders = pm.Poisson("orders", pm.math.exp(pm.Normal("rate") + effect * self.treated))
        return orders, pm.LogNormal("spend", 0, pm.HalfNormal("sigma"), shape=(self.n, 2))

    def estimate(self, outcome):
        orders, spend = outcome
        return orders[-1], spend[0, 1]


def stating(function):
    class Own(Experiment):
        def model(self, effect):
            return function(effect)

    return model_of(Own(n=4), PRIOR)


@pytest.mark.parametrize("n", [4, 2000])
def test_se_is_exact_for_a_linear_normal_model(n):
    assert model_of(Stores(n=n), PRIOR).se == pytest.approx(Stores(n=n).exact_se(), rel=1e-3)


@pytest.mark.parametrize(
    ("outcome", "se"),
    [
        (lambda effect: pm.Laplace("y", effect, 1e-4, shape=400), 1e-4 / 20),
        (lambda effect: pm.Gamma("y", 1, effect, shape=400), 1 / 20),
    ],
    ids=["no curvature", "no zero effect"],
)
def test_se_is_the_right_scale_for_an_awkward_model(outcome, se):
    assert 0.7 < stating(outcome).se / se < 1.4


def named_dimensions(effect):
    pm.modelcontext(None).add_coords({"unit": range(4), "week": range(3)})
    shift = effect * pmd.Data("share", np.ones(4), dims="unit")
    return pmd.Normal("y", shift, 2.0, dims=("unit", "week"))


def data_and_coordinates(effect):
    pm.modelcontext(None).add_coord("unit", range(12))
    return pm.Normal("y", effect * pm.Data("share", np.ones(12), dims="unit"), 2.0, dims="unit")


def own_distribution(effect):
    def shifted(mean, size):
        return mean + pm.Normal.dist(0, 2.0, size=size)

    return pm.CustomDist("y", effect, dist=shifted, shape=12)


def random_walk(effect):
    return pm.GaussianRandomWalk("y", effect, 2.0, init_dist=pm.Normal.dist(), steps=12)


@pytest.mark.parametrize(
    "outcome", [named_dimensions, data_and_coordinates, own_distribution, random_walk]
)
def test_twelve_observations_in_any_style_have_the_same_precision(outcome):
    joint = stating(outcome)
    assert joint.se == pytest.approx(2 / np.sqrt(12))
    dataset = joint.survey.data[0]
    np.testing.assert_array_equal(joint.dataset(dataset.tolist())[0], dataset)


@pytest.mark.parametrize(
    "outcome",
    [
        lambda effect: pm.Normal("y", pm.Normal("level", effect, 0.6), 0.8, shape=1),
        lambda effect: pm.CustomDist(
            "y", effect, random=lambda mean, rng, size: rng.normal(mean, 1, size), shape=1
        ),
    ],
    ids=["together", "one at a time"],
)
def test_datasets_are_drawn_given_the_effects(outcome):
    effect = np.linspace(-50, 50, 2000)
    data = stating(outcome).draw_data(np.random.default_rng(0), Truth(effect))
    assert stats.kstest(data[:, 0] - effect, "norm").pvalue > 1e-3


def test_compiled_graphs_are_shared_by_equal_experiments_under_any_prior():
    joint = model_of(Stores(n=4), PRIOR)
    data = joint.survey.data
    same = [
        model_of(Stores(n=4), normal_prior(0, 1)),
        replace(joint, prior=Prior((1.0,), (0.0,))),
        cloudpickle.loads(cloudpickle.dumps(joint)),
    ]
    structure = joint.conditioned(None, data).structure
    assert all(other.conditioned(None, data).structure == structure for other in same)
    assert model_of(Stores(n=4, weeks=2), PRIOR).token != joint.token


def test_an_edit_to_what_the_model_reads_is_seen():
    noise = np.ones(4)

    class Own(Experiment):
        def model(self, effect):
            return pm.Normal("y", effect, noise.copy())

    before = model_of(Own(n=4), PRIOR).se
    noise *= 3
    assert (before, model_of(Own(n=4), PRIOR).se) == pytest.approx((0.5, 1.5))


@pytest.mark.slow
def test_the_density_of_a_point_is_that_of_its_named_parameters():
    joint = model_of(Orders(n=4), PRIOR)
    draws = joint.draw_given(np.random.default_rng(0), np.array([0.3]))
    density = Density(joint.conditioned(None, draws.data), "effect")
    named = dict(zip(density.shapes, draws.points[0], strict=True))
    assert joint.stated.by_name(draws.points)["sigma_log__"] == named["sigma"]
    orders, spend = joint.unpack(draws.data[0]).values()
    sigma = np.exp(named["sigma"])
    expected = (
        stats.norm.logpdf(named["rate"])
        + stats.halfnorm.logpdf(sigma)
        + named["sigma"]
        + stats.poisson.logpmf(orders, np.exp(named["rate"] + 0.3 * joint.treated)).sum()
        + stats.lognorm.logpdf(spend, sigma).sum()
    )
    assert density(draws.points.T[..., None], draws.data)[0, 0, 0] == pytest.approx(expected)
    estimate = joint.classical(draws.data)
    assert (estimate.value[0], estimate.se[0]) == (orders[-1], spend[0, 1])
    columns = joint.draw_units(np.random.default_rng(0), Truth(np.zeros(3)))
    assert {name: v.shape for name, v in columns.items()} == dict.fromkeys(
        ["orders", "spend_0", "spend_1"], (3, 4)
    )


@pytest.mark.parametrize("kind", ["flat", "normal", "truncated", "fixed"])
def test_nuts_finds_the_exact_posterior_under_each_kind_of_part(kind):
    joint = stating(lambda effect: pm.Normal("y", effect + pm.Normal("level", 0, 0.6), 0.8))
    normal = PRIOR.parts[0]
    part, name, exact = {
        "flat": (None, "effect", stats.norm(1, 1)),
        "normal": (normal, "effect", stats.norm(0.36, 0.2**0.5)),
        "truncated": (
            normal.restricted(0.36, np.inf),
            "effect",
            stats.halfnorm(0.36, 0.2**0.5),
        ),
        "fixed": (3.0, "level", stats.norm(-0.72, 0.48)),
    }[kind]
    model = joint.conditioned(part, joint.dataset(1.0))
    draws, convergence = sampling.sample_arrays(model, np.random.default_rng(0), [name], False)
    assert abs(draws[name].mean() - exact.mean()) < 4 * exact.std() / np.sqrt(convergence.ess)


@pytest.mark.parametrize(
    ("outcome", "message"),
    [
        (lambda effect: None, "returned nothing"),
        (lambda effect: 3.0, "must return PyMC variables, not 3.0"),
        (lambda effect: 2 * pm.Normal("y", effect), "an expression, which is not a named"),
        (lambda effect: pm.Normal("y", effect, observed=[1.0]), "observes 'y'"),
        (lambda effect: pm.Normal("y", effect + pm.Flat("level")), "'level' an improper prior"),
        (lambda effect: pm.Normal("y"), "does not use `effect`"),
        (lambda effect: pm.Normal("y", effect * pm.Bernoulli("on", 0.5)), "'on' is discrete"),
        (lambda effect: pm.Normal("y", pm.Normal("effect")), "a variable named 'effect'"),
        (lambda effect: {}["weeks"], r"line \d+ of test_joint_model.py.*KeyError: 'weeks'"),
        (lambda effect: pm.Normal("y", effect * np.random.default_rng().random()), "different"),
        (lambda effect: (pm.Potential("p", effect), pm.Normal("y", effect))[1], "a Potential, 'p'"),
    ],
)
def test_a_wrong_model_is_refused_with_its_cause(outcome, message):
    with pytest.raises(InputError, match=message):
        stating(outcome)


@pytest.mark.parametrize(
    ("observed", "message"),
    [
        (np.ones(4), "a tuple of 2 arrays.*orders, spend"),
        ((np.ones(5), np.ones((4, 2))), r"shape \(5,\), but the model's 'orders' has \(4,\)"),
        ((np.ones(4), np.ones((2, 4))), "Transpose"),
        (([1, 2, None, 1], np.ones((4, 2))), r"orders\[2\] = nan is missing"),
        (([1, 2.5, 1, 1], np.ones((4, 2))), r"orders\[1\] = 2.5 must be a whole"),
        (([1, 2, -1, 1], np.ones((4, 2))), r"orders\[2\] = -1 is impossible"),
        ((np.ones(4), -np.ones((4, 2))), r"spend\[0, 0\].*impossible.*7 more"),
        ((list("abcd"), np.ones((4, 2))), "an array of numbers"),
    ],
)
def test_wrong_observations_are_refused_with_their_cause(observed, message):
    with pytest.raises(InputError, match=message):
        model_of(Orders(n=4), PRIOR).dataset(observed)
