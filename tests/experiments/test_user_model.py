import json
import runpy
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import patro_sim
from patro_sim import InputError
from tests import own_models
from tests.cases import REFERENCE, ROOT, by_rule, scenario

pytestmark = pytest.mark.xdist_group("own models")

EXPECTED = json.loads((REFERENCE / "experiments" / "expected.json").read_text())
DATASETS_FOR_3_PERCENT = {
    "binary": 24_000,
    "count": 24_000,
    "unknown_sigma": 24_000,
    "heavy_noise": 32_000,
}
PLAIN = {"payoff": {"kind": "plain", "rollout_units": 10}}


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
    assert (results["engine"].item(), results["warnings"].item()) == ("batched", "")
    assert "NUTS audit" in Path("reports/conversion/report.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("name", EXPECTED)
def test_a_reference_experiment_holds_as_a_users_own_model(name):
    model, payoff = getattr(own_models, name)()
    simulation = {"datasets": DATASETS_FOR_3_PERCENT[name]}
    results = patro_sim.run({"payoff": payoff, "simulation": simulation}, model=model)
    found, errors, expected = by_rule(results), by_rule(results, "regret_mcse"), EXPECTED[name]
    for rule in "bayes", "pto", "patro":
        allowed = 4 * errors[rule] + expected["tolerance"] * expected[rule]
        assert abs(found[rule] - expected[rule]) < allowed < 0.03 * expected[rule]


def two_arms(baseline):
    """The paper's experiment, with an observed variable for each arm."""
    with pm.Model(coords={"unit": range(5)}) as model:
        level, effect = baseline("baseline"), pm.Normal("effect", 0, 1, initval=0.3)
        pm.Normal("control", level, observed=pm.Data("y0", np.zeros(5), dims="unit"), dims="unit")
        pm.Normal("treated", level + effect, observed=np.full(5, 0.7), dims="unit")
    return model


@pytest.mark.slow
def test_noise_in_the_posteriors_does_not_flatter_bayes():
    """Under a normal prior PATRO is the Bayes rule, so any gap here is the method's own error."""
    results = patro_sim.run(
        {"payoff": own_models.NEWSVENDOR | {"rollout_units": 10}, "simulation": {"datasets": 6000}},
        model=two_arms(lambda name: pm.Normal(name, 0, 100)),
        estimate=lambda y: (y["treated"].mean() - y["control"].mean(), np.sqrt(0.4)),
    )
    exact = patro_sim.solve(scenario()).sel(rule=results["rule"])
    assert (abs(results["regret"] - exact["regret"]) < 4 * results["regret_mcse"]).all()
    gap, error = (by_rule(results, f"gap_to_bayes_pct{end}")["patro"] for end in ("", "_mcse"))
    assert abs(gap) < 3 * error < 0.2


@pytest.mark.slow
def test_workers_and_a_resumed_run_give_the_same_numbers():
    def run(datasets, **options):
        model, payoff = own_models.count()
        document = {"payoff": payoff, "simulation": {"datasets": datasets}}
        return patro_sim.run(document, model=model, report=False, **options)

    run(2500, out="out")
    np.testing.assert_array_equal(run(7000, out="out", workers=2)["regret"], run(7000)["regret"])


def test_a_model_with_a_flat_prior_can_be_decided_but_not_run():
    model = two_arms(pm.Flat)
    with pytest.raises(InputError, match="are its priors proper"):
        patro_sim.run(PLAIN, model=model)
    with pytest.warns(patro_sim.Caution, match="tuned rules are left out"):
        decision = patro_sim.decide(PLAIN, model=model)
    # The posterior is N(0.5, 0.53²), and NUTS gives it about 1,000 effective draws.
    assert abs(decision["posterior_mean"] - 0.7 / 1.4) < 4 * 0.53 / np.sqrt(1000)


@pytest.mark.slow
def test_a_model_too_large_to_batch_goes_to_nuts(monkeypatch):
    monkeypatch.setattr("patro_sim._engines.batched.plans._MOST_PARAMETERS", 1)
    monkeypatch.setattr("patro_sim._evaluation.tuning.drawn._MOST_NUTS_FITS", 10)
    model, payoff = own_models.count()
    results = patro_sim.run({"payoff": payoff, "simulation": {"datasets": 24}}, model=model)
    assert results["engine"].item() == "nuts" and results["fit_r_hat"].count() == 24
    assert "tuned on only 50" in results["warnings"].item()


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (lambda effect: pm.Potential("tilt", -(effect**2)), "ignore tilt, a Potential"),
        (lambda effect: pm.Bernoulli("works", 0.5), "'works' is discrete"),
        (
            lambda effect: pm.Normal(
                "cuts", shape=2, transform=pm.distributions.transforms.ordered
            ),
            "ignore a transform",
        ),
    ],
)
def test_a_model_that_cannot_be_simulated_is_refused(extra, message):
    with pm.Model() as model:
        pm.Normal("outcome", effect := pm.Normal("efect"), observed=[0.0])
        extra(effect)
    with pytest.raises(InputError, match="Did you mean 'efect'"):
        patro_sim.run(PLAIN, model=model)
    with pytest.raises(InputError, match=message):
        patro_sim.run(PLAIN, model=model, effect="efect")


def test_infinite_regret_is_refused():
    with pm.Model() as model:
        pm.Normal("outcome", pm.StudentT("effect", nu=3), observed=[0.0])
    with pytest.raises(InputError, match="Regret is infinite"):
        patro_sim.run({"payoff": own_models.count()[1]}, model=model)
