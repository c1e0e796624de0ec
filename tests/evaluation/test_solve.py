import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import patro_sim
from patro_sim import InputError
from tests import brute_force
from tests.cases import (
    EXPECTED,
    FAMILIES,
    NORMAL,
    PAYOFFS,
    REFERENCE,
    SPIKE,
    STUDENT,
    UNEVEN,
    by_rule,
    mixture,
    scenario,
    slow,
)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * ("noise_only" in name))
        for name in EXPECTED["regret"]
    ],
)
def test_reference_regrets_by_integration_and_by_monte_carlo(name):
    path, expected = REFERENCE / f"{name}.toml", EXPECTED["regret"][name]
    exact, sampled = by_rule(patro_sim.solve(path)), patro_sim.run(path)
    for rule, value in expected.items():
        tolerance = 1e-3 if (name, rule) == ("spike_newsvendor", "patro") else 1e-4
        assert exact[rule] == pytest.approx(value, rel=tolerance)
        assert abs(by_rule(sampled)[rule] - value) < 4 * by_rule(sampled, "regret_mcse")[rule]
    assert all("expected result" in text for text in sampled["warnings"].item().splitlines())


def test_patro_normal_is_the_bayes_rule_of_a_firm_that_believes_in_normality():
    found = by_rule(patro_sim.solve(REFERENCE / "student_newsvendor.toml"))["patro_normal"]
    assert found == pytest.approx(
        EXPECTED["regret"]["student_world_normal_belief"]["bayes"], rel=1e-5
    )


@pytest.mark.parametrize(
    ("family", "kind"),
    [
        slow("Beta", "newsvendor"),
        ("Pareto", "service"),
        ("Triangular", "linear_pricing"),
        ("Cauchy", "loglinear_pricing"),
        ("Uniform", "plain"),
    ],
)
def test_other_priors_match_dense_grids(family, kind):
    table, twin = next(pair for pair in FAMILIES if pair[0]["dist"] == family)
    cells = brute_force.discretise(
        twin, table.get("lower", -np.inf), table.get("upper", np.inf), 800
    )
    expected, found = (
        brute_force.regrets(*cells, PAYOFFS[kind], 10),
        by_rule(patro_sim.solve(scenario(table, kind))),
    )
    assert {rule: found[rule] for rule in expected} == pytest.approx(expected, rel=2e-4)


@pytest.mark.parametrize(
    ("table", "twin", "lower", "upper"),
    [(NORMAL, stats.norm(), 0.05, 1.0), (STUDENT, stats.t(3, scale=0.5), 3.0, 3.5)],
)
def test_a_prior_so_narrow_that_one_panel_holds_it_matches_a_dense_grid(table, twin, lower, upper):
    cells = brute_force.discretise(twin, lower, upper, 400)
    expected = brute_force.regrets(*cells, PAYOFFS["newsvendor"], 10)
    found = by_rule(patro_sim.solve(scenario(table | {"lower": lower, "upper": upper})))
    assert {rule: found[rule] for rule in expected} == pytest.approx(expected, rel=2e-4)


@pytest.mark.parametrize("heterogeneity", [{}, UNEVEN], ids=["known", "heterogeneous"])
def test_units_do_not_matter(heterogeneity):
    def solve(k):
        uneven = heterogeneity and heterogeneity | {"beta": 6 * k**2}
        prior = (NORMAL if heterogeneity else STUDENT) | {"sigma": 0.5 * k}
        return patro_sim.solve(scenario(prior, sigma=k, heterogeneity=uneven))["regret"] / k

    np.testing.assert_allclose(solve(1e-5), solve(1e5), rtol=1e-6)


def test_vanishing_heterogeneity_gives_the_known_variance_answer():
    faint = {"on": "effect_variance", "alpha": 4.0, "beta": 1e-7}
    found, known = (by_rule(patro_sim.solve(scenario(heterogeneity=h))) for h in (faint, {}))
    for rule in "bayes", "patro", "rollout_only", "operations_only", "pto":
        assert found[rule] == pytest.approx(known[rule], rel=1e-5)


LOCATION, SPREAD = st.floats(-0.5, 0.5), st.floats(0.05, 1.2)
CONTINUOUS = st.one_of(
    st.builds(dict, dist=st.just("Normal"), mu=LOCATION, sigma=SPREAD),
    st.builds(
        dict,
        dist=st.just("StudentT"),
        nu=st.floats(1.1, 9),
        mu=LOCATION,
        sigma=SPREAD,
        upper=st.floats(1, 6),
    ),
    st.builds(dict, dist=st.just("Laplace"), mu=LOCATION, b=st.floats(0.05, 0.4)),
)
PRIORS = CONTINUOUS | CONTINUOUS.map(
    lambda part: SPIKE | {"components": [SPIKE["components"][0], part]}
)


@pytest.mark.slow
@settings(max_examples=40)
@given(
    PRIORS,
    st.sampled_from(list(PAYOFFS)),
    st.integers(4, 3000),
    st.floats(0.3, 2),
    st.floats(0, 0.05),
)
def test_properties_of_random_scenarios(prior, kind, n, sigma, cost):
    results = patro_sim.solve(scenario(prior, PAYOFFS[kind] | {"rollout_cost": cost * n}, n, sigma))
    regret = results["regret"]
    # Rules that share a rollout choice share the regret of not rolling out.
    missed = results["type_2"]
    assert np.allclose(missed.sel(rule="pto"), missed.sel(rule="operations_only"), rtol=1e-9)
    assert missed.sel(rule="significance") >= missed.sel(rule="naive") * (1 - 1e-9)
    assert regret.sel(rule="mean_variance") <= regret.sel(rule="pto") * (1 + 1e-6) + 1e-9
    assert (regret >= regret.sel(rule="bayes") * (1 - 1e-6) - 1e-9).all()
    assert regret.sel(rule="rollout_only") <= regret.sel(rule="pto") * (1 + 1e-6) + 1e-9


@pytest.mark.parametrize(
    ("document", "fix"),
    [
        (scenario(STUDENT, "service"), "prior.upper"),
        (scenario({"dist": "Laplace", "mu": 0, "b": 0.5}, "service"), "prior.upper"),
        (scenario({"dist": "LogNormal", "mu": 0, "sigma": 0.1}, "service"), "prior.upper"),
        (scenario(payoff="service", belief=STUDENT), "belief.upper"),
        (scenario(payoff="loglinear_pricing", heterogeneity=UNEVEN), "heterogeneity.upper"),
    ],
)
def test_infinite_regret_is_refused_with_its_fix(document, fix):
    for command in patro_sim.solve, patro_sim.run:
        with pytest.raises(InputError, match=f"Regret is infinite.*{fix}"):
            command(document)


def test_a_prior_that_leaves_linear_demand_behind_draws_a_warning():
    results = patro_sim.solve("linear_pricing", overrides={"payoff.market_potential": 0.5})
    assert "6.68% of its mass below" in results["warnings"].item()


def test_wild_costs_do_not_pass_for_a_low_regret():
    """Interpolated across the rollout boundary, those of a huge k_o sum to less than zero."""
    prior = mixture([0.829, 0.1154, 0.0556], [0, 0, 0], [0.0145, 5.001, 0])
    for part in prior["components"][:2]:
        part.update(lower=-3, upper=3)
    regret = by_rule(patro_sim.solve(scenario(prior, "service")))
    assert regret["bayes"] < regret["mean_variance"] < regret["pto"]


def test_an_action_is_tuned_where_the_rollout_is_never_in_doubt():
    prior = mixture([0.005, 0.96, 0.035], [-4.8, 0.001, 0.6], [0, 0, 0])
    found = patro_sim.solve(scenario(prior, n=160)).isel(cell=0).sel(rule="mean_variance")
    k_o = json.loads(found["parameters"].item())["k_o"]
    assert k_o == pytest.approx(-0.4837, abs=0.05)  # z / 2σ, to first order


def test_the_tuner_finds_the_cusp_where_a_second_stretch_of_rollout_begins():
    places, weights = np.array([-3.513, -0.2034, 1.933]), np.array([0.025, 0.841, 0.134])
    found = by_rule(
        patro_sim.solve(scenario(mixture(weights, places, [0] * 3), "loglinear_pricing"))
    )
    difference, step = np.linspace(-8, 7, 20_001, retstep=True)
    joint = weights * np.exp(-((difference[:, None] - places) ** 2) / 0.8) / np.sqrt(0.8 * np.pi)
    mean, square = (joint @ places**power / joint.sum(axis=1) for power in (1, 2))
    gain = 10 * np.exp(0.5) * step * joint @ np.expm1(places)
    best = max(gain[mean + k * (square - mean**2) > 0].sum() for k in np.linspace(0, 2, 4001))
    gap = np.maximum(gain, 0).sum() - best
    assert found["mean_variance"] - found["bayes"] == pytest.approx(gap, rel=0.01)
