"""Units, covariates, summaries, lift and direction: published figures, and what is refused."""

import numpy as np
import pytest
from scipy import stats

import patro_sim
from patro_sim import InputError
from tests.cases import FAULTS, NORMAL, STUDENT, UNEVEN, scenario
from tests.pilot.helpers import IN_PERCENT, PLAIN, decide, figures, under_t, units
from tests.pilot.test_estimates import panel

ANSWER = "effect", "se", "posterior_mean", "posterior_sd", "expected_gain"


def test_the_bogota_vendors(shared_data):
    result = patro_sim.decide(
        PLAIN,
        shared_data / "bogota_vendors.csv",
        treatment="b_treat",
        outcome="dayscorab",
        unit="b_block",
        stratum="b_pair",
        covariate=["b_dayscorab", "miss_b_dayscorab", "round2", "round3"],
    )
    assert figures(result, "effect", "se_cr1") == pytest.approx([-0.180738, 0.078174], abs=5e-7)
    assert figures(result, "se", "df") == pytest.approx([0.1080475, 27.61098], rel=1e-6)
    assert result["n_control"] + result["n_treated"] == 63


def test_cookie_cats(cli, shared_data):
    found = cli.json(
        *("decide", FAULTS / "lift_prior.toml", shared_data / "cookie_cats_counts.csv"),
        *["--treatment=version", "--control=gate_30", "--n=n", "--successes=retained_7"],
        "--set=experiment.scale=percent_lift",
    )
    assert (found["effect"], found["se"]) == pytest.approx((-4.31190, 1.33296), abs=5e-6)


def test_growthbooks_lifts():
    means = units([0.41], [0.7]).assign(n=[3407, 3461], sd=np.sqrt([15.21, 38.44]))
    found = decide(IN_PERCENT, means, n="n", mean="y", sd="sd")
    assert figures(found, "effect", "se") == pytest.approx([70.732, 37.879], abs=5e-4)
    counts = decide(IN_PERCENT, units([14], [16]).assign(n=[28, 30]), n="n", successes="y")
    rows = decide(IN_PERCENT, units([0, 1] * 14, [0, 1] * 14 + [1, 1]))
    for found in counts, rows:
        assert figures(found, "effect", "se") == pytest.approx([6.667, 27.17], abs=5e-3)


@pytest.mark.parametrize(
    "document", [PLAIN, IN_PERCENT, scenario(), scenario(heterogeneity=UNEVEN)], ids=range(4)
)
def test_several_rows_of_summaries_give_what_their_units_give(document):
    frame = panel(0)
    rows = frame.groupby(["w", "region"])["y"].agg(["size", "mean", "std"]).reset_index()
    found = decide(document, rows, n="size", mean="mean", sd="std")
    names = *ANSWER, "n_control", "n_treated", "mean_control"
    assert figures(found, *names) == pytest.approx(figures(decide(document, frame), *names))


@pytest.mark.parametrize(
    ("document", "options"),
    [(scenario(STUDENT), {}), (IN_PERCENT, {}), (PLAIN, {"unit": "store", "covariate": "area"})],
)
def test_lower_is_better_is_the_negated_outcome(document, options):
    frame = panel(1)
    found = decide(document, frame, lower_is_better=True, **options)
    expected = decide(document, frame.eval("y = -y"), **options)
    assert figures(found, *ANSWER) == pytest.approx(figures(expected, *ANSWER))
    assert found["effect"] < 0 < found["mean_control"]


def test_repeated_rows_count_as_their_unit(cli):
    files = FAULTS / "plain.toml", FAULTS / "repeated_users.csv"
    found = cli.json("decide", *files, "--treatment=arm", "--outcome=y", "--unit=user_id")
    assert found["se_cr1"] == pytest.approx(0.99906, abs=5e-6)
    assert (found["n_control"] + found["n_treated"], found["warnings"]) == (400, [])


def test_the_payoff_keeps_the_scenarios_sigma_when_the_error_is_the_datas():
    result = decide(scenario(n=None, sigma=3.0), panel(2), unit="store")
    grid, weight = under_t(*figures(result, "effect", "se", "df"))
    (order,) = figures(result, "action")
    assert weight @ stats.norm.cdf(order, 10 + grid, 3) == pytest.approx(1 / 6)
    assert result["rollout_units"] == 24


def test_a_row_without_a_covariate_stays_and_one_without_a_stratum_is_counted():
    frame = panel(4, stores=60, ragged=False)
    gaps = frame.assign(rain=frame["rain"].mask(frame.index % 50 == 0))
    filled = gaps.assign(rain=gaps["rain"].fillna(7), gap=gaps["rain"].isna())
    result = decide(PLAIN, gaps, covariate="rain", unit="store")
    expected = decide(PLAIN, filled, covariate=["rain", "gap"], unit="store")
    assert figures(result, *ANSWER) == pytest.approx(figures(expected, *ANSWER))
    assert result["rows_left_out"] == 0 and "missing in 8 rows" in result["notes"].item()
    result = decide(
        PLAIN, frame.assign(week=frame["week"].mask(filled["gap"])), stratum="week", unit="store"
    )
    assert result["rows_left_out"] == 8 and "8 rows in which 'week'" in result["notes"].item()


def test_a_text_covariate_is_a_set_of_categories():
    frame = panel(5, ragged=False).assign(name=lambda f: "region " + f["region"].astype(str))
    found, expected = decide(PLAIN, frame, covariate="name"), decide(PLAIN, frame, stratum="region")
    assert figures(found, *ANSWER) == pytest.approx(figures(expected, *ANSWER))


SUMMARIES = {"n": "count", "mean": "y", "sd": "spread"}
BINARY = PLAIN | {"experiment": {"outcome": "binary", "baseline": NORMAL}}
HEAVY = PLAIN | {"experiment": {"outcome": "student_t", "nu": 3, "sigma": 1.0}}


@pytest.mark.parametrize(
    ("document", "options", "message"),
    [
        (PLAIN, {"unit": "week"}, r"Row \d+, column 'week': .* is in both arms"),
        (PLAIN, {"covariate": "dose"}, "'dose' copies the treatment"),
        (PLAIN, {"covariate": "y"}, "two roles: --outcome and --covariate"),
        (IN_PERCENT, {"outcome": "rain"}, "control mean.*within 4 standard errors"),
        (PLAIN, {"n": "count", "successes": "week"}, r"Row \d+.*more successes than trials"),
        (PLAIN, {"n": "count", "mean": "y"}, "not --n with --mean"),
        (PLAIN, SUMMARIES | {"outcome": "rain"}, "--outcome does not combine with --n"),
        (PLAIN, SUMMARIES | {"covariate": "rain"}, "--covariate does not combine"),
        (PLAIN, SUMMARIES | {"transform": "log"}, "--transform does not combine"),
        (IN_PERCENT, {"transform": "log"}, "--transform does not combine"),
        (PLAIN, {"transform": "neg-log", "lower_is_better": True}, "would cancel"),
        (scenario(heterogeneity=UNEVEN), {"unit": "store"}, r"--unit.*\[heterogeneity\]"),
        (BINARY, {"stratum": "region"}, '--stratum does not combine with outcome = "binary"'),
        (HEAVY, SUMMARIES, "Summaries .* do not combine"),
        (PLAIN, {"sites_out": "sites.csv"}, "--sites-out needs --sites"),
        (PLAIN, {"site": "store"}, "--site needs --sites"),
        (PLAIN, {"sum": True}, "--sum needs --unit"),
        (PLAIN, SUMMARIES | {"unit": "store", "sum": True}, "--sum does not combine"),
        (PLAIN, {"unit": "store", "sum": True, "stratum": "week"}, "'week'.*of the same 'store'"),
        (PLAIN, {"df": 3}, "--df goes with --effect"),
        (PLAIN, {"effect": 1.0}, "not both"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(document, options, message):
    frame = panel(6).eval("dose = 3 * w").assign(count=3, spread=1.0)
    with pytest.raises(InputError, match=message):
        decide(document, frame, **options)


def test_an_option_on_columns_is_refused_with_an_estimate():
    with pytest.raises(InputError, match="--unit needs DATA"):
        patro_sim.decide(PLAIN, effect=1, se=1, unit="store")
