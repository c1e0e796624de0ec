"""The classical estimates, against SciPy, statsmodels, CR2 by its definition, and simulation."""

from dataclasses import astuple, replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.formula.api import ols, wls

from patro_sim import InputError
from patro_sim._pilot.data.records import Records
from patro_sim._pilot.estimation import cr2
from patro_sim._pilot.estimation.estimate import difference, percent_lift
from patro_sim._pilot.estimation.regression import regress
from patro_sim._spreadsheets.categories import Categories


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


def by_definition(frame, formula, unit=None, weight=None):
    """The coefficient, CR2's error and Bell and McCaffrey's df, with every matrix written out."""
    model = ols(formula, frame)
    root = np.ones(len(frame)) if weight is None else np.sqrt(np.asarray(weight))
    x, y = model.exog * root[:, None], model.endog * root
    inverse = np.linalg.pinv(x, rcond=1e-10)
    contrast = inverse[model.exog_names.index("w")]
    residual_maker = np.eye(len(y)) - x @ inverse
    codes = frame[unit].to_numpy() if unit else np.arange(len(y))
    vectors = []
    for own in (codes == code for code in np.unique(codes)):
        values, basis = np.linalg.eigh(residual_maker[np.ix_(own, own)])
        basis = basis[:, values > 1e-9] * values[values > 1e-9] ** -0.25
        vectors.append(residual_maker[:, own] @ basis @ basis.T @ contrast[own])
    gram = np.array(vectors) @ np.array(vectors).T
    return contrast @ y, np.linalg.norm(np.array(vectors) @ y), gram.trace() ** 2 / (gram**2).sum()


def size_weights(frame, strata, unit):
    members = frame.drop_duplicates([*strata, unit]) if unit else frame
    members = members.assign(p=members.groupby(strata)["w"].transform("mean"))
    overall = members.query("0 < p < 1")["w"].mean()
    p = frame.merge(members.drop_duplicates(strata)[[*strata, "p"]], "left", strata)["p"]
    p = p.where((p > 0) & (p < 1), overall)
    return np.where(frame["w"], overall / p, (1 - overall) / (1 - p))


def test_welch_is_scipys():
    frame = panel(0)
    test = stats.ttest_ind(*(frame["y"][frame["w"] == w] for w in (1, 0)), equal_var=False)
    found = difference(*records(frame).arms)
    assert found.effect / found.se == pytest.approx(test.statistic)
    assert astuple(found)[:3] == pytest.approx(by_definition(frame, "y ~ w"))


@pytest.mark.parametrize("unit", [None, "store"])
@pytest.mark.parametrize("covariates", [(), ("area", "rain")])
@pytest.mark.parametrize("strata", [[], ["pair"], ["week"], ["week", "pair"], ["region", "week"]])
def test_the_estimate_is_that_of_the_regression_with_every_column(unit, covariates, strata):
    frame = panel(1)
    if not unit:  # then the stores' own levels would pass for effects that differ by pair
        frame["y"] -= frame.groupby("store")["y"].transform("mean") - frame["w"]
    formula = " + ".join(["y ~ w", *covariates, *(f"C({s})" for s in strata)])
    weight = size_weights(frame, strata, unit) if strata else 1 + 0 * frame["y"]
    found = regress(records(frame, unit, strata, covariates))
    assert astuple(found)[:3] == pytest.approx(by_definition(frame, formula, unit, weight), 1e-7)
    errors = {"cov_type": "cluster", "cov_kwds": {"groups": frame[unit]}} if unit else {}
    fit = wls(formula, frame, weights=weight).fit(**errors or {"cov_type": "HC1"})
    assert found.se_cr1 == pytest.approx(fit.bse["w"], rel=1e-9)


@pytest.mark.parametrize("seed", range(12))
def test_cr2_in_awkward_designs_and_in_small_blocks(seed, monkeypatch):
    """Very unequal units, a term for one unit alone, a covariate with gaps, and lone strata."""
    monkeypatch.setattr(cr2, "_BLOCK_NUMBERS", 300)
    rng = np.random.default_rng(seed)
    frame = panel(seed, stores=2 * rng.integers(6, 12), weeks=rng.integers(2, 25))
    frame = frame[rng.random(len(frame)) < rng.uniform(0.15, 1, 24)[frame["store"]]].copy()
    frame["alone"] = 1.0 * (frame["store"] == frame["store"].iloc[0])
    frame["rain"] = frame["rain"].mask(rng.random(len(frame)) < 0.2) ** 3
    strata = [["region"], ["week"], ["region", "week"]][seed % 3]
    formula = "y ~ w + alone + area + rain.fillna(0) + rain.isna()"
    formula += "".join(f" + C({s})" for s in strata)
    expected = by_definition(frame, formula, "store", size_weights(frame, strata, "store"))
    found = regress(records(frame, "store", strata, ["alone", "area", "rain"]))
    assert astuple(found)[:3] == pytest.approx(expected, rel=1e-6)


def test_matched_pairs_give_the_paired_t_test():
    frame = panel(7, stores=10, ragged=False)
    means = frame.groupby(["w", "pair"])["y"].mean()
    test = stats.ttest_rel(means[1], means[0])
    found = regress(records(frame, "store", ["pair"]))
    assert (found.effect / found.se, found.df) == pytest.approx((test.statistic, 4))


def test_strata_whose_effects_differ_get_the_error_of_their_average():
    frame = panel(8, stores=64, ragged=False).query("w == 0 or store % 8 < 5 or region < 3")
    frame = frame.eval("y = y + 6 * w * region")
    cells = frame.groupby(["region", "w", "store"])["y"].mean().groupby(["region", "w"])
    size = cells.size().groupby("region").sum()
    share, means = size / size.sum(), cells.mean().unstack()
    variance = share**2 @ (cells.var() / cells.size()).groupby("region").sum()
    found = regress(records(frame, "store", ["region"]))
    assert (found.effect, found.se) == pytest.approx((share @ (means[1] - means[0]), variance**0.5))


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
        assert astuple(found)[:4] == pytest.approx(astuple(expected)[:4], rel=1e-7)


def test_balanced_clusters_reduce_to_welch_on_their_means():
    frame = panel(4, ragged=False).query("store < 9 or w == 0")
    means = records(frame.groupby("store").mean()).arms
    for in_percent, expected in (
        (False, difference(*means)),
        (True, percent_lift(*means, binary=False)),
    ):
        found = regress(records(frame, "store"), in_percent)
        assert (found.effect, found.se, found.df) == pytest.approx(
            (expected.effect, expected.se, expected.df)
        )


def test_a_lift_is_not_biased_by_a_store_that_the_covariate_fits():
    frame = panel(9, stores=12, ragged=False)
    frame["area"] = 100.0 + 5 * frame["store"] + 900 * (frame["store"] == 10)
    frame["y"] = frame["area"] * (1 + 0.08 * frame["w"]) + frame["rain"] / 100
    found = regress(records(frame, "store", [], ["area"]), in_percent=True)
    assert found.effect == pytest.approx(8, abs=0.01) and "The plain mean is" in found.notes[0]


def test_the_error_of_an_adjusted_lift_is_the_jackknifes():
    frame = panel(5, stores=160).eval("y = y - 27")

    def lift(rows):
        return regress(records(rows, "store", [], ["area"]), in_percent=True)

    without = np.array([lift(frame[frame["store"] != k]).effect for k in range(160)])
    assert lift(frame).se == pytest.approx(without.std() * 159**0.5, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("strata", [[], ["pair", "week"]])
def test_intervals_that_allow_for_few_units_cover_and_the_usual_ones_do_not(strata):
    runs, rng, design = 2000, np.random.default_rng(0), panel(0, 10, ragged=False)
    noise = rng.normal(size=(runs, 10))[:, design["store"]] + rng.normal(size=(runs, len(design)))
    pilot = records(design, "store", strata)
    miss, unbiased, df, se = np.array(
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
        ({"covariates": ["again"]}, "'again' is a copy of the outcome"),
        ({"covariates": ["rounded"]}, "'rounded' is a copy of the outcome"),
        ({"covariates": ["logged"]}, "'logged' is a copy of the outcome"),
        ({"covariates": ["rain", "remainder"]}, "nothing varies"),
        ({"covariates": ["if_treated"]}, "'if_treated' is missing in one arm"),
        ({"unit": "store", "strata": ["but_one"]}, "fit passes exactly through one"),
    ],
)
def test_a_term_that_leaves_nothing_to_compare_is_named(terms, message):
    frame = panel(6, stores=80)
    frame = frame.eval("dose = 5 - 3 * w\nnearly = w + rain / 100\nrest = w - rain\nagain = y")
    frame = frame.eval("logged = log(y)\nremainder = y - rain")
    frame["rounded"] = (0.92 * frame["y"]).round(1)
    frame["if_treated"] = frame["rain"].where(frame["w"] == 1)
    frame["but_one"] = frame["w"] * (frame["store"] != 1)
    with pytest.raises(InputError, match=message):
        regress(records(frame, **terms))
