"""The classical estimates, against SciPy, statsmodels with a column a category, and simulation."""

from dataclasses import astuple, replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.formula.api import ols

from patro_sim import InputError
from patro_sim._pilot.data.records import Categories, Records
from patro_sim._pilot.estimation.estimate import percent_lift, welch
from patro_sim._pilot.estimation.regression import regress


def records(frame, unit=None, strata=(), covariates=()):
    def categories(name):
        return Categories(name, pd.factorize(frame[name])[0])

    return Records(
        np.arange(len(frame)),
        frame["w"].to_numpy(bool),
        frame["y"].to_numpy(float),
        unit=unit and categories(unit),
        strata=[categories(name) for name in strata],
        covariates={name: frame[name].to_numpy(float) for name in covariates},
    )


def panel(seed, stores=24, weeks=6, ragged=True):
    rng = np.random.default_rng(seed)
    store, week = np.divmod(np.arange(stores * weeks), weeks)
    frame = pd.DataFrame({"store": store, "week": week, "pair": store // 2, "w": store % 2})
    frame["region"], frame["area"] = store // 8, rng.normal(size=stores)[store]
    frame["rain"] = rng.normal(size=len(frame))
    noise = rng.normal(size=stores)[store] + rng.normal(size=len(frame)) * (1 + frame["w"])
    frame["y"] = 30 + 2 * frame["w"] + frame["area"] + 0.5 * frame["rain"] + 0.2 * week + noise
    return frame.sample(frac=0.85, random_state=seed) if ragged else frame


def test_welch_is_scipys():
    frame = panel(0)
    test = stats.ttest_ind(*(frame["y"][frame["w"] == w] for w in (1, 0)), equal_var=False)
    found = welch(*records(frame).arms)
    assert (found.effect / found.se, found.df) == pytest.approx((test.statistic, test.df))


@pytest.mark.parametrize("unit", [None, "store"])
@pytest.mark.parametrize("covariates", [(), ("area", "rain")])
@pytest.mark.parametrize("strata", [(), ("pair",), ("week", "pair")])
def test_absorbing_strata_gives_the_regression_with_a_column_for_each(unit, covariates, strata):
    frame = panel(1)
    model = ols(" + ".join(["y ~ w", *covariates, *(f"C({s})" for s in strata)]), frame)
    fit = model.fit(cov_type="cluster", cov_kwds={"groups": frame[unit]}) if unit else None
    fit = fit or model.fit(cov_type="HC1")
    found = regress(records(frame, unit, strata, covariates))
    assert (found.effect, found.se) == pytest.approx((fit.params["w"], fit.bse["w"]), rel=1e-9)


def test_terms_that_add_nothing_change_nothing():
    frame = panel(2).assign(
        twice=lambda f: 1e9 + 2e6 * f["rain"], one=0.1, by_pair=lambda f: f.pair
    )
    lean = regress(records(frame, "store", ["pair"], ["rain"]))
    full = regress(records(frame, "store", ["region", "pair"], ["rain", "twice", "one", "by_pair"]))
    assert (full.effect, full.se) == pytest.approx((lean.effect, lean.se), rel=1e-9)
    assert ["'one'" in full.notes[0], "'by_pair'" in full.notes[1]] == [True, True]


@pytest.mark.parametrize("in_percent", [False, True])
@pytest.mark.parametrize(("by", "unit"), [(["region", "w"], None), (["store"], "store")])
def test_summaries_give_what_their_outcomes_give(by, unit, in_percent):
    frame = panel(3)
    groups = frame.groupby(by, as_index=False)
    rows = frame.drop_duplicates(by).sort_values(by).assign(y=groups["y"].mean()["y"].to_numpy())
    size = groups.size()["size"].to_numpy(float)
    scatter = groups["y"].var()["y"].to_numpy() * (size - 1)
    summaries = replace(records(rows, unit, ["region"]), size=size, scatter=scatter)
    whole = records(frame, unit, ["region"])
    for found, expected in [
        *zip(summaries.arms, whole.arms, strict=True),
        (regress(summaries, in_percent), regress(whole, in_percent)),
    ]:
        assert astuple(found)[:4] == pytest.approx(astuple(expected)[:4])


def test_balanced_clusters_reduce_to_welch_on_their_means():
    frame = panel(4, ragged=False).query("store < 9 or w == 0")
    means = records(frame.groupby("store").mean()).arms
    for in_percent, expected in (False, welch(*means)), (True, percent_lift(*means, binary=False)):
        found = regress(records(frame, "store"), in_percent)
        assert (found.effect, found.unbiased_se, found.df) == pytest.approx(
            (expected.effect, expected.se, expected.df)
        )


def test_the_error_of_an_adjusted_lift_is_the_jackknifes():
    frame = panel(5, stores=160).eval("y = y - 27")

    def lift(rows):
        return regress(records(rows, "store", [], ["area"]), in_percent=True)

    without = np.array([lift(frame[frame["store"] != k]).effect for k in range(160)])
    assert lift(frame).se == pytest.approx(without.std() * 159**0.5, rel=0.03)


@pytest.mark.parametrize("strata", [[], ["pair", "week"]])
def test_intervals_that_allow_for_few_units_cover_and_the_usual_ones_do_not(strata):
    runs, rng, design = 2000, np.random.default_rng(0), panel(0, 10, ragged=False)
    noise = rng.normal(size=(runs, 10))[:, design["store"]] + rng.normal(size=(runs, len(design)))
    pilot = records(design, "store", strata)
    miss, se, unbiased, df = np.array(
        [astuple(regress(replace(pilot, outcome=outcome)))[:4] for outcome in noise]
    ).T
    allowed = 3 * np.sqrt(0.95 * 0.05 / runs)
    assert np.mean(abs(miss) < stats.t.ppf(0.975, df) * unbiased) == pytest.approx(
        0.95, abs=allowed
    )
    assert np.mean(abs(miss) < 1.96 * se) < 0.95 - allowed


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"covariates": ["area", "dose"]}, "'dose' copies the treatment, so"),
        ({"covariates": ["nearly"]}, "'nearly' copies the treatment almost exactly"),
        ({"strata": ["week", "store"]}, "'store' copies the treatment: none"),
        ({"covariates": ["rain", "rest"]}, "Together, the columns 'rain', 'rest'"),
        ({"covariates": ["again"]}, "a copy of the outcome"),
    ],
)
def test_a_term_that_leaves_nothing_to_compare_is_named(terms, message):
    frame = panel(6).eval("dose = 5 - 3 * w\nnearly = w + rain / 100\nrest = w - rain\nagain = y")
    with pytest.raises(InputError, match=message):
        regress(records(frame, **terms))
