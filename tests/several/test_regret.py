"""`solve`, `run`, `design` and `simulate` under [variants] and [segments]."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, logit

import patro_sim
from patro_sim import Caution, InputError
from patro_sim._engines.several import engine
from patro_sim._scenario.loading import load
from patro_sim._study.study import Study
from tests.cases import NORMAL, PAYOFFS, REFERENCE, SPIKE, UNEVEN, by_rule, scenario, slow
from tests.learning.linear import Bills
from tests.several.weighing import VARIANCE

FOLDER = REFERENCE / "several"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
ONE_UNIT = {"kind": "plain", "rollout_units": 1}
FEW = {"simulation.datasets": 4000}
LOGNORMAL = {"dist": "LogNormal", "mu": 0.0, "sigma": 0.5}


def assert_near(results, name, rule, expected):
    error = by_rule(results, f"{name}_mcse")[rule]
    assert abs(by_rule(results, name)[rule] - expected) < 4 * error < 0.2 * expected


@pytest.mark.parametrize(
    "case", [case if case.endswith("normal") else slow(case) for case in EXPECTED]
)
def test_regrets_match_the_reference(cli, case):
    (cell,) = cli.json("solve", FOLDER / f"{case}.toml")["cells"]
    expected = dict(EXPECTED[case])
    tolerance = expected.pop("tolerance")
    if case == "variants_binary":
        expected["naive"] = largest_count(np.greater)
    for rule, regret in expected.items():
        found = cell["rules"][rule]
        assert abs(found["regret"] - regret) < tolerance * regret + 4 * found["regret_mcse"]
    assert cell["warnings"] == []
    if "bayes_uniform" in expected:
        assert cell["value_of_targeting"] == cell["rules"]["bayes_uniform"]["gap_to_bayes"]


def largest_count(beats):
    """The regret of rolling out the arm with the most conversions, where it beats the control."""
    rng = np.random.default_rng(0)
    effect = rng.normal(0, 0.3, (2_000_000, 3))
    level = rng.normal(-2, 0.3, (len(effect), 1)) + np.pad(effect, ((0, 0), (1, 0)))
    totals = rng.binomial(200, expit(level))
    gain = 2e5 * (expit(logit(0.12) + effect) - 0.12)
    chosen = np.take_along_axis(gain, totals[:, 1:].argmax(axis=1, keepdims=True), axis=1)[:, 0]
    return np.mean(
        gain.max(axis=1).clip(0) - beats(totals[:, 1:].max(axis=1), totals[:, 0]) * chosen
    )


def test_the_references_naive_rule_rolls_out_on_a_tie():
    stated = EXPECTED["variants_binary"]["naive"]
    assert largest_count(np.greater_equal) == pytest.approx(stated, rel=4e-3)
    assert largest_count(np.greater) > 1.03 * stated


class Sure(patro_sim.Rule):
    level: float

    def decide(self, posterior, problem):
        return posterior.quantile(self.level) > problem.break_even, problem.best_action(0)


def test_each_part_of_regret_and_the_best_variants_rate_match_a_simulation():
    document = scenario(payoff=ONE_UNIT | {"rollout_cost": 0.3}, n=20, variants={"count": 3})
    results = patro_sim.solve(document, rules={"sure": Sure(level=0.2)}, overrides=FEW)
    rng = np.random.default_rng(1)
    effect = rng.normal(size=(1_000_000, 3))
    noise = rng.normal(0, 0.2**0.5, (len(effect), 4))
    estimate = effect + noise[:, 1:] - noise[:, :1]
    shrink = np.linalg.inv(np.eye(3) + 0.2 * (np.eye(3) + 1))
    mean, sd = estimate @ shrink, np.sqrt(1 - shrink[0, 0])
    oracle = np.maximum(effect.max(axis=1) - 0.3, 0)
    for rule, rank in {
        "bayes": mean,
        "naive": estimate,
        "sure": mean + sd * stats.norm.ppf(0.2),
    }.items():
        acts = rank.max(axis=1) > 0.3
        own = effect[np.arange(len(effect)), rank.argmax(axis=1)]
        expected = {
            "type_1": acts * (oracle == 0) * (0.3 - own),
            "type_2": ~acts * oracle,
            "operational": acts * (oracle > 0) * (oracle - own + 0.3),
            "rollout_rate": acts,
            "best_variant_rate": (acts * (own == effect.max(axis=1)))[oracle > 0],
        }
        for name, values in expected.items():
            error = np.hypot(by_rule(results, f"{name}_mcse")[rule], values.std() / 1000)
            assert abs(by_rule(results, name)[rule] - values.mean()) < 4 * error, (rule, name)


def test_independent_segments_are_one_experiment_each_and_targeting_has_a_closed_form():
    results = patro_sim.solve(scenario(payoff=ONE_UNIT, n=40, segments={"count": 4}), overrides=FEW)
    alone = by_rule(patro_sim.solve(scenario(payoff=ONE_UNIT, n=10)))
    for rule in "bayes", "significance":
        assert_near(results, "regret", rule, alone[rule])
    gain = np.sqrt(1 / 1.4) * stats.norm.pdf(0)
    assert_near(results, "gap_to_bayes", "bayes_uniform", gain - gain / 2)
    # The share of segments that roll out is binomial, so its error is half that of one segment.
    error = by_rule(results, "rollout_rate_mcse")["bayes"]
    assert error == pytest.approx(0.25 / np.sqrt(4000), rel=0.05)


def test_one_variant_with_a_variance_is_one_effect_with_a_wider_prior():
    results = patro_sim.solve(scenario(variants={"count": 1, "variance": 0.44}), overrides=FEW)
    wider = by_rule(patro_sim.solve(scenario(NORMAL | {"sigma": 1.2})))
    for rule in "bayes", "naive":
        assert_near(results, "regret", rule, wider[rule])


@pytest.mark.slow
def test_each_segment_chooses_its_own_variant():
    variants = {"count": 3, "variance": VARIANCE}
    both = patro_sim.solve(scenario(n=48, segments={"count": 2}, variants=variants), overrides=FEW)
    one = patro_sim.solve(scenario(n=24, variants=variants))
    assert_near(both, "regret", "bayes", 2 * by_rule(one)["bayes"])
    assert_near(both, "best_variant_rate", "patro", by_rule(one, "best_variant_rate")["patro"])
    assert both["value_of_targeting"].item() > 10 * both["value_of_targeting_mcse"].item()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("tables", "own"),
    [
        ({"experiment": {"n": 12, "sigma": LOGNORMAL}, "variants": {"count": 3}}, None),
        (
            {
                "experiment": {"n": 24, "sigma": LOGNORMAL},
                "segments": {"count": 3, "variance": 0.3},
            },
            None,
        ),
        (
            {"heterogeneity": UNEVEN, "segments": {"count": 3}, "payoff": PAYOFFS["newsvendor"]},
            None,
        ),
        ({"variants": {"count": 3}}, Bills()),
        ({"segments": {"count": 2, "variance": VARIANCE}}, Bills()),
        ({"experiment": {"kind": "varying_stores", "n": 12}, "variants": {"count": 2}}, None),
    ],
)
def test_any_experiment_is_calibrated_and_agrees_with_nuts(tables, own):
    document = scenario(SPIKE, ONE_UNIT, n=24) | tables
    results = patro_sim.run(
        document, experiment=own, overrides={"simulation.datasets": 5000}, out="r"
    )
    found = json.loads(results["checks"].item())
    found += json.loads(results.attrs["diagnostics"])["fits"]["typical"]
    states = {each["check"]: each["state"] for each in found}
    assert [states[x] for x in ("Calibration", "Regret at the true effect", "Fast engine")] == [
        "pass"
    ] * 3


@pytest.mark.slow
def test_a_fault_in_one_of_eight_effects_fails_calibration_and_nuts(monkeypatch):
    sound = engine.fit_pooled

    def faulty(levels, *others):
        levels.centre[:, 6] += 0.5
        return sound(levels, *others)

    document = scenario(n=80, segments={"count": 8, "variance": VARIANCE})
    results = patro_sim.run(document, overrides=FEW, out="sound", workers=2)
    assert results["warnings"].item() == ""
    assert patro_sim.load("sound")["effect_pit"].shape == (1, 1000, 8)
    page = Path("sound/report.html").read_text(encoding="utf-8")
    assert "The value of targeting is" in page and "Calibration of each effect" in page
    assert "over 8 effects" in page and "could not draw" not in page
    monkeypatch.setattr(engine, "fit_pooled", faulty)
    with pytest.warns(Caution) as caught:
        patro_sim.run(document, overrides=FEW, out="faulty")
    said = " ".join(str(each.message) for each in caught)
    assert "Calibration failed" in said and "Fast engine check failed" in said


@pytest.mark.slow
def test_a_wrong_belief_is_scored_under_the_true_prior():
    tables = {"n": 20, "variants": {"count": 3}}
    with pytest.warns(Caution, match="expected result"):
        wrong = patro_sim.solve(scenario(SPIKE, belief=NORMAL, **tables))
    right = by_rule(patro_sim.solve(scenario(SPIKE, **tables)))
    assert_near(wrong, "regret", "bayes_true", right["bayes"])
    assert by_rule(wrong)["bayes"] > 1.3 * right["bayes"]


@pytest.mark.parametrize(
    ("prior", "variance"), [(NORMAL, None), (SPIKE, None), (SPIKE, VARIANCE), (NORMAL, 0.2)]
)
def test_the_oracles_gain_is_that_of_the_largest_effect(prior, variance):
    variants = {"count": 5} | ({"variance": variance} if variance else {})
    study = Study.of(load(scenario(prior, n=12, variants=variants)).cells[0])
    largest = study.world.draw_truth(np.random.default_rng(0), 1_000_000).effect.max(axis=1).clip(0)
    found = study.world.best_mean(lambda effect, _: np.maximum(effect, 0), study.needs)
    assert abs(found - largest.mean()) < 4 * largest.std() / 1000


@pytest.mark.slow
@pytest.mark.parametrize("table", ["segments", "variants"])
def test_design_finds_a_size_whose_gain_a_simulation_bears_out(table):
    document = scenario(NORMAL, "plain", **{table: {"count": 3}})
    plan = patro_sim.design(document, population=2000, unit_cost=1.0).sel(rule="bayes")
    z = np.random.default_rng(0).normal(size=(400_000, 3))

    def gain(n):
        if table == "segments":
            return (2000 - n) * np.sqrt(1 / (1 + 12 / n)) * stats.norm.pdf(0) - n
        spread = np.linalg.cholesky(np.linalg.inv(np.eye(3) + 4 / n * (np.eye(3) + 1)))
        return (2000 - n) * (z @ spread.T).max(axis=1).clip(0).mean() - n

    n = int(plan["n"])
    assert n % (3 if table == "segments" else 4) == 0
    assert abs(plan["expected_gain"] - gain(n)) < 4 * plan["expected_gain_mcse"] + 2e-3 * gain(n)
    assert gain(n) > 0.99 * max(map(gain, range(24, 240, 12)))


def test_simulate_gives_each_unit_its_segment_arm_and_effect():
    document = scenario(n=1200, segments={"count": 2}, variants={"count": 2, "variance": 0.5})
    units = patro_sim.simulate(document, overrides={"simulation.datasets": 20}).to_dataframe()
    arms = units.groupby(["dataset", "segment", "treatment"])
    assert set(arms.size()) == {200} and len(arms) == 20 * 2 * 3
    assert units.groupby("dataset")["unit"].nunique().eq(1200).all()
    means = arms.mean()
    assert (means["outcome"] - means["true_effect"]).abs().max() < 0.3 < means["true_effect"].std()


def test_arms_that_do_not_come_out_even_are_told():
    with pytest.warns(Caution, match="21 does not split evenly, so the experiment has 20 units"):
        patro_sim.solve(
            scenario(n=21, variants={"count": 3}), overrides={"simulation.datasets": 200}
        )


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"variants": {"variance": 0.1}}, r"variants\.count: missing"),
        ({"variants": {"count": 501}}, r"variants\.count: must be less than or equal to 500"),
        ({"variants": {"count": 30}, "segments": {"count": 30}}, "900 effects, past the limit"),
        ({"variants": {"count": 30}}, "leaves the controls with no unit"),
        ({"segments": {"count": 2, "variance": 0}}, r"segments\.variance: must be greater"),
        ({"segments": {"count": 2, "variance": NORMAL}}, "on positive values"),
        ({"segments": {"cuont": 2}}, "Did you mean 'count'"),
        ({"segments": {"count": 2, "variance": 1}, "variants": {"count": 2}}, "does not combine"),
        ({"variants": {"count": 2}, "heterogeneity": UNEVEN}, r"do not combine with \[heterog"),
        ({"segments": {"count": 2}, "analysis": {"sigma": 2.0}}, "analysis: a study of segments"),
        ({"segments": {"count": 2}, "simulation": {"engine": "nuts"}}, "does not serve"),
        (
            {"segments": {"count": 2, "variance": VARIANCE}, "payoff": PAYOFFS["service"]},
            r"infinite.*Set segments\.variance\.upper",
        ),
    ],
)
def test_bad_tables_are_named_with_their_cause(tables, message):
    with pytest.raises(InputError, match=message):
        patro_sim.solve(scenario() | tables)


def test_commands_for_one_effect_refuse_them_by_name(cli):
    path = FOLDER / "variants_normal.toml"
    assert "variants: stress is for one effect" in cli.refusal("stress", path)
    assert "variants: hedge is for one effect" in cli.refusal("hedge", path, "--rival", path)
