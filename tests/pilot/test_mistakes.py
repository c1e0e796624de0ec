"""Each likely mistake is noticed, and sound files draw no warning."""

import numpy as np
import pandas as pd
import pytest

import patro_sim
from tests.cases import FAULTS, NORMAL, scenario
from tests.pilot.helpers import IN_PERCENT, PLAIN, decide, figures, lines, sample, units


def on_file(cli, toml, csv, treatment, outcome):
    files = FAULTS / f"{toml}.toml", FAULTS / f"{csv}.csv"
    return cli.json("decide", *files, "--treatment", treatment, "--outcome", outcome)


def test_a_repeating_id_is_named_with_the_error_that_it_would_give(cli):
    (warning,) = on_file(cli, "stores", "store_weeks", "group", "sales")["warnings"]
    assert "add --unit store_id" in warning and "standard error 2,485" in warning


@pytest.mark.parametrize("shuffled", [False, True])
def test_a_repeating_id_is_noticed_in_a_table_too_long_to_read_whole(shuffled):
    rng, user = np.random.default_rng(0), np.arange(1_200_000) // 3
    user = rng.permutation(user) if shuffled else user
    frame = pd.DataFrame({"user": user, "w": user >= 200_000, "y": rng.normal(size=len(user))})
    assert "add --unit user" in decide(PLAIN, frame)["warnings"].item()


def test_summaries_read_as_units_say_how_to_read_them(cli):
    arguments = FAULTS / "summary_by_arm.csv", "--treatment=group", "--outcome=rate"
    assert "'visitors' may be the column for --n" in cli.refusal(
        "decide", FAULTS / "plain.toml", *arguments
    )
    assert "looks like summaries" in cli.json("decide", "newsvendor", *arguments)["warnings"][0]


@pytest.mark.parametrize(
    ("rows", "count", "outcome", "noticed"),
    [
        (80, "visitors", "conversions", True),
        (80, "size", "total_sales", False),
        (2000, "impressions", "clicks", False),
    ],
)
def test_a_count_beside_the_outcome_need_not_mean_summaries(rows, count, outcome, noticed):
    values = np.random.default_rng(0).poisson([500, 20], (rows, 2))
    frame = pd.DataFrame(values, columns=[count, outcome]).assign(w=np.arange(rows) % 2)
    assert ("like summaries" in decide(PLAIN, frame, outcome=outcome)["warnings"].item()) == noticed


def test_a_prior_in_percent_is_noticed_against_a_difference_of_rates():
    frame = units([1] * 300 + [0] * 9700, [1] * 348 + [0] * 9652)
    (warning,) = lines(decide(FAULTS / "lift_prior.toml", frame))
    assert "different units" in warning and "percent_lift" in warning
    right = decide(
        FAULTS / "lift_prior.toml", frame, overrides={"experiment.scale": "percent_lift"}
    )
    assert right["effect"] == pytest.approx(16) and right["rollout"].sel(rule="bayes")
    assert lines(right) == []


def test_raw_times_under_service_are_noticed():
    times = np.exp(1 + np.random.default_rng(0).normal(size=(2, 50)))
    document = scenario(payoff="service", n=100)
    assert "--transform neg-log" in lines(decide(document, units(*times)))[0]
    assert lines(decide(document, units(*times), transform="neg-log")) == []
    assert lines(decide(document, units(*-np.log(times)))) == []


def test_a_wild_value_is_named_with_the_answer_without_it(cli):
    (warning,) = on_file(cli, "plain", "stand_in_units", "arm", "y")["warnings"]
    tame = (
        pd.read_csv(FAULTS / "stand_in_units.csv").query("y < 999999").rename(columns={"arm": "w"})
    )
    effect, gain = figures(decide(FAULTS / "plain.toml", tame), "effect", "expected_gain")
    for part in "row 302 (999999", f"would be {effect:.4g}", f"gain {gain:,.0f}", "would change":
        assert part in warning


def test_a_wild_value_is_named_even_if_it_leaves_no_answer():
    with pytest.raises(patro_sim.InputError, match=r"row \d+ \(1e\+30"):
        decide(scenario(), units(sample(20, 0, 1), [*sample(20, 0, 1), 1e30]))


def test_totals_and_accounting_dashes(cli):
    found = on_file(cli, "stores", "arm_totals", "group", "sales")
    assert found["n_control"] == 6 and "rows 8 (Total) and 15" in found["warnings"][0]
    found = on_file(cli, "plain", "dash_is_zero", "arm", "y")
    assert found["effect"] == pytest.approx(2.509, abs=5e-4)


def sound_pilot(seed):
    """A row a unit, with the other columns that real files have."""
    rng = np.random.default_rng(seed)
    size = int(rng.choice([80, 400, 3000]))
    treated = rng.permutation(size) % 2
    noise = [
        rng.normal(0, 3, size),
        rng.lognormal(0, 1, size),
        rng.poisson(4, size),
        rng.exponential(5, size) * (rng.random(size) < 0.3),
    ][seed % 4]
    columns = {
        "user_id": rng.permutation(size),
        "store_id": rng.integers(0, rng.choice([5, 40, size // 2]), size),
        "visits": rng.poisson(20, size),
        "day": rng.integers(1, 29, size),
        "variant": np.where(treated, "B", "A"),
    }
    return pd.DataFrame({"w": treated, "y": 20 + noise + rng.normal() * treated, **columns})


@pytest.mark.slow
def test_sound_pilots_seldom_draw_a_warning():
    documents = PLAIN, IN_PERCENT | {"prior": NORMAL | {"sigma": 5}}
    found = [lines(decide(documents[k // 4 % 2], sound_pilot(k))) for k in range(80)]
    assert sum(map(bool, found)) <= 2, list(filter(None, found))
