import json
import tomllib
from pathlib import Path

import numpy as np
import pytest

import patro_sim
from tests.cases import NORMAL, PAYOFFS, REFERENCE, SPIKE, STUDENT, UNEVEN, mixture, scenario, slow
from tests.own_payoffs import OwnNewsvendor

FOLDER = REFERENCE / "hedge"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
KEYS = "belief gap_to_bayes lower_bound unhedged_gap_to_bayes premium rules warnings"
STRAYS = {"contaminate": 0.1, "lower": -3, "upper": 3}


def flags(case):
    return "--contaminate", case["share"], "--lower", case["lower"], "--upper", case["upper"]


def assert_matches(found, case):
    """The least worst gap lies between the reference's bounds, so each pair must overlap."""
    assert list(found) == KEYS.split()
    assert found["unhedged_gap_to_bayes"] == pytest.approx(case["unhedged"], rel=1e-3)
    assert 0.999 * case["at_least"] <= found["gap_to_bayes"] <= 1.01 * case["reached"]
    assert 0.99 * case["at_least"] <= found["lower_bound"] <= 1.001 * case["reached"]


@pytest.mark.slow
def test_stray_effects_are_hedged_and_the_other_commands_bear_it_out(cli):
    case = EXPECTED["normal"]
    found = cli.json("hedge", FOLDER / "normal.toml", *flags(case), "--out", "out")
    assert_matches(found, case)
    assert found["lower_bound"] <= found["gap_to_bayes"] <= 1.01 * found["lower_bound"]
    assert found["warnings"] == [] and len(found["belief"]["w"]) <= 6
    assert tomllib.loads(Path("out/hedged.toml").read_text())["belief"] == found["belief"]
    assert "If your prior is right after all" in Path("out/report.html").read_text()

    solved = cli.json("solve", "out/hedged.toml")["cells"][0]["rules"]
    assert solved["bayes"]["gap_to_bayes"] == pytest.approx(found["premium"], rel=1e-3)
    assert solved["patro"]["parameters"] == pytest.approx(found["rules"]["patro"]["parameters"])
    stressed = cli.json("stress", "out/hedged.toml", *flags(case))
    worst = found["rules"]["patro"]["gap_to_bayes"]
    assert stressed["gap_to_bayes"] == pytest.approx(worst, rel=3e-3)
    assert cli.json("decide", "out/hedged.toml", "--effect", 1.0, "--se", 0.63)["rules"]


def test_rivals_get_the_reference_weights(cli):
    case = EXPECTED["rivals"]
    rivals = [word for k in (1, 2, 3) for word in ("--rival", FOLDER / f"rival_{k}.toml")]
    found = cli.json("hedge", FOLDER / "rivals.toml", *rivals, "--out", "out")
    assert_matches(found, case)
    weights = np.add.reduceat(found["belief"]["w"], [0, 1, 3, 5])
    assert weights == pytest.approx(case["weights"], abs=0.01) and found["warnings"] == []


@pytest.mark.slow
def test_with_counts_the_bounds_are_said_to_stay_apart(cli):
    case = EXPECTED["binary"]
    found = cli.json("hedge", FOLDER / "binary.toml", *flags(case), "--out", "out")
    assert_matches(found, case)
    assert "do not meet within 1%" in found["warnings"][0]
    again = patro_sim.stress("out/hedged.toml", rule="bayes", contaminate=0.1, lower=-1, upper=1)
    assert again["worst_gap"] == pytest.approx(found["gap_to_bayes"], rel=2e-3)


def test_with_any_effect_possible_it_finds_the_published_minimax_regret():
    """Manski, Stoye and Tetenov: 0.169971·se a unit, from two points at ±0.751792·se."""
    se, units = 0.5, 16
    document = scenario(NORMAL | {"mu": 0.7}, "plain", n=units)
    found = patro_sim.hedge(document, contaminate=1, lower=-2, upper=3)
    for bound in "gap_to_bayes", "lower_bound":
        assert found[bound] == pytest.approx(0.169971 * se * units, rel=1e-3)
    belief = json.loads(found["belief"].item())
    assert belief["w"] == pytest.approx([0.5, 0.5], abs=0.01)
    places = [part["c"] / se for part in belief["components"]]
    assert places == pytest.approx([-0.751792, 0.751792], abs=0.02)


def test_a_prior_that_is_already_safest_is_kept(cli):
    """Under any symmetric belief the Bayes rule of `plain` rolls out when d > 0."""
    document = scenario(payoff="plain", belief=STUDENT)
    with pytest.warns(patro_sim.Caution, match=r"\[belief\] is replaced"):
        found = patro_sim.hedge(document, rival=[SPIKE, {"prior": STUDENT}], out="out")
    assert json.loads(found["belief"].item())["components"] == [NORMAL]
    assert found["gap_to_bayes"] == found["unhedged_gap_to_bayes"] == found["premium"] == 0
    assert "no hedge was found" in Path("out/report.html").read_text()


@pytest.mark.parametrize(
    "document",
    [
        slow(scenario(heterogeneity=UNEVEN)),
        slow(
            scenario(
                sigma={"dist": "LogNormal", "sigma": 0.5},
                payoff=PAYOFFS["newsvendor"] | {"sigma": 1},
            )
        ),
        scenario(SPIKE, "service", n=40),
    ],
    ids=["heterogeneous", "unknown sigma", "service"],
)
def test_the_bounds_meet_and_solve_confirms_the_worst_gap(document):
    strays = {"contaminate": 0.2, "lower": -1, "upper": 1.5}
    found = patro_sim.hedge(document, **strays, out="out")
    assert found["lower_bound"] <= found["gap_to_bayes"] <= 1.01 * found["lower_bound"]
    assert found["gap_to_bayes"] < 0.9 * found["unhedged_gap_to_bayes"]
    again = patro_sim.stress("out/hedged.toml", rule="bayes", **strays)
    assert again["worst_gap"] == pytest.approx(found["gap_to_bayes"].item(), rel=5e-3)


@pytest.mark.slow
def test_a_users_payoff_is_hedged_as_its_built_in_twin_is():
    found = patro_sim.hedge(scenario(), payoff=OwnNewsvendor(), **STRAYS)
    assert found["gap_to_bayes"] == pytest.approx(EXPECTED["normal"]["reached"], rel=0.01)


@pytest.mark.slow
def test_a_gap_that_is_infinite_before_the_hedge_is_not_given_a_number():
    """A normal prior shrinks huge effects in proportion, and a Cauchy's have no mean."""
    cauchy = {"dist": "Cauchy", "alpha": 0.0, "beta": 0.5}
    with pytest.warns(patro_sim.Caution, match="too heavy-tailed"):
        found = patro_sim.hedge(scenario(), rival=[cauchy], out="out")
    assert np.isinf(found["unhedged_gap_to_bayes"])
    hedged = patro_sim.solve("out/hedged.toml", overrides={"prior": cauchy})
    gap = hedged["gap_to_bayes"].sel(rule="bayes").item()
    assert gap == pytest.approx(found["gap_to_bayes"].item(), rel=0.01)


def test_names_stay_text_on_the_page_and_the_screen(cli):
    Path("<b>$x$.toml").write_text('[prior]\ndist = "Normal"\nmu = 0.5\nsigma = 0.3\n')
    shown = cli("hedge", FOLDER / "rivals.toml", "--rival", "<b>$x$.toml", "--out", "out")
    assert "<b>$x$" in shown.stdout and "hedging cuts the worst gap" in shown.stdout
    assert "<b>" not in Path("out/report.html").read_text()


@pytest.mark.parametrize(
    ("document", "keywords", "message"),
    [
        (scenario(), {}, "give --contaminate .* or one --rival"),
        (scenario(), STRAYS | {"rival": [SPIKE]}, "either --contaminate.*not both"),
        (scenario(), {"rival": [SPIKE], "lower": 0}, "they go with --contaminate"),
        (scenario(), {"rival": ["absent.toml"]}, "absent.toml: no such file"),
        (scenario(), {"rival": ["."]}, "a folder"),
        (scenario(), {"rival": ["empty.toml"]}, r"empty.toml: it has no \[prior\]"),
        (scenario(), {"rival": [SPIKE, {"dist": "Norml"}]}, "rival 2: .*Did you mean 'Normal'"),
        (scenario(), {"rival": [3]}, "must be a path or a table"),
        (scenario(payoff="service"), {"rival": [STUDENT]}, "world of rival 1: Regret is infinite"),
        (scenario(STUDENT, "service"), STRAYS, "Regret is infinite"),
        (scenario(), STRAYS | {"contaminate": 1.5}, "between 0 and 1"),
        (scenario(), {"contaminate": 0.1}, "needs a finite --lower and --upper"),
        (scenario(mixture([1], [0], [1]), n=10**6), STRAYS, "3000 standard errors apart"),
    ],
)
def test_bad_requests_are_refused_by_name(document, keywords, message):
    Path("empty.toml").write_text("[payoff]\nkind = 'plain'\n")
    with pytest.raises(patro_sim.InputError, match=message):
        patro_sim.hedge(document, **keywords)


def test_the_version_is_the_packages(cli):
    from importlib.metadata import version

    shown = cli("--version")
    assert (shown.exit_code, shown.stdout) == (0, f"patro-sim {version('patro-sim')}\n")
