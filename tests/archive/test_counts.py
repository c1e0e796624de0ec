"""Archives of counts, against sums over every possible table and SciPy's own integrals."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import patro_sim
from patro_sim import InputError
from patro_sim._archive import hypergeometric
from patro_sim._archive.candidates import CANDIDATES
from patro_sim._archive.counts import count_curves
from tests.archive.independent import EFFECTS
from tests.cases import FAULTS

COLUMNS = {
    "control_n": "cn",
    "control_successes": "cs",
    "treated_n": "tn",
    "treated_successes": "ts",
}
# Treated successes and failures, then the control's: sparse, lopsided, one-sided and large.
TABLES = np.array(
    [
        [5, 2293, 39, 20644],
        [0, 2000, 30, 18000],
        [1, 9, 0, 10],
        [20, 0, 3, 17],
        [1, 1, 1, 1],
        [130, 70, 40, 160],
        [1500, 28500, 1000, 29000],
    ],
    dtype=float,
)


def conditional(table):
    """The log likelihood of one table, by the sum over all with its margins."""
    a, b, c, d = table
    support = np.arange(max(0, a - d), min(a + b, a + c) + 1)
    central = stats.hypergeom.logpmf(support, a + b + c + d, a + c, a + b)
    seen = central[support == a][0]

    def log_likelihood(effect):
        return seen - special.logsumexp(central + np.multiply.outer(effect, support - a), axis=-1)

    return log_likelihood


def simulated(effects, rate, control_n, treated_n, seed=0):
    rng = np.random.default_rng(seed)
    treated = rng.binomial(treated_n, special.expit(special.logit(rate) + effects))
    control = rng.binomial(control_n, rate, len(effects))
    return pd.DataFrame({"cn": control_n, "cs": control, "tn": treated_n, "ts": treated})


def curves_of(frame):
    tables = np.column_stack([frame.ts, frame.tn - frame.ts, frame.cs, frame.cn - frame.cs])
    return [conditional(table) for table in tables if table[0] + table[2] > 0]


def prior(result, family):
    return json.loads(result["prior"].sel(family=family).item())


def test_the_likelihood_is_fishers_noncentral_hypergeometric():
    curves = count_curves(TABLES)
    for row, (a, b, c, d) in enumerate(TABLES):
        at = curves.centre[row] + curves.width[row] * np.linspace(-5, 5, 23)
        twin = stats.nchypergeom_fisher(a + b + c + d, a + b, a + c, np.exp(at))
        found = curves.log_height[row] + curves.log_relative(np.array(row), at)
        np.testing.assert_allclose(found, twin.logpmf(a), rtol=2e-6, atol=2e-6)


@pytest.mark.parametrize("trials", [10**7, 10**12])
def test_rare_events_in_huge_arms_are_binomial_and_common_ones_normal(trials):
    at = np.array([[-1.0, 0.3, 2.0]])
    rare = hypergeometric.log_likelihood(np.array([[7.0, trials, 12, 2 * trials]]), at)[0]
    binomial = stats.binom.logpmf(7, 19, special.expit(at - np.log(2)))
    np.testing.assert_allclose(rare, binomial, atol=100 / trials + 1e-9)
    table = trials * np.array([[0.2, 0.8, 0.2, 0.8]])
    z = np.array([[-2.0, 0.0, 1.0]])
    se = np.sqrt((1 / table).sum())
    common = hypergeometric.log_likelihood(table, z * se)[0]
    np.testing.assert_allclose(common, stats.norm.logpdf(z) + np.log(se), atol=1e-5)


@pytest.mark.parametrize("scale", [1e-6, 0.01, 0.4, 8])
@pytest.mark.parametrize(
    ("name", "shape"), [("Normal", ()), ("Laplace", ()), ("StudentT", (-0.69,)), ("StudentT", (4,))]
)
def test_each_marginal_and_its_slopes(name, shape, scale):
    curves = count_curves(TABLES)

    def terms(point):
        return CANDIDATES[name].log_marginal(curves, point[0], np.exp(point[1]), *point[2:])

    point = np.array([0.1, np.log(scale), *shape])
    logs, *slopes = terms(point)
    twin = {"Normal": stats.norm, "Laplace": stats.laplace, "StudentT": stats.t}[name]
    for row, table in enumerate(TABLES):
        # Nodes crowd round the prior's centre, and are finer still over the row's own peak.
        far = 0.1 + scale * np.sinh(np.linspace(-50, 50, 2001))
        near = curves.centre[row] + curves.width[row] * np.linspace(-15, 15, 121)
        edges = np.union1d(far, near)
        x, w = np.polynomial.legendre.leggauss(4)
        at = edges[:-1, None] + np.diff(edges)[:, None] * (1 + x) / 2
        density = twin.logpdf(at, *np.exp(shape), 0.1, scale)
        counts = density > density.max() - 400
        if table[0] > 1000:  # the full sum is slow, and far from its peak it is nothing
            counts &= np.abs(at) < 1
        values = conditional(table)(at[counts]) + density[counts]
        expected = special.logsumexp(values, b=(np.diff(edges)[:, None] * w / 2)[counts])
        assert logs[row] == pytest.approx(expected, abs=1e-5), table
    steps = 1e-3 * np.diag([0.03, 1, 1][: len(point)])
    differences = [(terms(point + h)[0] - terms(point - h)[0]) / (2 * h.sum()) for h in steps]
    np.testing.assert_allclose(slopes, differences, rtol=1e-3, atol=1e-3)


def test_a_small_treated_arm_does_not_bias_the_prior():
    result = patro_sim.fit_prior(FAULTS / "ten_percent_arm.csv", **COLUMNS)
    found = prior(result, "Normal")
    assert (found["mu"], found["sigma"]) == pytest.approx((0.0777, 0.4760), abs=5e-5)

    free = json.loads(result["nonparametric_prior"].item())
    curves = curves_of(pd.read_csv(FAULTS / "ten_percent_arm.csv"))
    places = np.array([part["c"] for part in free["components"]])
    fitted = np.exp([curve(places) for curve in curves]) @ free["w"]
    assert result["nonparametric_log_likelihood"] == pytest.approx(np.log(fitted).sum(), abs=1e-4)
    grid = np.r_[-40, np.linspace(-5, 5, 1001), 40]
    most = ((1 / fitted) @ np.exp([curve(grid) for curve in curves])).max() / len(curves)
    assert len(curves) * np.log(most) - 1e-4 <= result["nonparametric_bound"] < 0.01


def test_the_cochrane_review(shared_data):
    frame = pd.read_csv(shared_data / "nrt_cochrane.csv")
    names = dict(zip(COLUMNS, ["n.ctrl", "x.ctrl", "n.nrt", "x.nrt"], strict=True))
    found = prior(patro_sim.fit_prior(frame, **names), "Normal")
    # The root of the score, by `conditional` on a grid. The reference stops 2e-6 short of it.
    assert (found["mu"], found["sigma"]) == pytest.approx((0.5803133, 0.2557575), abs=2e-7)


def test_rows_without_events_say_nothing_and_an_empty_arm_still_counts():
    frame = simulated(np.zeros(300), 0.001, 1500, 150)
    silent = (frame.cs + frame.ts == 0).sum()
    result = patro_sim.fit_prior(frame, **COLUMNS)
    assert silent > 20 and (result["rows"], result["rows_left_out"]) == (300 - silent, silent)
    assert "no successes, or no failures, in either arm" in result["warnings"].item()
    # Adding a half to each cell gives a mean above 1.
    assert abs(prior(result, "Normal")["mu"]) < 3 / np.sqrt(frame.ts.sum())
    again = patro_sim.fit_prior(frame.query("cs + ts > 0")[::-1], **COLUMNS)
    assert again["prior"].equals(result["prior"]) and again["bic"].equals(result["bic"])


def test_large_counts_give_what_their_log_odds_ratios_do():
    frame = simulated(np.random.default_rng(1).laplace(0, 1e-3, 60), 0.1, 10**8, 10**8)
    cells = np.array([frame.ts, frame.tn - frame.ts, frame.cs, frame.cn - frame.cs])
    frame["d"], frame["se"] = [1, -1, -1, 1] @ np.log(cells), np.sqrt((1 / cells).sum(axis=0))
    exact = patro_sim.fit_prior(frame, **COLUMNS)
    normal = patro_sim.fit_prior(frame, effect="d", se="se")
    for key in "mu", "b":
        assert prior(exact, "Laplace")[key] == pytest.approx(
            prior(normal, "Laplace")[key], rel=1e-3
        )
    np.testing.assert_allclose(
        exact["below_nonparametric"], normal["below_nonparametric"], atol=0.01
    )


def test_an_archive_that_is_all_on_one_side_is_refused():
    frame = pd.DataFrame({"cn": 50, "cs": range(1, 9), "tn": 50, "ts": 0})
    with pytest.raises(InputError, match="In every row the treated arm has no successes"):
        patro_sim.fit_prior(frame, **COLUMNS)
    frame.loc[0, ["cs", "ts"]] = 0, 3
    assert "no upper limit" in patro_sim.fit_prior(frame, **COLUMNS)["warnings"].item()


@pytest.mark.slow
@pytest.mark.parametrize("rate", [0.002, 0.01])
@pytest.mark.parametrize("kind", ["none", "rare", "fat", "two modes"])
def test_no_family_is_beaten_by_differential_evolution(kind, rate):
    effects = np.clip(EFFECTS[kind](np.random.default_rng(2), 50), -4, 4)
    frame = simulated(effects, rate, 2000, 400)
    result = patro_sim.fit_prior(frame, **COLUMNS)
    edges = 0.5 * np.sinh(np.linspace(-6, 6, 1500))
    likelihood = np.exp([curve((edges[1:] + edges[:-1]) / 2) for curve in curves_of(frame)])
    at_zero = np.exp([curve(0.0) for curve in curves_of(frame)])
    edges[[0, -1]] = -np.inf, np.inf

    def loss(point, family):
        z = (edges - point[0]) / np.exp(point[1])
        if family == "StudentT":
            below = special.stdtr(np.exp(point[2]), z)
        else:
            below = stats.laplace.cdf(z) if family == "Laplace" else special.ndtr(z)
        null = special.expit(point[2]) if family == "Mixture" else 0
        return -np.log(null * at_zero + (1 - null) * likelihood @ np.diff(below) + 1e-300).sum()

    for family in result["family"].values:
        shape = {"StudentT": [np.log([0.5, 100])], "Mixture": [(-8, 8)]}.get(family, [])
        bounds = [(-5, 5), (-5, 2), *shape]
        best = optimize.differential_evolution(loss, bounds, (family,), popsize=10, tol=1e-4, rng=0)
        assert result["log_likelihood"].sel(family=family) > -best.fun - 0.005
