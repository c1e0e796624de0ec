from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import patro_sim
from patro_sim import InputError
from tests.cases import PAYOFFS, STUDENT, scenario


def test_test_and_roll(cli):
    found = cli.json("design", "plain", "--population", 100_000)
    bayes = found["rules"]["bayes"]
    assert (bayes["n"], round(bayes["expected_gain"]), round(bayes["error_rate"], 3)) == (
        2 * 2284,
        1536,
        0.1,
    )
    assert found["value_of_perfect_information"] == pytest.approx(1e5 * np.sqrt(0.0018 / 2 / np.pi))
    assert Path("reports/plain/design.png").read_bytes().startswith(b"\x89PNG")


def test_design_counts_the_tested_units_and_their_cost():
    """The service payoff in closed form, with the tested units at the status quo capacity."""
    prior = {"dist": "Normal", "mu": -0.1, "sigma": 0.3}
    plan = patro_sim.design(scenario(prior, "service"), population=3000, unit_cost=0.01).sel(
        rule="bayes"
    )
    n, unit = np.arange(2, 3000), 2 * np.exp(-3)
    treated = np.round(n / 2)
    v = 1 / (1 / 0.09 + 1 / (1 / treated + 1 / (n - treated)))
    mean, sd = -0.2 + v, 2 * np.sqrt(0.09 - v)  # of log E[exp(τ) | data]²
    rollout = np.exp(mean + sd**2 / 2) * stats.norm.cdf(mean / sd + sd) - stats.norm.cdf(mean / sd)
    gain = unit * ((3000 - n) * rollout + treated * 2 * np.expm1(-0.055)) - 0.01 * n
    assert (int(plan["n"]), float(plan["expected_gain"])) == (
        n[gain.argmax()],
        pytest.approx(gain.max()),
    )


def test_an_infinite_expected_gain_is_refused():
    with pytest.raises(InputError, match="expected gain is infinite"):
        patro_sim.design(scenario(STUDENT | {"nu": 1}, PAYOFFS["plain"]), population=1000)
