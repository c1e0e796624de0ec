"""What a row is: from before the test, a running total, many people, or outside a condition."""

import datetime
import uuid

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import patro_sim
from patro_sim import InputError
from tests.cases import FAULTS, NORMAL
from tests.pilot.helpers import IN_PERCENT, PLAIN, decide, figures, lines
from tests.pilot.test_advice import typed, weekly

ANSWER = "effect", "se", "df", "posterior_mean", "n_control", "missing_treated"
MONDAYS = pd.date_range("2025-11-24", periods=12, freq="7D")


def same(first, second):
    return figures(first, *ANSWER) == pytest.approx(figures(second, *ANSWER), 1e-7, nan_ok=True)


@pytest.mark.parametrize(
    ("spell", "start"),
    [
        (lambda k: k + 1, 7),
        (lambda k: MONDAYS[k], datetime.date(2026, 1, 5)),
        (lambda k: MONDAYS[k].strftime("%d/%m/%Y"), "05/01/2026"),
        (lambda k: MONDAYS[k].strftime("%m/%d/%Y"), "2026-01-01"),
        (lambda k: int(MONDAYS[k].strftime("%Y%m%d")), "2026-01-05"),
        (lambda k: MONDAYS[k].tz_localize("Europe/Berlin"), "2026-01-05"),
        (lambda k: MONDAYS[k].strftime("%G-W%V"), "2026-W02"),
        (lambda k: f"week {k + 1}", "Week 7"),
        (lambda k: "before" if k < 6 else "after", "after"),
        (lambda k: k >= 6, True),
    ],
)
def test_earlier_rows_become_a_covariate_however_time_is_written(spell, start):
    frame = weekly(1, lift=2, start=6).sample(frac=0.9, random_state=0)
    frame = frame[(frame["store"] > 1) | (frame["week"] >= 6)]  # two stores are new
    usual = frame[frame["week"] < 6].groupby("store")["y"].mean()
    during = frame[frame["week"] >= 6].assign(usual=lambda rows: rows["store"].map(usual))
    right = decide(PLAIN, during, unit="store", covariate="usual")
    frame["week"] = frame["week"].map(spell)
    assert same(decide(PLAIN, frame, unit="store", period="week", start=start), right)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"period": "week", "unit": "store"}, "--period and --start go together"),
        ({"period": "week", "start": 3}, "--period needs --unit"),
        ({"period": "week", "start": 0, "unit": "store"}, "no row dates before 0.* 0 to 11"),
        ({"period": "week", "start": "May", "unit": "store"}, "'May' is not a number"),
        ({"latest": "week"}, "--latest needs summaries"),
        ({"frequency": "share"}, "Row 1, column 'share': 0.5 is not a number of units"),
        ({"where": "name>3"}, "--where needs numbers or dates"),
        ({"where": "week"}, "write it as COL=VALUE"),
        ({"stratum": "tags"}, "'tags' has the type list"),
    ],
)
def test_refusals(options, cause):
    table = pa.Table.from_pandas(weekly(0).assign(share=0.5, name="a"))
    pq.write_table(table.append_column("tags", pa.array([["a"]] * len(table))), "pilot.parquet")
    with pytest.raises(InputError, match=cause):
        decide(PLAIN, "pilot.parquet", **options)


@pytest.mark.parametrize(
    ("scenario", "options"),
    [
        (PLAIN, {}),
        (IN_PERCENT, {"stratum": "s"}),
        (PLAIN, {"covariate": "x", "stratum": "s"}),
        (PLAIN, {"unit": ["w2", "s"], "covariate": "x"}),
        (PLAIN, {"unit": ["w2", "s"], "sum": True}),
        (PLAIN | {"experiment": {"outcome": "count", "baseline": NORMAL}}, {}),
        (PLAIN | {"experiment": {"outcome": "student_t", "nu": 4, "sigma": 1.5}}, {}),
    ],
)
def test_a_frequency_gives_the_answer_of_the_rows_repeated(scenario, options):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"w": rng.integers(2, size=90), "s": rng.integers(5, size=90)})
    rows = rows.assign(x=rng.integers(3, size=90), w2=rows["w"], y=1.0 * rng.poisson(2, 90))
    rows.loc[:8, "y"] = np.nan
    table = rows.value_counts(dropna=False).reset_index()
    assert same(
        decide(scenario, table, frequency="count", **options), decide(scenario, rows, **options)
    )


def test_the_latest_row_of_each_arm_and_stratum_in_any_order():
    rng = np.random.default_rng(0)
    index = pd.MultiIndex.from_product(
        [[0, 1], ["north", "south"], range(1, 12)], names=["w", "s", "day"]
    )
    daily = pd.DataFrame({"n": rng.poisson(500, 44), "k": rng.poisson(50, 44)}, index)
    options = {"n": "n", "successes": "k", "stratum": "s"}
    right = decide(IN_PERCENT, daily.reset_index(), **options)
    running = daily.groupby(["w", "s"]).cumsum().reset_index().sample(frac=1, random_state=0)
    assert lines(right) == []
    assert same(decide(IN_PERCENT, running, latest="day", **options), right)
    short = running[(running["w"] == 0) | (running["day"] < 11)]
    assert "do not all end together" in lines(decide(IN_PERCENT, short, latest="day", **options))[0]


@pytest.mark.parametrize(
    ("where", "query"),
    [
        (["week>3", "week <= 9"], "3 < week <= 9"),
        ({"week": ">=4"}, "week >= 4"),
        ({"week": [2, 5]}, "week in (2, 5)"),
        (["week=2", "week=5", "store!=3"], "week in (2, 5) and store != 3"),
        ("date<=2025-12-15", "week <= 3"),
        ("date=15 Dec 2025", "week == 3"),
        ({"age>65": ">65"}, "store < 20"),
        ("age>65=>65", "store < 20"),
    ],
)
def test_conditions(where, query):
    frame = weekly(0).assign(date=lambda rows: MONDAYS[rows["week"]] + pd.Timedelta(hours=9))
    frame["age>65"] = np.where(frame["store"] < 20, ">65", "younger")
    assert same(decide(PLAIN, frame, where=where), decide(PLAIN, frame.query(query)))


def test_a_comparison_passes_over_a_row_of_totals():
    frame = weekly(0).astype({"week": object})
    total = pd.DataFrame({"week": ["Total"], "y": frame["y"].sum()})
    pd.concat([frame, total]).to_csv("pilot.csv", index=False)
    assert same(decide(PLAIN, "pilot.csv", where="week>3"), decide(PLAIN, frame.query("week > 3")))


def test_every_answer_says_how_the_file_was_read():
    frame = weekly(0).assign(manager="a", area=1)
    found = decide(PLAIN, frame, unit="store", period="week", start=4, where="week<10")
    assert lines(found, "notes")[0] == (
        "A unit is one value of 'store': of the table's 360 rows, 180 give the outcomes of 30 "
        "units, and 120 are from before the test; not used: 'manager', 'area'."
    )


def test_merged_cells(cli):
    flags = "--treatment arm --outcome sales --unit store --covariate usual"
    found = cli.json("decide", *typed(f"chain.toml pilot_merged.xlsx {flags}"))
    assert [found["effect"], found["se"]] == pytest.approx([3.1007, 1.0063], abs=5e-5)
    merged, flat = (
        cli.json("decide", *typed(f"newsvendor.toml --effect 4 --se 3 --sites {name}"))["sites"]
        for name in ("sites_merged.xlsx", "sites_flat.csv")
    )
    assert merged == flat and sum(site["rollout"] for site in merged) == 4


@pytest.mark.parametrize(
    ("kind", "saved"),
    [(kind, saved) for kind in ("uuid", "interval", "bytes", "period") for saved in (False, True)]
    + [("qcut", False), ("object", False)],
)
def test_labels_of_any_type_stay_apart(kind, saved):
    path = FAULTS / "uuid_strata.parquet"
    frame = pd.DataFrame(pq.read_table(path).to_pydict())
    code = pd.factorize(frame["band"])[0]
    frame["band"] = {
        "uuid": pd.array(pq.read_table(path)["band"], pd.ArrowDtype(pa.uuid())),
        "qcut": pd.cut(code, code.max() + 1),
        "interval": pd.interval_range(0, 80)[code],
        "bytes": [bytes([255, k]) for k in code],
        "period": pd.period_range("2025-01", periods=80, freq="M")[code],
        "object": [uuid.UUID(int=int(k)) for k in code],
    }[kind]
    if saved and kind != "uuid":
        frame.to_parquet(path := "pilot.parquet")
    found = patro_sim.decide(
        PLAIN, path if saved else frame, treatment="arm", outcome="y", stratum="band"
    )
    assert [found["effect"], found["se"]] == pytest.approx([3.0406, 0.5454], abs=5e-5)


def test_row_groups_are_read_whole():
    path = FAULTS / "row_groups.parquet"
    found, right = (
        patro_sim.decide(PLAIN, each, treatment="arm", outcome="y")
        for each in (path, pd.read_parquet(path))
    )
    assert same(found, right) and found["notes"] == right["notes"]


def test_an_error_cell_is_named(cli):
    flags = "--treatment group --outcome sales --unit store --stratum region --covariate usual"
    refusal = cli.refusal("decide", *typed(f"chain.toml covariate_error_cell.csv {flags}"))
    assert "Row 2, column 'usual': '#DIV/0!'" in refusal
    frame = weekly(0).astype({"store": str})
    frame.loc[30, "store"] = "#REF!"
    with pytest.raises(
        InputError, match="Row 31, column 'store': '#REF!' is a spreadsheet's error"
    ):
        decide(PLAIN, frame, unit="store")
