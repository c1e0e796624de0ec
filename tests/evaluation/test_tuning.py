"""Tuned keys against a dense search that shares no code with the package."""

import json
import tomllib

import numpy as np
import pytest
from scipy.special import logit, ndtr

import patro_sim
from tests.cases import REFERENCE, by_rule, scenario
from tests.mixtures import Mixture, random_scenario

EXPECTED = json.loads((REFERENCE / "tuning" / "expected.json").read_text())
TUNED = {
    "chance": {"kind": "probability", "threshold": "tune"},
    "risk": {"kind": "expected_loss", "threshold": "tune"},
}


def check(document):
    """The search rounds actions to a grid, so its least regret can be a little too high."""
    model = Mixture.of(document)
    results, least = patro_sim.solve(document, rules=TUNED), model.best()
    least |= dict.fromkeys(TUNED, least["rollout_only"])  # all three can put the threshold anywhere
    if not any(mean < 0 or sd for _, mean, sd in model.parts):
        del least["risk"]  # no effect falls short of break-even, so it rolls out at any threshold
    for rule, regret in least.items():
        assert -5e-3 < by_rule(results)[rule] / regret - 1 < 1e-4, rule
    return results


@pytest.mark.parametrize("name", EXPECTED)
def test_the_reference_priors_with_several_modes(name):
    results = check(tomllib.loads((REFERENCE / "tuning" / f"{name}.toml").read_text()))
    gap = by_rule(results, "gap_to_bayes")["patro"]
    assert gap == pytest.approx(EXPECTED[name]["gap_to_bayes"], rel=1e-3)


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(seed, marks=[pytest.mark.slow] * (seed not in (2, 24, 56)))
        for seed in range(60)
    ],
)
def test_no_search_finds_better_keys_under_random_modes_and_point_masses(seed):
    check(random_scenario(seed))


def test_an_action_that_jumps_is_integrated_wherever_the_jump_falls():
    """Under two point masses a quantile is one or the other, so regret has a closed form."""
    parts = [{"dist": "DiracDelta", "c": place} for place in (-0.5, 1.0)]
    document = scenario({"dist": "Mixture", "w": [0.5, 0.5], "components": parts})
    model, levels, places = Mixture.of(document), np.linspace(0.05, 0.55, 12), np.array([-0.5, 1])
    rules = {f"{q:.2f}": {"kind": "quantile", "q_r": 0.6, "q_o": q} for q in levels}
    results = patro_sim.solve(document, rules=rules)

    def past(level):
        """Under each effect, the chance of data whose quantile is the higher one."""
        return ndtr((places - 0.25 + model.se**2 * logit(level) / 1.5) / model.se)

    low, high = (model.net(acted_on, places, 0) for acted_on in places)
    for name, level in zip(rules, levels, strict=True):
        gain = (low * (past(0.6) - past(level)) + high * past(level)).mean()
        miss = abs(by_rule(results)[name] - (model.oracle - gain))
        assert miss < by_rule(results, "integration_error")[name] < 1e-4
