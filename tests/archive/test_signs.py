"""Archives whose rows are not separate tests, or whose effects are ratios."""

import json

import numpy as np
import pandas as pd
import pytest

import patro_sim
from tests.pilot.test_advice import follow, typed

COUNTS = {
    "control_n": "n_c",
    "control_successes": "x_c",
    "treated_n": "n_t",
    "treated_successes": "x_t",
}


def normal(fits):
    prior = json.loads(fits["prior"].sel(family="Normal").item())
    return [prior["mu"], prior["sigma"]]


@pytest.mark.parametrize(
    ("command", "right"),
    [
        ("archive_repeats.csv --effect lift --se se", [0.4484, 0.2317]),
        ("archive_odds_ratios.csv --effect odds_ratio --lower lo --upper hi", [0.0918, 0.2223]),
    ],
)
def test_following_a_warning_gives_the_fit_that_it_promised(cli, command, right):
    warning = cli.json("fit-prior", *typed(command))["warnings"][0]
    assert "would be Normal(mu = {}, sigma = {})".format(*right) in warning
    prior = cli.json("fit-prior", *typed(follow(command, warning)))["fits"]["Normal"]["prior"]
    assert [prior["mu"], prior["sigma"]] == pytest.approx(right, abs=5e-5)


def checkpoints():
    """Twelve experiments of two variants, which share a control, over five days."""
    rng = np.random.default_rng(0)
    rates = 0.1 * rng.lognormal(0, 0.1, (12, 3, 1))
    sizes = rng.poisson(5000, (12, 3, 5))
    n, x = sizes.cumsum(axis=2), rng.binomial(sizes, rates).cumsum(axis=2)
    test, variant, day = np.indices((12, 2, 5)).reshape(3, -1)
    counts = {"n_c": n[test, 0, day], "x_c": x[test, 0, day]}
    counts |= {"n_t": n[test, variant + 1, day], "x_t": x[test, variant + 1, day]}
    return pd.DataFrame({"test": test, "variant": variant, "day": day} | counts)


def test_running_totals_count_once_and_shared_controls_are_named():
    frame = checkpoints().sample(frac=1, random_state=0)
    warnings = patro_sim.fit_prior(frame, **COUNTS)["warnings"].item()
    assert "add --latest day --test test --test variant. Then" in warnings
    found = patro_sim.fit_prior(frame, latest="day", test=["test", "variant"], **COUNTS)
    assert normal(found) == pytest.approx(
        normal(patro_sim.fit_prior(frame.query("day == 4"), **COUNTS))
    )
    assert "The 24 rows have only 12 different controls" in found["warnings"].item()
    assert "of the table's 120 rows, 24 were fitted" in found["notes"].item()
    with pytest.raises(patro_sim.InputError, match=r"has another result.*repeat --test"):
        patro_sim.fit_prior(frame, latest="day", test="test", **COUNTS)


@pytest.mark.parametrize("seed", range(3))
def test_a_sound_archive_with_dates_teams_and_rounded_numbers_shows_no_sign(seed):
    rng = np.random.default_rng(seed)
    se = rng.uniform(0.5, 1.5, 300).round(1)
    frame = pd.DataFrame({"lift": rng.normal(1, np.hypot(1, se)).round(1), "se": se})
    frame = frame.assign(team=rng.integers(30, size=300), week=rng.permutation(300))
    assert "Then the" not in patro_sim.fit_prior(frame, effect="lift", se="se")["warnings"].item()
