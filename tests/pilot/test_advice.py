"""Each warning about a file is tested by doing what it says, and getting the right answer."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest

import patro_sim
from tests.cases import FAULTS
from tests.pilot.helpers import PLAIN, decide, lines, units

ARM = "--treatment arm --outcome"
PANEL = "chain.toml before_and_after.csv --outcome sales --treatment"
RUNNING = "--treatment variant --n cumulative_users --successes cumulative_conversions"
FARES = "chain.toml city_days.csv --treatment treated --outcome fare"
FROM_THE_START = {"effect": "3.19859", "se": "0.86173", "df": "12.91944"}


def typed(command):
    return [FAULTS / word if (FAULTS / word).is_file() else word for word in shlex.split(command)]


def follow(command, text):
    """The command, changed as the last advice in this text says."""
    advice = " ".join(text.split()).partition(". Then ")[0].rstrip(".")
    gone = re.search(r"leave out (--.*?)(, and add|$)", advice)
    for each in re.findall(r"--\S+(?: [^-]\S*)?", gone[1]) if gone else []:
        assert each in command
        command = command.replace(each, "")
    added = re.search(r"add (--.*)", advice)
    return f"{command} {added[1] if added else ''}"


def assert_figures(document, right):
    found = document | document["rules"]["bayes"]
    for key, text in right.items():
        assert f"{found[key]:.{len(text.partition('.')[2])}f}" == text


@pytest.mark.parametrize(
    ("command", "right"),
    [
        (f"{PANEL} live --stratum store --stratum week", FROM_THE_START),
        (f"{PANEL} live", FROM_THE_START),
        (f"{PANEL} arm --unit store", FROM_THE_START),
        (f"{PANEL} arm", FROM_THE_START),
        (f"{PANEL} arm --unit store --sum --set prior.sigma=40", {"effect": f"{8 * 3.19859:.3f}"}),
        (f"conversion.toml running_totals.csv {RUNNING}", {"expected_gain": "-55578"}),
        (f"chain.toml order_frequencies.csv {ARM} orders", {"effect": "0.11708", "se": "0.03163"}),
        (FARES, {"effect": "1.091", "se": "0.948"}),
        (
            f"chain.toml nested_ids.csv {ARM} sales --unit store --stratum region",
            {"se": "1.6524", "df": "17.0"},
        ),
        (
            "chain.toml clicks_by_user.csv --treatment arm --n impressions --successes clicks "
            "--set prior.sigma=0.02",
            {"se": "0.0152"},
        ),
        (
            "chain.toml minus99.csv --treatment treated --outcome spend",
            {"effect": "6.504", "se": "3.531"},
        ),
        (
            "chain.toml short_stores.csv --treatment treated --outcome sales --unit store --sum",
            {"effect": "5.015"},
        ),
        (
            "conversion_no_outcome.toml conversions_counts.csv --treatment arm --n users "
            "--successes orders",
            {"expected_gain": "35192"},
        ),
        (
            "newsvendor_percent.toml --set payoff.sigma=250 --effect 2.5 --se 0.8",
            {"action": "4877.0", "expected_gain": "119056"},
        ),
        (f"newsvendor_log.toml demand.csv {ARM} y --transform log", {"effect": "0.02545"}),
        (f"newsvendor_log.toml demand.csv {ARM} y --set payoff.effect_scale=log", {"se": "0.0045"}),
    ],
)
def test_following_a_warning_gives_the_right_answer_that_it_promised(cli, command, right):
    warning = cli.json("decide", *typed(command))["warnings"][0]
    followed = cli.json("decide", *typed(follow(command, warning)))
    assert_figures(followed, right)
    promised = re.search(r"expected gain (?:would be )?(\S+), not", warning)[1].replace(",", "")
    assert float(promised) == pytest.approx(followed["rules"]["bayes"]["expected_gain"], rel=1e-3)
    assert followed["warnings"] == []


@pytest.mark.parametrize(
    ("command", "right"),
    [(f"{PANEL} live --unit store", FROM_THE_START), (f"{FARES} --unit date", {"se": "0.948"})],
)
def test_following_a_refusal_gives_the_right_answer(cli, command, right):
    refusal = cli.refusal("decide", *typed(command))
    assert_figures(cli.json("decide", *typed(follow(command, refusal))), right)


def test_a_standard_error_given_as_the_sd(cli):
    flags = "--treatment arm --n users --mean mean --sd std_error"
    (warning,) = cli.json("decide", *typed(f"chain.toml summary_se.csv {flags}"))["warnings"]
    assert f"(standard error {np.hypot(1.45, 1.52):.4g})" in warning


def test_clustered_clicks_under_a_binary_outcome_say_what_works(cli):
    command = (
        "conversion.toml clicks_by_user.csv --treatment arm --n impressions --successes clicks"
    )
    (warning,) = cli.json("decide", *typed(command))["warnings"]
    assert "add --unit user_id" in warning and 'Without outcome = "binary"' in warning


def test_hidden_rows_get_a_note_with_the_answer_without_them(cli):
    found = cli.json("decide", *typed(f"chain.toml filtered.xlsx {ARM} y"))
    shown = pd.read_excel(FAULTS / "filtered.xlsx")[20:].groupby("arm")["y"].mean()
    assert f"would be {shown[1] - shown[0]:.4g} " in found["notes"][1]


def test_an_option_given_twice(cli):
    command = typed(f"{FARES} --unit city --unit date --outcome fare")
    (warning,) = cli.json("decide", *command)["warnings"]
    assert warning.startswith("--outcome takes one value, but was given 2 times")
    assert (
        "--effect takes one" in cli("decide", "plain", "--effect=1", "--effect=2", "--se=1").stderr
    )


def weekly(seed, lift=0.0, start=0, stores=30, weeks=12):
    rng = np.random.default_rng(seed)
    store, week = np.divmod(np.arange(stores * weeks), weeks)
    treated = (rng.permutation(stores) % 2)[store]
    drift = rng.normal(0, 0.3, (stores, weeks)).cumsum(axis=1).ravel()
    level = rng.normal(50, 5, stores)[store] + rng.normal(0, 2, weeks)[week] + drift
    sales = rng.normal(level + lift * treated * (week >= start))
    return pd.DataFrame({"store": store, "week": week, "w": treated, "y": sales})


@pytest.mark.parametrize("seed", range(3))
def test_arms_that_part_from_some_week_are_told_from_arms_that_always_differ(seed):
    (warning,) = lines(decide(PLAIN, weekly(seed, lift=3, start=5), unit="store"))
    assert "add --period week --start 5." in warning
    assert lines(decide(PLAIN, weekly(seed, lift=3), unit="store")) == []


def test_a_sudden_parting_is_noticed_with_no_column_to_mark_it():
    frame = pd.read_csv(FAULTS / "before_and_after.csv").drop(columns="live")
    found = patro_sim.decide(PLAIN, frame, treatment="arm", outcome="sales", unit="store")
    assert "add --period week --start 2025-04-28." in lines(found)[0]


def test_a_column_of_before_and_after_is_noticed_without_dates():
    frame = weekly(0)
    frame["when"] = np.where(frame.pop("week") < 6, "Before", "After")
    assert "add --period when --start After." in lines(decide(PLAIN, frame, unit="store"))[0]


def test_units_that_start_at_different_times_are_not_passed_as_independent():
    frame = weekly(0)
    frame["w"] = 1 * (frame["week"] >= 2 + frame["store"] % 8)
    (warning,) = lines(decide(PLAIN, frame, stratum=["store", "week"]))
    assert "start at different times" in warning


def test_a_units_own_running_total():
    frame = weekly(0, lift=1)
    right = decide(PLAIN, frame, unit="store", sum=True)
    frame["y"] = frame.groupby("store")["y"].cumsum()
    assert "add --latest week." in lines(decide(PLAIN, frame, unit="store"))[0]
    assert "add --latest week." in lines(decide(PLAIN, frame, unit="store", sum=True))[0]
    assert decide(PLAIN, frame, unit="store", latest="week")["se"] == pytest.approx(right["se"])


def test_a_count_beside_each_stores_outcome_is_no_frequency():
    rng = np.random.default_rng(0)
    frame = units(*rng.poisson(3, (2, 6))).assign(customers=rng.poisson(300, 12))
    assert lines(decide(PLAIN, frame.assign(store=list("ABCDEFGHIJKL")))) == []


def test_minus_one_is_a_code_only_beside_larger_values():
    rng = np.random.default_rng(0)
    assert lines(decide(PLAIN, units(*rng.integers(-1, 2, (2, 200))))) == []
    minutes = np.where(rng.random((2, 200)) < 0.1, -1, rng.poisson(30, (2, 200)))
    assert "add --where 'y!=-1'" in lines(decide(PLAIN, units(*minutes)))[0]


def test_the_public_files(shared_data):
    ebay = {"treatment": "search stays on", "outcome": "revenue", "unit": "dma", "transform": "log"}
    path = shared_data / "ebay_paid_search.csv"
    assert "--period date --start 2012-05-22" in lines(patro_sim.decide(PLAIN, path, **ebay))[0]
    found = patro_sim.decide(PLAIN, path, period="date", start="2012-05-22", **ebay)
    assert [found["effect"], found["se"]] == pytest.approx([0.006676, 0.005638], abs=5e-7)

    mail = {"treatment": "segment", "control": "No E-Mail", "treated": "Mens E-Mail"}
    path = shared_data / "hillstrom_counts.csv"
    found = patro_sim.decide(PLAIN, path, outcome="spend", frequency="customers", **mail)
    assert [found["effect"], found["se"]] == pytest.approx([0.770, 0.145], abs=5e-4)
