"""Each effect's posterior, against weighted draws of the joint prior."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import patro_sim
from patro_sim._priors.prior import build_prior
from patro_sim._priors.smoothing import normals_for
from patro_sim._scenario.validation import validate_prior
from tests.cases import NORMAL, SPIKE, STUDENT, slow
from tests.several.weighing import NEAR_ZERO, UNIFORM, VARIANCE, effects, summaries, uniforms

pytestmark = pytest.mark.filterwarnings("ignore::patro_sim.Caution")

SIZES = np.array([6, 4, 9, 5])
MEANS = np.array([20.0, 20.9, 19.8, 20.4])
SDS = np.array([1.0, 1.4, 0.8, 1.2])
ARMS = pd.DataFrame({"arm": ["none", "a", "b", "c"], "n": SIZES, "mean": MEANS, "sd": SDS})
COLUMNS = {"treatment": "arm", "n": "n", "mean": "mean", "sd": "sd"}
LOGNORMAL = {"dist": "LogNormal", "mu": 0.0, "sigma": 0.5}
PRIORS = [
    (NORMAL, None),
    (SPIKE, None),
    (SPIKE, VARIANCE),
    slow(STUDENT, None),
    slow(STUDENT, VARIANCE),
    slow(UNIFORM, 0.01),
    slow(SPIKE, NEAR_ZERO),
]


def decide(table, prior, variance, data, keys=None, **asked):
    document = {"prior": prior, "payoff": {"kind": "plain"}, "experiment": keys or {}}
    document[table] = {} if variance is None else {"variance": variance}
    return patro_sim.decide(document, data, **asked)


def assert_matches(found, kind, drawn, log_weight, tolerance=0.012):
    mean, sd, positive, best = summaries(drawn, log_weight)
    assert_allclose((found[f"{kind}_posterior_mean"] - mean) / sd, 0, atol=tolerance)
    assert_allclose(found[f"{kind}_posterior_sd"], sd, rtol=tolerance)
    assert_allclose(found[f"{kind}_prob_positive"], positive, atol=tolerance / 2)
    if kind == "variant":
        assert_allclose(found["variant_prob_best"], best, atol=tolerance / 2)


def of_normal_arms(drawn, sigma):
    """With the baseline integrated out."""
    residual = MEANS[:, None] - np.vstack([0 * drawn[0], drawn])
    residual -= SIZES @ residual / SIZES.sum()
    return -0.5 * SIZES @ residual**2 / sigma**2


@pytest.mark.parametrize(("prior", "variance"), PRIORS)
def test_variants_with_a_known_noise(prior, variance):
    found = decide("variants", prior, variance, ARMS, {"sigma": 1.0}, control="none", **COLUMNS)
    drawn = effects(prior, variance, 3, uniforms(5))
    assert_matches(found, "variant", drawn, of_normal_arms(drawn, 1.0))


@pytest.mark.slow
@pytest.mark.parametrize(("prior", "variance"), PRIORS[1:3])
def test_variants_that_share_an_unknown_noise(prior, variance):
    keys = {"sigma": LOGNORMAL}
    found = decide("variants", prior, variance, ARMS, keys, control="none", **COLUMNS)
    u = uniforms(6)
    drawn, sigma = effects(prior, variance, 3, u), np.exp(0.5 * stats.norm.ppf(next(u)))
    within = -(SIZES.sum() - 1) * np.log(sigma) - (SIZES - 1) @ SDS**2 / sigma**2 / 2
    assert_matches(found, "variant", drawn, of_normal_arms(drawn, sigma) + within)


@pytest.mark.parametrize(("prior", "variance"), [PRIORS[1], slow(*PRIORS[2]), slow(NORMAL, 0.01)])
def test_variants_whose_errors_are_estimated(prior, variance):
    found = decide("variants", prior, variance, ARMS, control="none", **COLUMNS)
    se, df = SDS / np.sqrt(SIZES), found["variant_df"].values
    assert_allclose(found["variant_se"], np.hypot(se[0], se[1:]))
    u = uniforms(6)
    drawn = effects(prior, variance, 3, u)
    baseline = MEANS[0] + se[0] * stats.t.ppf(next(u), df.max())
    errors = (MEANS[1:, None] - baseline - drawn) / se[1:, None]
    assert_matches(found, "variant", drawn, stats.t.logpdf(errors, df[:, None]).sum(axis=0))


@pytest.mark.parametrize(
    ("outcome", "variance", "sign"),
    [
        ("binary", None, 1),
        slow("binary", VARIANCE, -1),
        slow("count", None, -1),
        slow("count", 0.2, 1),
    ],
)
def test_variants_with_few_events(outcome, variance, sign):
    events, size = np.array([3, 0, 6, 2]), np.array([30, 20, 30, 25])
    table = pd.DataFrame({"arm": ARMS["arm"], "n": size, "events": events})
    keys = {"outcome": outcome, "baseline": {"dist": "Normal", "mu": -2.0, "sigma": 0.7}}
    asked = {"treatment": "arm", "n": "n", "successes": "events", "lower_is_better": sign < 0}
    found = decide("variants", SPIKE, variance, table, keys, control="none", **asked)
    u = uniforms(6)
    drawn = effects(SPIKE, variance, 3, u)
    level = stats.norm.ppf(next(u), -2, 0.7) + sign * np.vstack([0 * drawn[0], drawn])
    binary = stats.binom(size[:, None], expit(level))
    family = binary if outcome == "binary" else stats.poisson(size[:, None] * np.exp(level))
    assert_matches(found, "variant", drawn, family.logpmf(events[:, None]).sum(axis=0))


MARKETS = pd.DataFrame(
    {
        "market": np.repeat(["x", "y", "z"], 2),
        "arm": ["control", "treated"] * 3,
        "n": [3, 2, 4, 4, 3, 5],
        "mean": [5.0, 7.9, 50.0, 49.7, 9.0, 9.4],
        "sd": [0.6, 0.5, 1.0, 0.9, 1.1, 0.7],
    }
)


@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize(("prior", "variance"), [PRIORS[2], slow(*PRIORS[1]), *PRIORS[4:]])
def test_segments_of_which_one_stands_out(prior, variance, known):
    keys = {"sigma": 1.5} if known else {}
    found = decide("segments", prior, variance, MARKETS, keys, segment="market", **COLUMNS)
    drawn = effects(prior, variance, 3, uniforms(5))
    effect, se, df = (found[f"segment_{name}"].values[:, None] for name in ("effect", "se", "df"))
    assert_allclose(effect[:, 0], [2.9, -0.3, 0.4])
    logs = stats.t.logpdf((effect - drawn) / se, 1e9 if known else df).sum(axis=0)
    assert_matches(found, "segment", drawn, logs)


@pytest.mark.slow
def test_segments_each_learn_their_own_noise():
    document = {"experiment": {"sigma": LOGNORMAL}, "prior": NORMAL, "segments": {"variance": 0.3}}
    payoff = {"kind": "newsvendor", "price": 10, "underage_cost": 5, "overage_cost": 25}
    payoff |= {"mean_demand": 10, "sigma": {"from": "sigma"}}
    found = patro_sim.decide(document | {"payoff": payoff}, MARKETS, segment="market", **COLUMNS)
    u = uniforms(8)
    drawn = effects(NORMAL, 0.3, 3, u)
    sigma = np.exp(0.5 * stats.norm.ppf([next(u) for _ in range(3)]))
    n, mean, sd = (MARKETS[name].to_numpy().reshape(3, 2) for name in ("n", "mean", "sd"))
    squares = ((n - 1) * sd**2).sum(axis=1)[:, None]
    squares = squares + (np.diff(mean) - drawn) ** 2 / (1 / n).sum(axis=1)[:, None]
    logs = (-(n.sum(axis=1)[:, None] - 1) * np.log(sigma) - squares / sigma**2 / 2).sum(axis=0)
    weight = np.exp(logs - logs.max())
    # The Bayes order is the critical fractile of the predictive distribution of demand.
    order = found["segment_action"].values[:, None]
    assert_allclose(
        stats.norm.cdf(order, 10 + drawn, sigma) @ weight / weight.sum(), 1 / 6, atol=4e-3
    )


class Shops(patro_sim.Experiment):
    heavy: bool = False

    def model(self, effect):
        mean = pm.Normal("level", 20, 3) + effect * self.treated
        return pm.StudentT("y", nu=4, mu=mean, sigma=1) if self.heavy else pm.Normal("y", mean, 1)

    def estimate(self, outcome):
        treated = self.treated == 1
        return outcome[treated].mean() - outcome[~treated].mean(), 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("heavy", "prior", "variance"), [(False, SPIKE, None), (True, SPIKE, None), (True, NORMAL, 0.2)]
)
def test_variants_of_a_users_experiment(heavy, prior, variance):
    arm = np.array([2, 0, 1, 0, 2, 1, 0, 2, 1, 2])
    y = np.array([20.1, 19.4, 21.5, 20.3, 19.2, 20.6, 20.0, 23.0, 21.9, 20.2])
    asked = {
        "treatment": "arm",
        "outcome": "y",
        "treated": [1, 2],
        "experiment": Shops(heavy=heavy),
    }
    found = decide("variants", prior, variance, pd.DataFrame({"arm": arm, "y": y}), **asked)
    assert_allclose(
        found["variant_effect"], [y[arm == k].mean() - y[arm == 0].mean() for k in (1, 2)]
    )
    u = uniforms(5)
    drawn = effects(prior, variance, 2, u)
    level = stats.norm.ppf(next(u), 20.2, 0.9)
    residual = y[:, None] - level - np.vstack([0 * level, drawn])[arm]
    logs = (stats.t(4) if heavy else stats.norm).logpdf(residual).sum(axis=0)
    logs += stats.norm.logpdf(level, 20, 3) - stats.norm.logpdf(level, 20.2, 0.9)
    assert_matches(found, "variant", drawn, logs, 0.04 if heavy else 0.012)


@pytest.mark.parametrize(
    ("stated", "twin"),
    [(STUDENT, stats.t(3, 0, 0.5)), ({"dist": "Exponential", "lam": 2}, stats.expon(0, 0.5))],
)
def test_a_prior_as_normals_gives_an_estimate_the_same_density(stated, twin):
    (weight, mean, variance), error = normals_for(build_prior(validate_prior(stated)), 0.1, 1e-4)
    estimates = np.array([-0.05, 0.1, 0.7, 3.0])
    effect = twin.ppf((np.arange(400_000) + 0.5) / 400_000)
    expected = stats.norm.pdf(estimates[:, None], effect, 0.1).mean(axis=1)
    found = stats.norm.pdf(estimates[:, None], mean, np.sqrt(variance + 0.01)) @ weight
    assert_allclose(found, expected, rtol=2e-3)
    assert error < 1e-4
