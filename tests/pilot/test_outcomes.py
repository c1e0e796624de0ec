"""Other outcomes and users' models, against dense grids and closed forms."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.special import expit

import patro_sim
from patro_sim import InputError
from tests.cases import NORMAL, PAYOFFS, scenario
from tests.pilot.helpers import PLAIN, decide, figures, lines, sample, units

EFFECT, OTHER = np.linspace(-7, 7, 1401)[:, None], np.linspace(-8, 8, 801)
ANSWER = "posterior_mean", "posterior_sd", "expected_gain"
BASELINE = {"dist": "Normal", "mu": -1.0, "sigma": 1.0}
LOG_NORMAL = {"dist": "LogNormal", "mu": 0.0, "sigma": 0.5}


def study(**experiment):
    return PLAIN | {"experiment": experiment}


def on_grid(log_joint):
    """The answer under `PLAIN`, from the log density by effect and one other parameter."""
    weight = np.exp(log_joint - log_joint.max()).sum(axis=1) * stats.norm.pdf(EFFECT[:, 0])
    mean = np.average(EFFECT[:, 0], weights=weight)
    return [mean, np.average((EFFECT[:, 0] - mean) ** 2, weights=weight) ** 0.5, 1000 * mean]


def totals(sizes, events):
    return units(events[:1], events[1:]).assign(n=sizes)


@pytest.mark.parametrize(
    ("outcome", "events", "sign"),
    [("binary", [7, 14], 1), ("binary", [0, 0], 1), ("binary", [9, 0], -1), ("count", [45, 9], -1)],
)
def test_totals_of_events(outcome, events, sign):
    def log_likelihood(total, size, level):
        if outcome == "binary":
            return stats.binom.logpmf(total, size, expit(level))
        return stats.poisson.logpmf(total, size * np.exp(level))

    joint = log_likelihood(events[0], 30, OTHER) + stats.norm.logpdf(OTHER, -1)
    joint = joint + log_likelihood(events[1], 25, OTHER + sign * EFFECT)
    document, options = study(outcome=outcome, baseline=BASELINE), {"lower_is_better": sign < 0}
    result = decide(document, totals([30, 25], events), n="n", successes="y", **options)
    assert figures(result, *ANSWER) == pytest.approx(on_grid(joint), rel=1e-4)
    assert lines(result) == []
    # With nothing to re-tune, a tuned quantile copies the Bayes rule where the case is clear.
    assert events[0] == 0 or result["rollout"].sel(rule="patro")


def test_rows_of_units_and_the_total_that_tips_the_decision():
    document = study(outcome="binary", baseline=BASELINE)
    result = decide(document, units([1] * 7 + [0] * 23, [1] * 14 + [0] * 11))
    tipping = int(result["tipping_treated_total"])
    same, last, first = (
        decide(document, totals([30, 25], [7, k]), n="n", successes="y")
        for k in (14, tipping + 1, tipping)
    )
    assert figures(same, *ANSWER) == figures(result, *ANSWER)
    assert figures(first, "expected_gain")[0] < 0 < figures(last, "expected_gain")[0]


def test_a_million_units_an_arm_give_the_normal_limit():
    frame = totals([1e6, 1e6], [250_000, 251_000])
    result = decide(study(outcome="binary", baseline=BASELINE), frame, n="n", successes="y")
    odds, se = np.log(251 / 749 * 3), np.sqrt(1 / 250e3 + 1 / 750e3 + 1 / 251e3 + 1 / 749e3)
    assert figures(result, *ANSWER[:2]) == pytest.approx([odds, se], rel=1e-3)


def test_an_unknown_sigma_from_units_and_from_summaries():
    sigma, document = np.exp(OTHER / 2), study(sigma=LOG_NORMAL)
    joint = stats.norm.logpdf(1.1, EFFECT, sigma * (1 / 4 + 1 / 5) ** 0.5)
    joint += stats.gamma.logpdf(1.44, 3.5, scale=sigma**2 / 3.5) + stats.norm.logpdf(OTHER)
    rows = decide(document, units(sample(4, 2, 1.2), sample(5, 3.1, 1.2)))
    frame = units([2], [3.1]).assign(n=[4, 5], sd=1.2)
    for result in rows, decide(document, frame, n="n", mean="y", sd="sd"):
        assert figures(result, *ANSWER) == pytest.approx(on_grid(joint), rel=1e-4)


@pytest.mark.parametrize(("size", "tolerance"), [(4, 1e-4), (120, 1e-3)])
def test_student_t_noise_discounts_an_outlier(size, tolerance):
    control, treated = np.random.default_rng(1).standard_t(3, (2, size)) - [[0], [0.8]]
    treated[0] = 40.0

    def log_likelihood(outcomes, level):
        return sum(-2 * np.log1p((y - level) ** 2 / 3) for y in outcomes)

    joint = log_likelihood(control, OTHER) + log_likelihood(treated, OTHER - EFFECT)
    document = study(outcome="student_t", nu=3, sigma=1.0)
    result = decide(document, units(control, treated), lower_is_better=True)
    assert figures(result, *ANSWER) == pytest.approx(on_grid(joint), rel=tolerance)


@pytest.mark.parametrize(("outcome", "value"), [("binary", 2), ("count", 1.5), ("count", -1)])
def test_a_value_that_the_outcome_cannot_take_is_named_by_row(outcome, value):
    units([0, 1, 0], [1, value, 1]).to_csv("test.csv", index=False)
    with pytest.raises(InputError, match=f'Row 6, column .y.: .{value}.*outcome = "{outcome}"'):
        decide(study(outcome=outcome, baseline=BASELINE), "test.csv")


@pytest.mark.parametrize(
    ("experiment", "outcomes", "warning"),
    [
        ({"outcome": "binary", "baseline": -3.0}, [0, 1, 1] * 20, "experiment.baseline all but"),
        ({"outcome": "count", "baseline": 1.0}, [0, 0, 8] * 20, "as much as Poisson"),
        ({"sigma": LOG_NORMAL}, sample(60, 0, 30), "experiment.sigma (near 1) all but"),
    ],
)
def test_data_that_do_not_fit_the_outcomes_model_draw_a_warning(experiment, outcomes, warning):
    (found,) = lines(decide(study(**experiment), units(outcomes, outcomes)))
    assert warning in found and "The decision" in found


def test_an_estimate_serves_any_outcome():
    result = patro_sim.decide(study(outcome="binary", baseline=BASELINE), effect=0.5, se=0.5)
    assert figures(result, *ANSWER) == pytest.approx([0.4, 0.2**0.5, 400])


def two_arms(flat):
    control, treated = sample(6, 3, 1), sample(6, 3.9, 1)
    with pm.Model() as model:
        base = pm.Flat("base") if flat else pm.Normal("base", 0, 100)
        lift = pm.Deterministic("lift", 2 * pm.Normal("half", 0, 0.5))
        pm.Normal("control", base, 1, observed=control)
        pm.Normal("treated", base + lift, 1, observed=treated)
    return model


@pytest.mark.parametrize("flat", [False, True])
def test_your_own_model_gives_the_conjugate_answer(flat):
    document = {"payoff": PAYOFFS["newsvendor"] | {"sigma": 1.0, "rollout_units": 10}}
    result = patro_sim.decide(document, model=two_arms(flat), effect="lift")
    exact = patro_sim.decide(scenario(), effect=0.9, se=3**-0.5)
    names = "posterior_mean", "posterior_sd", "action"
    # Four standard errors of a thousand effective draws, from a posterior of sd 0.5.
    assert figures(result, *names) == pytest.approx(figures(exact, *names), abs=0.065)
    assert ("patro" in result["rule"]) != flat


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"effect": "lifts"}, "the model has no 'lifts'. Did you mean 'lift'"),
        ({"effect": 0.5}, "it is a variable's name"),
        ({"effect": "lift", "unit": "store"}, "unit: it does not combine with `model`"),
        ({"effect": "lift", "overrides": {"prior": NORMAL}}, "prior: leave it out"),
    ],
)
def test_what_does_not_go_with_your_own_model_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        patro_sim.decide({"payoff": PLAIN["payoff"]}, model=two_arms(False), **options)
