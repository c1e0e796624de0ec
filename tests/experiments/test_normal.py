import numpy as np
import pandas as pd
import pytest
from scipy import stats

import patro_sim
from patro_sim import InputError
from patro_sim._scenario.loading import load
from tests.cases import NORMAL, STUDENT, UNEVEN, scenario


def experiment(*arguments, **tables):
    return load(scenario(*arguments, **tables)).cells[0].model()


@pytest.mark.parametrize("heterogeneity", [{}, UNEVEN, UNEVEN | {"on": "effect_variance"}])
def test_the_unit_level_and_sufficient_forms_agree_in_distribution(heterogeneity):
    model = experiment(
        STUDENT,
        experiment={"n": 9, "gamma": 2, "sigma": 1.2, "baseline": 5},
        heterogeneity=heterogeneity,
    )
    rng = np.random.default_rng(1)
    truth = model.draw_truth(rng, 20_000)
    control, treated = np.split(model.draw_units(rng, truth), [3], axis=1)
    summaries = model.draw_data(rng, truth)
    errors = treated.mean(axis=1) - control.mean(axis=1) - truth.effect
    assert stats.ks_2samp(errors, summaries[:, 0] - truth.effect).pvalue > 1e-3
    assert stats.kstest(control.ravel(), stats.norm(5, 1.2).cdf).pvalue > 1e-3
    if heterogeneity:
        assert stats.ks_2samp(treated.var(axis=1, ddof=1), summaries[:, 1]).pvalue > 1e-3
        gamma, floor = stats.invgamma(4, scale=6), 1.44
        if heterogeneity["on"] == "effect_variance":
            levels = gamma.cdf(truth.parameters["treated_variance"] - floor)
        else:
            levels = gamma.sf(truth.parameters["treated_variance"]) / gamma.sf(floor)
        assert stats.kstest(levels, "uniform").pvalue > 1e-3


def test_simulate_writes_datasets_that_the_seed_repeats(cli):
    for name in "a.csv", "b.csv":
        assert (
            cli(
                "simulate", "heterogeneous", "--out", name, "--set", "simulation.datasets=4000"
            ).exit_code
            == 0
        )
    units = pd.read_csv("a.csv")
    assert units.equals(pd.read_csv("b.csv")) and len(units) == 40_000
    treated = units[units["treatment"] == 1]
    scores = (treated["outcome"] - treated["true_effect"]) / np.sqrt(
        treated["true_treated_variance"]
    )
    assert stats.kstest(scores, "norm").pvalue > 1e-3
    with pytest.raises(InputError, match="past the limit"):
        patro_sim.simulate(scenario(NORMAL, n=10**9))
