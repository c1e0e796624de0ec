from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import patro_sim
from patro_sim._checks import comparison as checks
from patro_sim._datasets.sampling import Seeds
from patro_sim._evaluation.solution import integrate_study
from patro_sim._jobs import records
from patro_sim._jobs.records import estimates
from patro_sim._posteriors.conjugate import NormalPosterior
from patro_sim._scenario.loading import load
from patro_sim._study.study import Study
from tests.cases import REFERENCE, SPIKE, STUDENT, by_rule, scenario


@pytest.mark.parametrize(
    "source",
    [
        REFERENCE / "normal_newsvendor.toml",
        REFERENCE / "normal_service_wide.toml",
        REFERENCE / "spike_newsvendor.toml",
        scenario({"dist": "Laplace", "mu": 0, "b": 0.48}, "service"),
    ],
    ids=["newsvendor", "wide service", "point mass", "barely finite"],
)
def test_error_bars_cover_the_exact_values(source):
    solution = integrate_study(Study.of(load(source).cells[0]), for_lookup=True)
    exact, simulator = records.solved(solution), solution.simulator(Seeds(0, 0))
    record = exact | checks.check_interpolation(solution, simulator)
    record["_remainder"] = solution.table.outside.amount[:, :3].T
    tallies = [replace(simulator, seeds=Seeds(seed, 0)).chunk(0, 2000) for seed in range(600)]
    runs = [estimates(record, tally.count, tally.sums) for tally in tallies]
    for name in "regret", "gap_to_bayes", "gap_to_bayes_pct", "rollout_rate":
        values, errors = (np.array([run[key] for run in runs]) for key in (name, f"{name}_mcse"))
        # A gap that is nil, as that of Bayes is, has nothing to estimate.
        nil = (exact["gap_to_bayes_pct"] < 1e-6) & name.startswith("gap")
        assert (np.abs(values[:, nil]) < 1e-5).all()
        covered = (np.abs(values - exact[name]) < 1.96 * errors).mean(axis=0)[~nil]
        assert ((covered >= 0.91) & (covered <= 0.99)).all(), (name, covered)


def test_the_wide_service_case_is_precise_and_its_cross_check_agrees():
    results = patro_sim.run(REFERENCE / "normal_service_wide.toml")
    assert (results["regret_mcse"] < 0.01 * results["regret"]).all()
    miss = abs(results["realised_regret"] - results["exact_regret"])
    assert (miss < 4 * results["realised_regret_mcse"]).all()


def test_the_cross_check_holds_where_the_payoff_has_no_mean():
    results = patro_sim.run(
        scenario({"dist": "Cauchy", "alpha": 0, "beta": 0.5}, "loglinear_pricing")
    )
    miss = abs(results["realised_regret"] - results["exact_regret"])
    assert (miss < 4 * results["realised_regret_mcse"]).all()
    assert (results["realised_regret_mcse"] < 0.1 * results["exact_regret"]).all()


def test_a_known_effect_leaves_no_regret_and_says_so():
    results = patro_sim.run(scenario({"dist": "DiracDelta", "c": 0.3}))
    assert 0 <= by_rule(results)["patro"] < 1e-10 and "too small" in results["warnings"].item()


def test_the_seed_decides_the_result():
    first, again, other = (
        patro_sim.run("fat_tails", overrides={"simulation.seed": s}) for s in (5, 5, 6)
    )
    assert first.identical(again) and (first["regret"] != other["regret"]).all()


def test_interpolation_error_is_far_below_the_gap_and_rows_hold_real_decisions():
    cell = patro_sim.run(scenario(STUDENT)).isel(cell=0)
    patro = cell.sel(rule="patro")
    assert 0 < patro["interpolation_error"] < 1e-3 * patro["gap_to_bayes"]
    naive = cell.sel(rule="naive")
    assert (naive["row_rollout"] == (cell["row_difference"] > 0)).all()
    np.testing.assert_allclose(
        naive["row_action"], 10 + cell["row_difference"] + stats.norm.ppf(1 / 6)
    )


def test_a_run_stops_at_its_target_or_says_that_it_could_not():
    def run(target):
        return patro_sim.run(
            scenario(SPIKE, simulation={"datasets": 3 * 10**6, "target_mcse_pct": target})
        )

    met, missed = run(0.01), run(1e-4)
    assert (
        2**18 < met["datasets"] < 10**6 and by_rule(met, "gap_to_bayes_pct_mcse")["patro"] <= 0.01
    )
    assert missed["datasets"] == 3 * 10**6 and "was not reached" in missed["warnings"].item()


def test_calibration_passes_at_a_point_mass_and_fails_for_a_narrow_posterior(monkeypatch):
    assert patro_sim.run("mostly_null")["warnings"].item() == ""
    true_cdf = NormalPosterior.cdf
    monkeypatch.setattr(
        NormalPosterior,
        "cdf",
        lambda self, *a, **k: true_cdf(replace(self, sd=0.8 * self.sd), *a, **k),
    )
    assert "Calibration failed" in patro_sim.run("newsvendor")["warnings"].item()


def test_miscalibration_under_a_wrong_belief_is_explained():
    results = patro_sim.run(scenario(belief={"dist": "Normal", "mu": 0, "sigma": 0.3}))
    assert "That is the expected result" in results["warnings"].item()
    assert (
        by_rule(results, "gap_to_bayes")["bayes_true"]
        == 0
        < by_rule(results, "gap_to_bayes")["bayes"]
    )
