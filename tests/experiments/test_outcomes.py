"""The built-in experiments other than the paper's."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

import patro_sim
from patro_sim import InputError
from patro_sim._datasets.sampling import Seeds
from patro_sim._jobs.jobs import Job
from patro_sim._jobs.records import estimates
from patro_sim._scenario.loading import load
from patro_sim._study.study import Study
from tests.cases import PAYOFFS, REFERENCE, SPIKE, by_rule, slow

FOLDER = REFERENCE / "experiments"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
LOG_NORMAL = {"experiment.sigma": {"dist": "LogNormal", "sigma": 0.5}, "payoff.sigma": 1.0}
ON_THE_POSTERIOR = "bayes", "pto", "patro"
ON_THE_ESTIMATE = "naive", "significance"

pytestmark = pytest.mark.xdist_group("outcomes")  # these share compiled models


def study_of(name, overrides=None):
    return Study.of(load(FOLDER / f"{name}.toml", overrides).cells[0])


@pytest.mark.parametrize("name", ["binary", "count", slow("unknown_sigma")])
def test_solve_gives_the_reference_regrets(name):
    expected, found = dict(EXPECTED[name]), by_rule(patro_sim.solve(FOLDER / f"{name}.toml"))
    tolerance = expected.pop("tolerance")
    assert {rule: found[rule] for rule in expected} == pytest.approx(expected, rel=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "datasets", "rules"),
    [
        ("binary", 8000, ON_THE_POSTERIOR),
        ("count", 8000, ON_THE_POSTERIOR),
        ("unknown_sigma", 8000, ON_THE_POSTERIOR),
        ("heavy_noise", 16_000, ON_THE_POSTERIOR),
        # The regret of rules that act on the estimate varies more from one dataset to the next.
        ("binary", 48_000, ON_THE_ESTIMATE),
        ("count", 160_000, ON_THE_ESTIMATE),
        ("unknown_sigma", 24_000, ON_THE_ESTIMATE),
    ],
)
def test_run_gives_the_reference_regrets_and_passes_its_checks(name, datasets, rules):
    results = patro_sim.run(FOLDER / f"{name}.toml", overrides={"simulation.datasets": datasets})
    found, errors = by_rule(results), by_rule(results, "regret_mcse")
    expected = EXPECTED[name]
    for rule in rules:
        allowed = 4 * errors[rule] + expected["tolerance"] * expected[rule]
        assert abs(found[rule] - expected[rule]) < allowed < 0.03 * expected[rule], rule
    assert (results["engine"].item(), results["warnings"].item()) == ("batched", "")
    assert results["fit_r_hat"].count() == 12


@pytest.mark.parametrize(
    "overrides",
    [{}, {"experiment.n": 40, "experiment.gamma": 3}, LOG_NORMAL | {"prior": SPIKE}],
    ids=["known sigma", "unequal arms", "unknown sigma and a point mass"],
)
def test_student_t_posteriors_match_a_dense_grid(overrides):
    study, rng = study_of("heavy_noise", overrides), np.random.default_rng(0)
    data = study.world.draw_data(rng, study.world.draw_truth(rng, 4))
    data[0, -1] += 40  # an outlier
    posterior, unknown = study.infer(data).true, "experiment.sigma" in overrides
    effect, mean = np.arange(-100, 101) * 0.06, np.arange(-400, 401) * 0.06
    sigma = np.exp(np.linspace(-2.5, 2.5, 51) if unknown else np.zeros(1))[:, None, None]
    prior = stats.norm.pdf(effect) * 0.06
    prior = 0.2 * prior + 0.8 * (effect == 0) if unknown else prior
    for k, outcomes in enumerate(data):
        control, treated = (
            stats.t.pdf(arm, 3, mean[:, None], sigma).prod(axis=-1)
            for arm in np.split(outcomes, [study.world.n_control])
        )
        control *= stats.norm.pdf(np.log(sigma[:, 0]), 0, 0.5)
        weight = prior * [(control * np.roll(treated, -s, axis=1)).sum() for s in range(-100, 101)]
        exact = np.average(effect, weights=weight)
        sd = np.sqrt(np.average((effect - exact) ** 2, weights=weight))
        assert abs(posterior.nodes.mean[k] - exact) < 1e-3 * sd
        assert posterior.nodes.sd[k] == pytest.approx(sd, rel=1e-3)


@pytest.mark.parametrize("totals", [(0, 0), (0, 60), (60, 60), (7, 12)])
def test_arms_with_no_successes_or_no_failures_are_ordinary(totals):
    posterior = study_of("binary").infer(np.array([totals], dtype=float)).true
    effect, level = np.arange(-500, 501) * 0.02, np.linspace(-7, 4, 441)[:, None]
    joint = stats.norm.pdf(level, -2, 0.4) * stats.binom.pmf(totals[0], 60, expit(level))
    prior = 0.4 * 0.02 * stats.norm.pdf(effect, 0, np.sqrt(0.5)) + 0.6 * (effect == 0)
    weight = prior * (joint * stats.binom.pmf(totals[1], 60, expit(level + effect))).sum(axis=0)
    assert posterior.nodes.mean == pytest.approx(np.average(effect, weights=weight), abs=1e-3)
    assert posterior.diagnostics["unresolved"] == 0


def test_a_million_units_an_arm_give_the_regret_of_the_normal_limit():
    baseline = {"dist": "Normal", "mu": 0, "sigma": 0.05}
    document = {
        "experiment": {"n": 2_000_000, "outcome": "count", "baseline": baseline},
        "prior": {"dist": "Normal", "mu": 0, "sigma": 0.002},
        "payoff": {"kind": "plain", "rollout_units": 1_000_000},
    }
    # With a mean count of 1, se² = 2/1e6. The regret of a plain payoff is then in closed form.
    exact = 1e6 * 0.002 * (1 - np.sqrt(4 / (4 + 2))) / np.sqrt(2 * np.pi)
    assert by_rule(patro_sim.solve(document))["bayes"] == pytest.approx(exact, rel=2e-3)


@pytest.mark.parametrize(
    ("name", "mean"),
    [("conversions", expit), ("counts", np.exp), ("outliers", np.positive)],
)
def test_simulated_units_have_the_stated_mean(name, mean):
    overrides = {"simulation.datasets": 300, "experiment.n": 400}
    units = patro_sim.simulate(name, overrides=overrides).to_dataframe()
    miss = units.outcome - mean(units.true_baseline + units.true_effect * units.treatment)
    for weight in 1, units.true_effect * units.treatment:
        assert abs((miss * weight).mean()) < 4 * (miss * weight).sem()


@pytest.mark.slow
def test_a_wrong_belief_costs_what_solve_and_run_agree_on_and_a_run_can_be_extended():
    settings = {"belief": {"dist": "Normal", "mu": 0.2, "sigma": 0.15}}
    exact = patro_sim.solve("counts", overrides=settings)

    def run(datasets, **options):
        overrides = settings | {"simulation.datasets": datasets}
        return patro_sim.run("counts", overrides=overrides, report=False, **options)

    run(2500, out="out")
    extended, whole = run(5000, out="out"), run(5000)
    np.testing.assert_array_equal(extended["regret"], whole["regret"])
    assert by_rule(exact, "gap_to_bayes_pct")["bayes"] > 10
    assert (abs(whole["regret"] - exact["regret"]) < 4 * whole["regret_mcse"]).all()


@pytest.mark.slow
def test_error_bars_cover_the_exact_values_at_a_million_units_an_arm():
    settings = {"experiment.n": 2_000_000}
    exact = patro_sim.solve("conversions", overrides=settings).isel(cell=0)
    scorer, record = Job(0, load("conversions", settings).cells[0]).prepare()
    tallies = (replace(scorer, seeds=Seeds(seed, 1)).chunk(1, 400) for seed in range(150))
    runs = [estimates(record, tally.count, tally.sums) for tally in tallies]
    values, errors = (np.array([run[key] for run in runs]) for key in ("regret", "regret_mcse"))
    covered = (np.abs(values - exact["regret"].values) < 1.96 * errors).mean(axis=0)
    assert (np.abs(covered - 0.95) < 3 * np.sqrt(0.95 * 0.05 / 150)).all(), covered


@pytest.mark.slow
def test_a_rule_that_follows_a_heavy_tailed_estimate_has_no_regret_to_report():
    settings = {"payoff": PAYOFFS["service"], "simulation.datasets": 500}
    results = patro_sim.run("outliers", overrides=settings)
    unscored = [rule for rule, regret in by_rule(results).items() if np.isnan(regret)]
    assert unscored == ["naive", "significance", "patro_normal"]


def test_a_baseline_that_reaches_impossible_counts_is_refused():
    with pytest.raises(InputError, match="baseline: its tail"):
        study_of("count", {"experiment.baseline": {"dist": "Cauchy", "alpha": 0, "beta": 0.5}})


def test_infinite_regret_is_refused():
    with pytest.raises(InputError, match="Regret is infinite"):
        patro_sim.run("counts", overrides={"prior": {"dist": "StudentT", "nu": 3, "sigma": 0.2}})
