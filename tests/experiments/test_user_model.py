import runpy
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import patro_sim
from patro_sim import InputError
from tests.cases import ROOT, by_rule


@pytest.mark.slow
def test_the_conversion_example_matches_a_sum_over_all_its_datasets():
    example = runpy.run_path(str(ROOT / "examples" / "conversion_model.py"), run_name="__main__")
    results, grid = example["results"], np.linspace(-5, 5, 161)
    baseline, lift = np.meshgrid(-2 + 0.2 * grid, 0.2 * grid)
    weight = np.outer(*[stats.norm.pdf(grid)] * 2).ravel()
    control, treated = (1 / (1 + np.exp(-odds.ravel())) for odds in (baseline, baseline + lift))
    gain = weight / weight.sum() * (4e6 * (treated - control) - 20_000)
    counts = np.arange(250)[:, None]
    by_dataset = (stats.binom.pmf(counts, 500, control) * gain) @ stats.binom.pmf(
        counts, 500, treated
    ).T
    exact = np.maximum(gain, 0).sum() - np.maximum(by_dataset, 0).sum()
    assert abs(by_rule(results)["bayes"] - exact) < 3 * by_rule(results, "regret_mcse")["bayes"]
    assert by_rule(results)["significance"] > by_rule(results)["patro"] >= by_rule(results)["bayes"]
    assert "parted from the Bayes rule on only" in results["warnings"].item()
    assert "NUTS on the extreme dataset" in Path("reports/conversion/report.html").read_text()


def test_a_model_that_cannot_be_simulated_is_refused():
    document = {"payoff": {"kind": "plain", "rollout_units": 10}}
    with pm.Model() as model:
        pm.Normal("outcome", pm.Flat("efect"), observed=[0.0])
    with pytest.raises(InputError, match="Did you mean 'efect'"):
        patro_sim.run(document, model=model)
    with pytest.raises(InputError, match="are its priors proper"):
        patro_sim.run(document, model=model, effect="efect")
