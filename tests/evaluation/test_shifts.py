"""The quantile rules' shifts, against reference values, dense grids and the paper's limits."""

import json

import numpy as np
import pymc as pm
import pytest
from scipy import optimize, special, stats

import patro_sim
from tests import brute_force
from tests.cases import NORMAL, PAYOFFS, REFERENCE, SPIKE, by_rule, scenario

SHIFTS = REFERENCE / "shifts"
EXPECTED = json.loads((SHIFTS / "expected.json").read_text())
LAPLACE = {"dist": "Laplace", "mu": 0.0, "b": 0.7}

pytestmark = pytest.mark.filterwarnings("ignore::patro_sim.Caution")


def of_patro(results):
    found = {name: by_rule(results, name)["patro"] for name in ("q_o", "delta_r", "delta_o")}
    return found | {"delta_r_alone": by_rule(results, "delta_r")["rollout_only"]}


@pytest.mark.parametrize("name", EXPECTED)
def test_shifts_match_the_reference(name):
    results = patro_sim.solve(SHIFTS / f"{name}.toml")
    assert of_patro(results) == pytest.approx(EXPECTED[name], rel=1e-3)
    assert results["relation"].item() == ("complements" if "service" in name else "substitutes")


def test_a_large_heterogeneous_experiment_is_tuned_finely():
    uneven = {"on": "effect_variance", "alpha": 3.0, "beta": 1.0, "affects_payoff": False}
    results = patro_sim.solve(scenario(payoff="service", n=640, heterogeneity=uneven))
    assert by_rule(results, "q_o")["patro"] == pytest.approx(0.51769, abs=2e-5)
    assert results["relation"].item() == "complements"


def test_a_heavy_tailed_variance_gives_the_first_order_shift():
    """The best shift is k·sd² on each dataset. One level gives z·sd, with z = k·E[sd³]/E[sd²]."""
    n, spread = 10_000, stats.invgamma(2.5, scale=1.0)
    uneven = {"on": "effect_variance", "alpha": 2.5, "beta": 1.0, "affects_payoff": False}
    results = patro_sim.solve(scenario(n=n, heterogeneity=uneven))
    sd, variance, cube = (spread.expect(lambda h: (4 + 2 * h) ** (k / 2)) for k in (1, 2, 3))  # noqa: B023
    k = -30 * stats.norm.pdf(special.ndtri(1 / 6)) / 10 / 2
    assert n * of_patro(results)["delta_r"] == pytest.approx(k * cube / variance * sd, rel=0.01)


def on_a_grid(effect, believed, true, n, q_r, q_o):
    """δr and δo from their definitions, where a dataset is a difference in means."""
    difference = np.linspace(-9, 9, 6001)
    likelihood = stats.norm.pdf(difference[:, None], effect, 2 / np.sqrt(n))
    posterior = likelihood * believed
    posterior /= posterior.sum(axis=1, keepdims=True)
    mean, below = posterior @ effect, posterior.cumsum(axis=1)
    threshold = np.interp(-q_r, -posterior[:, effect <= 0].sum(axis=1), difference)
    acts = np.clip((difference - threshold) / np.diff(difference)[0] + 0.5, 0, 1)
    quantile = effect[(below < q_o).sum(axis=1)]
    action_shift = np.average(quantile - mean, weights=acts * (likelihood @ true))
    return -np.interp(threshold, difference, mean), action_shift


def test_a_point_mass_makes_a_high_level_cautious_and_reverses_the_actions_shift(cli):
    effect, slab = brute_force.discretise(stats.norm())
    place = np.searchsorted(effect, 0)
    effect, mass = np.insert(effect, place, 0), np.insert(0.2 * slab, place, 0.8)
    patro = patro_sim.solve(scenario(SPIKE, "service")).sel(cell=0, rule="patro")
    expected = on_a_grid(effect, mass, mass, 10, float(patro["q_r"]), float(patro["q_o"]))
    assert (patro["delta_r"], patro["delta_o"]) == pytest.approx(expected, rel=5e-3)
    assert expected[1] < 0  # under a normal prior it is positive

    (cell,) = cli.json("solve", "mostly_null")["cells"]
    assert cell["rules"]["patro"]["q_r"] > 0.95 and cell["notes"][0].startswith("PATRO is cautious")


def test_under_a_wrong_belief_shifts_are_from_the_firms_mean_over_the_worlds_datasets():
    effect, believed = brute_force.discretise(stats.laplace(0, 0.7), -12, 12, 3000)
    true = believed * stats.norm.pdf(effect, 0, 0.3) / stats.laplace.pdf(effect, 0, 0.7)
    mine = {"mine": {"kind": "quantile", "q_r": 0.3, "q_o": 0.2}}
    results = patro_sim.solve(scenario(NORMAL | {"sigma": 0.3}, belief=LAPLACE), rules=mine)
    found = by_rule(results, "delta_r")["mine"], by_rule(results, "delta_o")["mine"]
    assert found == pytest.approx(on_a_grid(effect, believed, true, 10, 0.3, 0.2), rel=2e-3)
    assert found[1] != pytest.approx(on_a_grid(effect, believed, believed, 10, 0.3, 0.2)[1], 0.02)


def test_with_counts_the_rollout_shift_is_the_middle_of_the_interval_that_serves():
    """The baseline is known, so the treated total is all that matters."""
    experiment = {"n": 12, "outcome": "count", "baseline": 0.7}
    document = {"experiment": experiment, "prior": NORMAL | {"sigma": 0.3}}
    results = patro_sim.solve(document | {"payoff": PAYOFFS["service"] | {"sigma": 0.0}})
    effect, mass = brute_force.discretise(stats.norm(0, 0.3))
    joint = mass * stats.poisson.pmf(np.arange(80)[:, None], 6 * np.exp(0.7 + effect))
    mean = joint @ effect / joint.sum(axis=1)
    first = np.argmax(joint @ np.exp(effect) > joint.sum(axis=1))  # where Bayes starts to roll out
    middle = -(mean[first - 1] + mean[first]) / 2
    assert of_patro(results)["delta_r"] == pytest.approx(middle, abs=1e-4)


def test_what_regret_does_not_determine_is_said(cli):
    document = scenario(LAPLACE, "loglinear_pricing") | {"prior": LAPLACE | {"b": 0.3}}
    fixed_action = patro_sim.solve(document).sel(cell=0, rule="patro")
    assert (fixed_action["flat_keys"], fixed_action["delta_o"]) == ("q_o", 0)
    assert fixed_action["relation"] == "neither" and fixed_action["delta_r"] > 0

    always = 'prior={dist="Uniform", lower=0.5, upper=2.0}'
    (cell,) = cli.json("solve", "newsvendor", "--set", always)["cells"]
    patro = cell["rules"]["patro"]
    assert patro["delta_r"] is None and patro["delta_o"] < 0 and cell["relation"] == "neither"
    assert cell["notes"][0].startswith("The rollout shift is not determined")

    never = patro_sim.solve("newsvendor", overrides={"payoff.rollout_cost": 1e6}).sel(rule="patro")
    assert never["delta_r"].isnull() and never["delta_o"].isnull()


def test_a_sweep_gives_the_papers_slopes(cli):
    sizes = "sweep.experiment.n=[1000, 4000, 16000]"
    (slopes,) = cli.json("solve", "service", "--set", sizes)["slopes"]
    for name in "delta_r", "delta_r_alone", "delta_o", "improvement_over_pto_pct":
        assert slopes[name] == pytest.approx(-1, abs=0.02)
    (slopes,) = cli.json("solve", "linear_pricing", "--set", sizes)["slopes"]
    assert slopes["delta_r"] is None


class UnknownNoise(patro_sim.Experiment):
    def model(self, effect):
        sigma = pm.LogNormal("sigma", 0, 0.3)
        return pm.Normal("outcome", effect * self.treated, sigma)


@pytest.mark.slow
def test_drawn_datasets_give_shifts_within_their_errors():
    """The best levels are found here on a grid of the two statistics, which no model lists."""
    n, payoff = 10, PAYOFFS["newsvendor"] | {"sigma": 1.0}
    effect = np.linspace(-6, 6, 481)
    sigma = np.exp(0.3 * np.linspace(-4.5, 4.5, 25))
    mean = np.linspace(-5, 5, 401)[:, None, None]
    squares = np.geomspace(0.2, 200, 40)[:, None, None, None]  # of the residuals, with 9 degrees
    joint = (
        stats.norm.pdf(mean, effect[:, None], sigma / np.sqrt(5)) * stats.norm.pdf(effect)[:, None]
    )
    of_squares = squares * stats.chi2.pdf(squares, 9, scale=sigma**2)
    joint = np.einsum(
        "des,ys->yde", joint, (of_squares * stats.norm.pdf(np.log(sigma) / 0.3))[:, 0, 0]
    )
    mass = joint.sum(axis=2)
    posterior = joint / mass[..., None]
    below, centre = posterior.cumsum(axis=2) - posterior / 2, posterior @ effect
    value, best = brute_force.economics(payoff, 1.0)

    def share(margin):
        return np.clip(0.5 + margin / (np.abs(np.gradient(margin, axis=1)) + 1e-300), 0, 1)

    def quantile(level):
        return np.apply_along_axis(lambda cdf: np.interp(level, cdf, effect), 2, below)

    def loss(levels):
        net = value(best(quantile(levels[1]))[..., None], effect) - value(best(0.0), 0.0)
        return -(share(quantile(levels[0])) * (joint * net).sum(axis=2)).sum() / mass.sum()

    q_r, q_o = optimize.minimize(loss, [0.44, 0.42], method="Powell", tol=1e-9).x
    acts = mass * share(quantile(q_r))
    expected = {
        "delta_r": optimize.brentq(lambda d: (mass * share(centre + d) - acts).sum(), -1, 1),
        "delta_o": np.average(quantile(q_o) - centre, weights=acts),
    }
    document = {"prior": NORMAL, "payoff": payoff, "simulation": {"datasets": 500}}
    results = patro_sim.solve(document, experiment=UnknownNoise(n=n))
    for name, shift in expected.items():
        found, error = by_rule(results, name)["patro"], by_rule(results, f"{name}_mcse")["patro"]
        assert abs(found - shift) < 4 * error < 0.1 * abs(shift)
    assert results["relation"].item() == "substitutes"
