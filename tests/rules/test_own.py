"""A user's rules, which may jump anywhere."""

from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad

import patro_sim
from patro_sim import InputError, Rule
from tests import own_rules
from tests.cases import PAYOFFS, REFERENCE, SPIKE, STUDENT, UNEVEN, by_rule, scenario, slow
from tests.mixtures import Mixture
from tests.own_rules import Cautious, OwnPatro, Pallets, Window

MODEL = Mixture.of(scenario(SPIKE))
STATUS_QUO_ORDER = 10 + stats.norm.ppf(1 / 6)


def gain(order, low, high):
    def density(d):
        return float(MODEL.gain(order - STATUS_QUO_ORDER, MODEL.given(d)))

    return quad(density, low, high, epsabs=1e-11)[0]


def test_narrow_windows_and_stepped_actions_match_closed_forms():
    rules, expected = {"pallets": Pallets(size=0.25)}, {}
    steps = pairwise([0, *np.arange(0.125, 12, 0.25)])
    expected["pallets"] = MODEL.oracle - sum(gain(9 + k / 4, *ends) for k, ends in enumerate(steps))
    for low, width in (1.3, 0.05), (0.9, 0.002), (2.2, 0.0005):
        rules[f"gap at {low}"] = Window(low=low, width=width)
        gained = gain(10.5, MODEL.se / 2, low) + gain(10.5, low + width, 15)
        expected[f"gap at {low}"] = MODEL.oracle - gained
    exact, sampled = (f(scenario(SPIKE), rules=rules) for f in (patro_sim.solve, patro_sim.run))
    for name, value in expected.items():
        assert abs(by_rule(exact)[name] - value) < by_rule(exact, "integration_error")[name] < 1e-5
        assert abs(by_rule(sampled)[name] - value) < 4 * by_rule(sampled, "regret_mcse")[name]


@pytest.mark.slow
def test_windows_under_heterogeneity_are_within_the_stated_error():
    """Adaptive panels stepped over most of each window, and claimed a fifth of their error."""
    edges = np.geomspace(1, 3000, 801)
    variance, mass = np.sqrt(edges[1:] * edges[:-1]), np.diff(stats.invgamma.cdf(edges, 4, scale=6))
    noise, mass = (variance + 1) / 5, mass / mass.sum()

    def density(d):
        """Of rolling out where d exceeds half of the standard error that s² gives."""
        most = 20 * d * d - 1
        passes = stats.gamma.cdf(most, 2, scale=variance / 2) * (most > 1)
        net = MODEL.net(10.5 - STATUS_QUO_ORDER, d / (1 + noise), noise / (1 + noise))
        return mass @ (stats.norm.pdf(d, 0, np.sqrt(1 + noise)) * passes * net)

    rules = {"wide": Window(low=2.3, width=0.2), "narrow": Window(low=1.9, width=0.05)}
    results = patro_sim.solve(
        scenario(heterogeneity=UNEVEN | {"affects_payoff": False}), rules=rules
    )
    gapless = 100 * stats.norm.pdf(0) - quad(density, 0.1**0.5, 30)[0]
    for name, rule in rules.items():
        miss = by_rule(results)[name] - gapless - quad(density, rule.low, rule.low + rule.width)[0]
        assert abs(miss) < by_rule(results, "integration_error")[name] < 0.04


@pytest.mark.parametrize(
    ("document", "closeness"),
    [
        (scenario(SPIKE), 1e-5),
        (scenario(STUDENT, belief=SPIKE), 1e-3),
        slow(scenario(heterogeneity=UNEVEN), 3e-4),
        slow(REFERENCE / "experiments" / "binary.toml", 1e-4),
    ],
    ids=["point mass", "wrong belief", "heterogeneous", "binary"],
)
def test_a_users_copy_of_patro_is_tuned_and_scored_as_patro_is(document, closeness):
    rules = {"mine": OwnPatro(q_r="tune", q_o="tune"), "mean": Cautious(k=0)}
    found = by_rule(patro_sim.solve(document, rules=rules))
    expected = pytest.approx([found["patro"], found["pto"]], rel=closeness)
    assert [found["mine"], found["mean"]] == expected


def test_three_keys_of_which_one_is_whole_are_tuned_together():
    class Shifts(Rule):
        bar: float
        shift: float
        tenths: int

        def decide(self, posterior, problem):
            mean = posterior.mean
            return mean > self.bar, problem.best_action(self.tenths / 10 * mean + self.shift)

    found = patro_sim.solve(
        scenario(), rules={"s": Shifts(bar="tune", shift="tune", tenths="tune")}
    )
    assert '"tenths": 10' in by_rule(found, "parameters")["s"]
    assert by_rule(found)["s"] == pytest.approx(by_rule(found)["bayes"], rel=1e-4)


@pytest.mark.slow
def test_design_sizes_a_test_for_a_users_rule():
    rules = {"mine": Cautious(k=0), "strict": {"kind": "probability"}}
    plan = patro_sim.design(scenario(), population=300, rules=rules)
    mine, pto, strict = (plan.sel(rule=name) for name in ("mine", "pto", "strict"))
    assert mine["n"] == pto["n"] < strict["n"]
    assert float(mine["expected_gain"]) == pytest.approx(float(pto["expected_gain"]), rel=1e-8)


@pytest.mark.slow
def test_a_plugins_rule_runs_on_workers_resumes_and_is_known_by_its_code(cli):
    plugin = Path("mine.py")
    plugin.write_text(source := Path(own_rules.__file__).read_text())
    command = "run", "newsvendor", "--plugin", plugin, "--no-report"
    command += "--set", 'rules.mine={kind="cautious", k="tune"}'
    first, more = (("--set", f"simulation.datasets={n}") for n in (16_384, 50_000))
    cli.json(*command, *first, "--out", "resumed", "--workers", 2)
    resumed, whole = (cli.json(*command, *more, "--out", out) for out in ("resumed", "whole"))
    assert resumed["cells"][0]["rules"]["mine"] == whole["cells"][0]["rules"]["mine"]
    plugin.write_text(source.replace("mean - self.k", "mean + self.k"))
    assert "overwrite" in cli.refusal(*command, *more, "--out", "resumed")


def fail():
    raise KeyError("price")


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (lambda mean: mean > 0, r"must return the pair \(rollout, action\)"),
        (lambda mean: (True, mean), r"returned its rollout in the shape \(\)"),
        (lambda mean: (mean > 0, mean[:, None]), r"returned its action in the shape \(\d+, 1\)"),
        (lambda mean: (mean, mean), "must return its rollout as booleans"),
        (lambda mean: (mean > 0, np.sqrt(mean)), "returned NaN as its action"),
        (lambda mean: (mean > 0, 0 * mean - 2), r"returned the action -2, out of the bounds \[0,"),
        (lambda mean: fail(), "raised KeyError: 'price'"),
    ],
)
@pytest.mark.parametrize("k", [1.0, "tune"])
def test_a_rule_that_breaks_its_contract_is_named_by_every_command(answer, message, k):
    class Broken(Rule):
        k: float

        def decide(self, posterior, problem):
            return answer(posterior.mean)

    commands = [
        (patro_sim.solve, {}),
        (patro_sim.run, {}),
        (patro_sim.design, {"population": 100}),
        (patro_sim.decide, {"effect": -0.3, "se": 0.5}),
    ]
    for command, options in commands[: 4 if k == 1 else 1]:
        with pytest.raises(InputError, match=f"The rule 'mine' {message}"):
            command(scenario(payoff=PAYOFFS["service"]), rules={"mine": Broken(k=k)}, **options)
