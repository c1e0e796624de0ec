"""Decide now, or test more?"""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import patro_sim
from patro_sim import InputError
from tests.cases import NORMAL, REFERENCE, STUDENT, scenario, slow
from tests.learning.linear import PRIOR, Bills

FOLDER = REFERENCE / "test_more"
CASES = json.loads((FOLDER / "expected.json").read_text())
PLAIN = {"prior": NORMAL, "payoff": {"kind": "plain"}}


@pytest.mark.parametrize("case", CASES)
def test_the_size_and_its_worth_match_the_reference(cli, case):
    asked = "decide", FOLDER / "scenario.toml", *case["flags"].split()
    found = cli.json(*asked)
    assert found["further_test"]["n"] == pytest.approx(case["n"], rel=0.1)
    assert found["further_test"]["added_gain"] == pytest.approx(case["added_gain"], rel=5e-3)
    assert found["rollout_units"] == 2000
    sentence = f"test {found['further_test']['n']} more units" if case["n"] else "Decide now"
    assert sentence in " ".join(cli(*asked).stdout.split())


def by_grid(effect, mass, sigma, population, unit_cost, length=None):
    """The best even size, and its gain over deciding now, for a payoff that is the effect."""
    mass = mass / mass.sum()
    mean, gains = mass @ effect, {}
    for n in range(2, min(population, 400), 2):
        se = 2 * sigma / np.sqrt(n)
        estimates = np.linspace(effect[0] - 6 * se, effect[-1] + 6 * se, 1500)
        worth = stats.norm.pdf(estimates[:, None], effect, se) @ (mass * effect)
        each = np.maximum(worth, 0).sum() * (estimates[1] - estimates[0])
        rollout = (population - n * (length is None)) * each
        gains[n] = rollout + (1 if length is None else length) * n / 2 * mean - unit_cost * n
    best = max(gains, key=gains.get)
    return best, gains[best] - population * max(mean, 0)


EFFECT = np.linspace(-4, 4, 800, endpoint=False) + 0.005


@pytest.mark.parametrize(
    ("prior", "density", "df", "length"),
    [
        (NORMAL, stats.norm.pdf, None, 0.1),
        (STUDENT, stats.t(3, 0, 0.5).pdf, 5, None),
        slow(
            {"dist": "Uniform", "lower": -1, "upper": 0.4}, stats.uniform(-1, 1.4).pdf, None, None
        ),
    ],
)
def test_any_posterior_is_carried_over(prior, density, df, length):
    asked = {"effect": 0.2, "se": 0.4, "df": df, "population": 1000, "unit_cost": 0.2}
    found = patro_sim.decide(scenario(prior, "plain"), test_length=length, **asked)
    mass = density(EFFECT) * stats.t.pdf((0.2 - EFFECT) / 0.4, df or 1e9)
    n, gain = by_grid(EFFECT, mass, 1.0, 1000, 0.2, length)
    assert found["further_test_n"] == pytest.approx(n, rel=0.1)
    assert found["further_test_added_gain"] == pytest.approx(gain, rel=5e-3)


def test_without_a_sigma_a_further_unit_is_as_noisy_as_those_in_the_data():
    rng = np.random.default_rng(1)
    store = np.arange(200).repeat(3)
    sales = rng.normal(0, 2, 200)[store] + rng.normal(size=600)
    table = pd.DataFrame({"store": store, "treated": store % 2, "sales": sales})
    asked = {"treatment": "treated", "outcome": "sales", "unit": "store"}
    found = patro_sim.decide(PLAIN, table, population=5000, unit_cost=0.3, **asked)
    effect, se, df = (float(found[name]) for name in ("effect", "se", "df"))
    mass = stats.norm.pdf(EFFECT) * stats.t.pdf((effect - EFFECT) / se, df)
    n, gain = by_grid(EFFECT, mass, se * np.sqrt(50), 5000, 0.3)
    assert gain > 0
    assert found["further_test_added_gain"] == pytest.approx(gain, rel=0.01)
    assert found["further_test_n"] == pytest.approx(n, rel=0.1)


@pytest.mark.slow
def test_fewer_events_being_better_mirrors_more():
    def further(mu, events, **asked):
        experiment = {"outcome": "binary", "baseline": {"dist": "Normal", "mu": mu, "sigma": 0.3}}
        table = pd.DataFrame({"arm": ["control", "treated"], "n": 200, "events": events})
        asked |= {"treatment": "arm", "n": "n", "successes": "events", "unit_cost": 0.1}
        found = patro_sim.decide(
            PLAIN | {"experiment": experiment}, table, population=10**4, **asked
        )
        return found["further_test_added_gain"].item()

    mirrored = further(2.0, [176, 174], lower_is_better=True)
    assert further(-2.0, [24, 26]) == pytest.approx(mirrored, rel=0.01)
    assert mirrored > 100


@pytest.mark.slow
def test_a_users_experiment_has_a_monte_carlo_error():
    experiment = Bills(n=10)
    observed = np.zeros(10), np.zeros(10)
    asked = {"observed": observed, "experiment": experiment, "population": 2000, "unit_cost": 1.0}
    found = patro_sim.decide(PLAIN | {"prior": PRIOR}, **asked)
    n = int(found["further_test_n"])
    means, covariance = experiment.posterior(np.zeros((1, 20)))
    mean, variance = means[0, 0], covariance[0, 0]
    information = 1 / Bills(n=n).posterior(np.zeros((1, 2 * n)))[1][0, 0] - 1
    spread = np.sqrt(variance - 1 / (1 / variance + information))
    each = spread * stats.norm.pdf(mean / spread) + mean * stats.norm.cdf(mean / spread)
    expected = (2000 - n) * each + Bills(n=n).treated.sum() * mean - n - 2000 * max(mean, 0)
    error = found["further_test_added_gain_mcse"].item()
    assert abs(found["further_test_added_gain"] - expected) < 4 * error < 0.05 * expected


@pytest.mark.slow
def test_a_learned_key_keeps_what_the_experiment_showed():
    files = REFERENCE / "learned" / "noise.toml", REFERENCE / "learned" / "noise.csv"
    asked = {"treatment": "arm", "n": "n", "mean": "mean", "sd": "sd", "population": 500}
    learned = patro_sim.decide(*files, **asked)
    known = patro_sim.decide(
        *files, overrides={"payoff.sigma": learned["learned_mean"].item()}, **asked
    )
    gains = [each["further_test_added_gain"].item() for each in (learned, known)]
    assert gains[0] == pytest.approx(gains[1], rel=2e-3)
    assert "at the posterior mean" in learned["notes"].item()


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"unit_cost": 1.0}, "--unit-cost is for a further test"),
        ({"test_length": 0.1}, "--test-length is for a further test"),
        ({"population": 100}, r"experiment\.sigma: missing; a further test"),
        ({"population": 2.5, "overrides": {"experiment.sigma": 1}}, "population: must be a whole"),
        ({"population": 100, "sites": "sites.csv"}, "does not combine with --sites"),
    ],
)
def test_bad_options_are_refused_before_any_work(asked, message):
    with pytest.raises(InputError, match=message):
        patro_sim.decide(PLAIN, effect=0.1, se=0.2, **asked)
