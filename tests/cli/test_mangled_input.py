"""Whatever comes in, a command ends with sound numbers or with status 2."""

import math
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import patro_sim

MANY = settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
SCENARIOS = st.sampled_from(
    ["newsvendor", "service", "loglinear_pricing", "mostly_null", "plain", "fat_tails"]
)
KEYS = """experiment.n experiment.sigma experiment.gamma experiment.baseline prior.mu prior.sigma
prior.nu prior.lower prior.upper prior.dist prior.w prior.components.1.variance prior belief.dist
payoff.price payoff.rollout_cost payoff.rollout_units payoff.market_potential payoff.kind
payoff.underage_cost payoff.log_service_time simulation.seed sweep sweep.prior.mu title"""
VALUES = st.one_of(
    st.sampled_from(
        [
            "nan",
            "inf",
            "-inf",
            "0",
            "-0.0",
            "1",
            "2",
            "1e308",
            "5e-324",
            "true",
            "[]",
            "{}",
            "[1, 2]",
            "[[]]",
            "'x'",
            "2020-01-01",
            "9" * 400,
            "Cauchy",
        ]
    ),
    st.builds("{}1e{}".format, st.sampled_from(["", "", "-"]), st.integers(-35, 35)),
    st.builds("1e{}".format, st.integers(-8, 8)),
    st.text(max_size=5),
)
TABLE = b"arm,y,se\n" + b"".join(
    b"%d,%.2f,0.%d\n" % (k % 2, math.sin(k) * 2, k + 1) for k in range(12)
)


@st.composite
def mangled(draw, content):
    junk = st.sampled_from(
        [
            b"",
            b"\0",
            b'"',
            b",",
            b";",
            b"\n",
            b"\r",
            b"-",
            b"e99",
            b"\xff",
            b"[",
            b".",
            b"9",
            b"nan",
        ]
    )
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(content)))
        content = (
            content[:start] + draw(junk) + content[start + draw(st.sampled_from([0, 1, 4, 500])) :]
        )
    return content


def outcome(cli, *arguments):
    result = cli(*arguments, "--json")
    assert result.exit_code in (0, 2), result.stderr
    assert result.exit_code == 0 or "Error: " in result.stderr
    return cli.parse(result) if result.exit_code == 0 else None


def check_regrets(document):
    for cell in document["cells"] if document else []:
        regrets = [rule["regret"] for rule in cell["rules"].values()]
        assert None not in regrets and min(regrets) >= 0
        assert cell["warnings"] or regrets[0] <= min(regrets) * (1 + 1e-5)


def test_what_is_mangled_is_accepted_whole(cli):
    """Or refusing everything would pass the tests below."""
    Path("units.csv").write_bytes(TABLE)
    Path("whole.toml").write_text(patro_sim.scenarios("plain"))
    assert outcome(cli, "decide", "whole.toml", "units.csv", "--treatment=arm", "--outcome=y")
    assert outcome(cli, "solve", "whole.toml", "--set=experiment.n=12")


@pytest.mark.slow
@MANY
@given(SCENARIOS, st.dictionaries(st.sampled_from(KEYS.split()), VALUES, min_size=1, max_size=2))
def test_mangled_settings(cli, name, changes):
    check_regrets(
        outcome(cli, "solve", name, *(f"--set={key}={value}" for key, value in changes.items()))
    )


@pytest.mark.slow
@MANY
@given(SCENARIOS.flatmap(lambda name: mangled(patro_sim.scenarios(name).encode())))
def test_mangled_scenario_files(cli, content):
    Path("mangled.toml").write_bytes(content)
    check_regrets(outcome(cli, "solve", "mangled.toml"))


@MANY
@given(mangled(TABLE))
def test_mangled_tables_of_units(cli, content):
    Path("units.csv").write_bytes(content)
    if found := outcome(cli, "decide", "newsvendor", "units.csv", "--treatment=arm", "--outcome=y"):
        weight = 1 / (1 + 1 / found["n_control"] + 1 / found["n_treated"])
        assert math.isclose(found["posterior"]["mean"], weight * found["effect"], abs_tol=1e-9)
        assert None not in found["rules"]["bayes"].values()


@pytest.mark.slow
@settings(MANY, max_examples=20)
@given(mangled(TABLE))
def test_mangled_archives(cli, content):
    Path("archive.csv").write_bytes(content)
    if found := outcome(cli, "fit-prior", "archive.csv", "--effect=y", "--se=se"):
        likelihoods = {name: fit["log_likelihood"] for name, fit in found["fits"].items()}
        assert likelihoods["Mixture"] > likelihoods["Normal"] - 1e-3  # it holds the normal
