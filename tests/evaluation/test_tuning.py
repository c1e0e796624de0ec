"""Tuned keys against a dense search that shares no code with the package."""

import json
import tomllib

import pytest

import patro_sim
from tests.cases import REFERENCE, by_rule
from tests.mixtures import Mixture, random_scenario

EXPECTED = json.loads((REFERENCE / "tuning" / "expected.json").read_text())
TUNED = {
    "chance": {"kind": "probability", "threshold": "tune"},
    "risk": {"kind": "expected_loss", "threshold": "tune"},
}


def check(document):
    """The search rounds actions to a grid, so its least regret can be a little too high."""
    results, least = patro_sim.solve(document, rules=TUNED), Mixture.of(document).best()
    least |= dict.fromkeys(TUNED, least["rollout_only"])  # all three can put the threshold anywhere
    for rule, regret in least.items():
        assert -1e-3 < by_rule(results)[rule] / regret - 1 < 2e-4, rule
    return results


@pytest.mark.parametrize("name", EXPECTED)
def test_the_reference_priors_with_several_modes(name):
    results = check(tomllib.loads((REFERENCE / "tuning" / f"{name}.toml").read_text()))
    gap = by_rule(results, "gap_to_bayes")["patro"]
    assert gap == pytest.approx(EXPECTED[name]["gap_to_bayes"], rel=0.01)


@pytest.mark.parametrize(
    "seed",
    [pytest.param(seed, marks=[pytest.mark.slow] * (seed not in (2, 7, 24))) for seed in range(60)],
)
def test_no_search_finds_better_keys_under_random_modes_and_point_masses(seed):
    check(random_scenario(seed))
