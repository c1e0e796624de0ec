"""Files on which a careless analysis goes wrong, each with its right value, and their kinds."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import patro_sim
from patro_sim import InputError
from tests.cases import FAULTS, NORMAL, UNEVEN, scenario
from tests.pilot.helpers import PLAIN, decide, figures, lines, units
from tests.pilot.test_estimates import panel

ARM = "--treatment arm --outcome y"
ORDERS = "--treatment arm --outcome revenue --unit user"
COUNTS = PLAIN | {"experiment": {"outcome": "count", "baseline": NORMAL | {"mu": 5}}}
RAMP = "--treatment arm --n visitors --successes orders"


def on_file(cli, name, flags):
    toml = FAULTS / ("lift.toml" if name == "ramp_up" else "ab.toml")
    return cli.json("decide", toml, FAULTS / f"{name}.csv", *shlex.split(flags))


@pytest.mark.parametrize(
    ("name", "flags", "effect", "se"),
    [
        ("shares_by_stratum", "--treatment z --outcome y --stratum s", "-0.150", "0.103"),
        ("singleton_strata", "--treatment z --outcome y --stratum s", "0.52133", "0.18608"),
        ("new_users_no_preperiod", f"{ARM} --covariate pre", "0.76124", "0.09727"),
        ("number_column_with_word", f"{ARM} --covariate pre", "1.285", "0.820"),
        ("signup_date", f"{ARM} --covariate signup", "0.547", "0.136"),
        ("orders_per_user", f"{ORDERS} --sum", "18.268", "2.5829"),
        ("three_users_in_both_arms", f"{ARM} --unit user", "0.636", "0.257"),
        ("thousands", "--treatment arm --n visitors --mean mean --sd sd", "0.100", "0.0469"),
    ],
)
def test_the_right_estimate(cli, name, flags, effect, se):
    found = on_file(cli, name, flags)
    for key, text in ("effect", effect), ("se", se):
        assert f"{found[key]:.{len(text.split('.')[1])}f}" == text
    assert name != "singleton_strata" or found["df"] == pytest.approx(99)


@pytest.mark.parametrize(
    ("name", "flags", "advice", "effect"),
    [
        ("orders_per_user", ORDERS, "--sum", 18.268),
        ("ramp_up", RAMP, "--stratum week", -7.0),
        ("shares_by_stratum", "--treatment z --outcome y", "--stratum s", -0.1504),
        ("three_users_in_both_arms", ARM, "--unit user", 0.6358),
    ],
)
def test_advice_gives_what_it_promises(cli, name, flags, advice, effect):
    (warning,) = on_file(cli, name, flags)["warnings"]
    followed = on_file(cli, name, f"{flags} {advice}")
    assert followed["effect"] == pytest.approx(effect, rel=1e-4)
    assert f"add {advice}. Then the estimate would be {effect:.4g} " in warning
    assert f"(standard error {followed['se']:.4g})" in warning
    assert f"gain {followed['rules']['bayes']['expected_gain']:,.0f}," in warning


def test_advice_is_quoted_for_a_shell_and_says_what_stands_in_its_way():
    frame = panel(0, stores=60).rename(columns={"store": "Store ID"})[["Store ID", "w", "y"]]
    assert "add --unit 'Store ID'. Then" in lines(decide(PLAIN, frame))[0]
    uneven = lines(decide(scenario(heterogeneity=UNEVEN, sigma=1.5, n=None), frame))[0]
    assert "another change first: --unit does not combine with [heterogeneity]" in uneven


def test_a_covariate_that_the_treatment_moved(cli):
    flags = "--treatment arm --outcome spend --covariate visits"
    (warning,) = on_file(cli, "covariate_moved_by_treatment", flags)["warnings"]
    assert "'visits' by 8.2" in warning and "be 1.682 (standard error 0.2003)" in warning


@pytest.mark.parametrize("moved", ["plan", "gaps"])
def test_a_moved_category_or_pattern_of_gaps_is_named_and_a_sound_covariate_is_not(moved):
    rng = np.random.default_rng(0)
    frame = units(rng.normal(size=400), rng.normal(size=400)).assign(age=rng.normal(size=800))
    changed = rng.random(800) < 0.2 + 0.25 * frame["w"]
    frame["plan"] = np.where(changed, "paid", rng.choice(["free", "trial"], 800))
    frame["gaps"] = np.where(changed, np.nan, rng.normal(size=800))
    (warning,) = lines(decide(PLAIN, frame[["w", "y", "age", moved]], covariate=["age", moved]))
    assert f"differ in {moved!r}" in warning and "'age'" not in warning


def test_the_outcome_in_other_units_is_refused_and_a_close_predictor_is_not(cli):
    files = FAULTS / "ab.toml", FAULTS / "outcome_in_euros.csv"
    refusal = cli.refusal("decide", *files, *ARM.split(), "--covariate=y_eur")
    assert "'y_eur' is a copy of the outcome" in refusal
    rng = np.random.default_rng(0)
    usual = np.round(1e4 * rng.lognormal(0, 1.5, 30))
    sales = np.round(usual * rng.normal(1, 0.002, 30))
    frame = units(sales[:15], sales[15:]).assign(usual=usual)
    assert decide(PLAIN, frame, covariate="usual")["se"] < 200


def ramp(size=6000):
    rng = np.random.default_rng(1)
    day = rng.integers(0, 12, size)
    treated = rng.random(size) < np.where(day < 6, 0.1, 0.5)
    return pd.DataFrame({"w": treated, "y": rng.normal(0.2 * day)}), day, rng


@pytest.mark.parametrize("form", ["day", "date", "time"])
def test_a_ramp_up_is_noticed_in_rows_of_units(form):
    frame, day, rng = ramp()
    time = pd.Timestamp("2026-03-01") + pd.to_timedelta(day + 0.99 * rng.random(len(day)), "D")
    frame[form] = {"day": day, "date": time.strftime("%d %b %Y"), "time": time}[form]
    (warning,) = lines(decide(PLAIN, frame))
    assert ("a column of its days" if form == "time" else f"--stratum {form}. Then") in warning
    if form != "time":
        result = decide(PLAIN, frame, stratum=form)
        assert lines(result) == [] and abs(result["effect"]) < 3 * result["se"]


def test_another_outcome_is_not_taken_for_a_stratum():
    rng = np.random.default_rng(0)
    frame = units(rng.normal(size=2000), rng.normal(size=2000))
    frame["clicks"] = rng.poisson(1 + frame["w"])
    frame["bought"] = np.where(rng.random(4000) < 0.2 + 0.2 * frame["w"], "yes", "no")
    assert lines(decide(PLAIN, frame)) == []


def test_every_row_twice(cli):
    (warning,) = on_file(cli, "every_row_twice", f"{ARM} --covariate pre")["warnings"]
    assert "300 rows that repeat" in warning and "standard error 0.1167" in warning


@pytest.mark.parametrize("copied", ["w == 1", "index < 300", "index >= 0"])
def test_copies_of_some_rows_are_told_from_ties(copied):
    rng = np.random.default_rng(0)
    frame = units(*rng.normal(size=(2, 500)))
    (warning,) = lines(
        decide(PLAIN | {"experiment": {"gamma": 1.0}}, pd.concat([frame, frame.query(copied)]))
    )[:1]
    assert f"standard error {float(decide(PLAIN, frame)['se']):.4g}" in warning


@pytest.mark.parametrize("size", [30, 300, 5000])
def test_ties_are_not_copies(size):
    rng = np.random.default_rng(size)
    prices = rng.lognormal(2, 1, 400).round(2)
    for outcomes in rng.normal(0, 3, (2, size)).round(2), rng.choice(prices, (2, size)):
        assert "repeat" not in decide(PLAIN, units(*outcomes))["warnings"].item()


def test_many_units_in_both_arms_are_refused_without_misleading_advice():
    frame = panel(0, stores=60, ragged=False)
    frame.loc[(frame["store"] < 9) & (frame["week"] == 3), "w"] ^= 1
    with pytest.raises(InputError, match="So are 8 more of the 60") as refusal:
        decide(PLAIN, frame, unit="store")
    assert "--stratum" not in str(refusal.value)


@pytest.mark.parametrize(
    ("document", "options"),
    [
        (PLAIN, {"covariate": "area", "stratum": "region"}),
        (PLAIN, {"transform": "log"}),
        pytest.param(COUNTS, {}, marks=pytest.mark.slow),
    ],
)
def test_sums_give_what_a_row_for_each_unit_gives(document, options):
    frame = panel(1).round({"y": 0})
    first = dict.fromkeys(["w", "area", "region"], "first")
    totals = frame.groupby("store").agg(first | {"y": "sum"})
    names = "effect", "se", "posterior_mean", "n_treated", "mean_control"
    found = decide(document, frame, unit="store", sum=True, **options)
    assert figures(found, *names) == pytest.approx(
        figures(decide(document, totals, **options), *names)
    )


def test_a_unit_with_nothing_to_add_up_is_named():
    frame = panel(1, stores=60)
    frame.loc[frame["store"] == 3, "y"] = np.nan
    (warning,) = lines(
        decide(PLAIN | {"prior": NORMAL | {"sigma": 10}}, frame, unit="store", sum=True)
    )
    assert "1 unit with no 'y'" in warning


def test_versions_are_not_dates():
    frame = panel(1).assign(app=lambda f: [f"1.{k % 5}.{10 + k % 4}" for k in f.index])
    assert "20 categories" in decide(PLAIN, frame, covariate="app")["notes"].item()


def spelled_dates(spelling):
    frame = pd.read_csv(FAULTS / "signup_date.csv", parse_dates=["signup"])
    dates = frame["signup"].dt.strftime(spelling) if spelling else frame["signup"]
    return frame.rename(columns={"arm": "w"}).assign(signup=dates)


@pytest.mark.parametrize(
    "spelling",
    [
        "",
        "%d/%m/%Y",
        "%m/%d/%y",
        "%d.%m.%Y",
        "%Y/%m/%d",
        "%Y%m%d",
        "%b %d, %Y",
        "%d-%b-%y",
        "%FT00:00Z",
    ],
)
def test_dates_however_they_are_spelled(spelling):
    result = decide(FAULTS / "ab.toml", spelled_dates(spelling), covariate="signup")
    assert result["effect"] == pytest.approx(0.546660, abs=1e-6)


def test_dates_that_cannot_be_read_are_named():
    frame = spelled_dates("")
    early = frame[frame["signup"].dt.day <= 12]
    with pytest.raises(InputError, match=r"Row \d+, column 'signup'.*day or the month"):
        decide(
            PLAIN, early.assign(signup=early["signup"].dt.strftime("%d/%m/%Y")), covariate="signup"
        )
    frame = spelled_dates("%F")
    frame.loc[4, "signup"] = "2025-02-30"
    with pytest.raises(InputError, match=r"Row 5, column 'signup'.* is not a date"):
        decide(PLAIN, frame, covariate="signup")


@pytest.mark.parametrize("spelling", ["{}", "{}%", "{} kg", "${}"])
def test_a_word_among_numbers_is_a_missing_value(spelling):
    frame = pd.read_csv(FAULTS / "number_column_with_word.csv").rename(columns={"arm": "w"})
    frame["pre"] = [text if text == "new" else spelling.format(text) for text in frame["pre"]]
    result = decide(FAULTS / "ab.toml", frame, covariate="pre")
    assert result["effect"] == pytest.approx(1.284581, abs=1e-6)
    assert "a word is read as a missing value: 'new'" in result["notes"].item()


def test_bands_are_categories_and_a_mistyped_number_is_named():
    frame = panel(2, ragged=False)
    bands = frame.assign(band=np.array(["1", "2", "3", "4", "5", "6+"])[frame["week"]])
    found, expected = decide(PLAIN, bands, covariate="band"), decide(PLAIN, frame, stratum="week")
    assert found["se"] == pytest.approx(float(expected["se"]))
    frame["rain"] = frame["rain"].astype(str).mask(frame.index == 7, "1.2.3")
    with pytest.raises(InputError, match=r"Row 8, column 'rain': '1\.2\.3' is not a number"):
        decide(PLAIN, frame, covariate="rain")


@pytest.mark.parametrize(
    ("rows", "sizes"),
    [
        ('0,"12,000",1.5,3\n1,"11,000",1.6,3', [12_000, 11_000]),
        ('0,12.000,"1,5",3\n1,11.000,"1,6",3', [12_000, 11_000]),
        ("0,12.500,1,3\n1,950,2,3", [12_500, 950]),
        ("0,12.000,1.500,3.25\n1,11.000,1.600,3.25", [12, 11]),
    ],
)
def test_a_count_has_no_fraction(rows, sizes):
    Path("arms.csv").write_text(f"w,n,mean,sd\n{rows}\n")
    result = decide(PLAIN, "arms.csv", n="n", mean="mean", sd="sd")
    assert figures(result, "n_control", "n_treated") == sizes


@pytest.mark.parametrize("mark", ".,")
def test_round_counts_are_settled_by_the_counts_beside_them(mark):
    rows = f'w,n,y\n0,"90{mark}000","1{mark}800"\n1,"10{mark}000",185\n'
    Path("arms.csv").write_text(rows)
    assert decide(PLAIN, "arms.csv", n="n", successes="y")["effect"] == pytest.approx(-0.0015)


def test_a_sites_file_with_other_columns(cli):
    arguments = "decide", "newsvendor", "--effect=1", "--se=0.6"
    arguments += (f"--sites={FAULTS / 'sites_with_remarks.csv'}",)
    (advice,) = re.findall(r"add (--site \w+)\.", " ".join(cli.refusal(*arguments).split()))
    found = cli.json(*arguments, *advice.split(), "--sites-out=out.csv")
    plain = pd.read_csv(FAULTS / "sites_with_remarks.csv")[
        ["store", "mean_demand", "underage_cost"]
    ]
    expected = patro_sim.decide("newsvendor", effect=1, se=0.6, sites=plain)
    written = pd.read_csv("out.csv")
    assert written["action"].tolist() == pytest.approx(expected["site_action"].values)
    assert written["site"].tolist() == ["North Gate", "Quay", "Harbour"] and not found["warnings"]
    assert (written["region"][1], written["Remarks"][0]) == ("south", "reopened in May")


@pytest.mark.parametrize("header", ["mean_demnd", "Demand", "Price (EUR)"])
def test_a_near_miss_of_a_key_is_refused_and_other_numbers_draw_a_warning(header):
    sites = pd.DataFrame({"store": ["a", "b"], "overage_cost": [5, 6], "sqft": [900, 700]})
    (warning,) = lines(patro_sim.decide("newsvendor", effect=1, se=0.6, sites=sites))
    assert "'sqft' is not a key" in warning
    with pytest.raises(InputError, match="Did you mean"):
        patro_sim.decide("newsvendor", effect=1, se=0.6, sites=sites.assign(**{header: 20}))
