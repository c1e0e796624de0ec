"""`decide` on a table with several treated arms, or segments."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import patro_sim
from patro_sim import Caution, InputError
from tests.cases import NORMAL, REFERENCE

FOLDER = REFERENCE / "several"
DECISIONS = json.loads((FOLDER / "decisions.json").read_text())
PLAIN = {"prior": NORMAL, "payoff": {"kind": "plain"}}
COLUMNS = {"treatment": "arm", "outcome": "y"}


def files(case):
    return FOLDER / f"{case}.toml", FOLDER / f"{case}.csv"


@pytest.mark.parametrize(("case", "key"), [("four_arms", "variants"), ("five_markets", "segments")])
def test_decisions_match_the_reference(cli, case, key):
    expected = DECISIONS[case]
    found = cli.json("decide", *files(case), *expected["flags"].split())
    assert [each["name"] for each in found[key]] == expected["names"]
    assert_allclose([x["posterior"]["mean"] for x in found[key]], expected["posterior_mean"], 1e-3)
    assert_allclose([x["expected_gain"] for x in found[key]], expected["expected_gain"], 1e-3)
    assert found["warnings"] == []
    bayes = found["rules"]["bayes"]
    if key == "variants":
        assert bayes["variant"] == "till"
        assert (found["effect"], found["n_treated"]) == (found[key][2]["effect"], 7)
        assert sum(each["prob_best"] for each in found[key]) == pytest.approx(1)
    else:
        assert [each["rollout"] for each in found[key]] == [True, False, False, True, True]
        assert bayes["expected_gain"] == pytest.approx(1320.77 + 568.464 + 65.2688, rel=1e-3)


def stores(effects=(0.0, 0.2, 1.5), count=48, weeks=3):
    rng = np.random.default_rng(2)
    store = np.arange(count).repeat(weeks)
    arm, size = store % len(effects), rng.normal(size=count)[store]
    y = np.array(effects)[arm] + size + rng.normal(0, 0.5, count)[store] + rng.normal(size=len(arm))
    columns = {"store": store, "size": size, "region": store // 12, "coast": store // 24, "y": y}
    return pd.DataFrame({"arm": np.array(["old", "red", "blue"])[arm], **columns})


@pytest.mark.parametrize("asked", [{}, {"covariate": "size", "stratum": "region"}, {"sum": True}])
def test_each_estimate_is_the_one_that_its_two_arms_give_alone(asked):
    asked = COLUMNS | asked | {"unit": "store", "control": "old"}
    found = patro_sim.decide(PLAIN, stores(), segment="coast", **asked)
    for coast in 0, 1:
        for arm in "red", "blue":
            alone = patro_sim.decide(PLAIN, stores(), treated=arm, where={"coast": coast}, **asked)
            assert "variant" not in alone.dims
            own = found.sel(segment=str(coast), variant=arm)
            for name in "effect", "se", "df":
                assert own[f"variant_{name}"].item() == pytest.approx(alone[name].item())
    assert found["rule_variant"].sel(rule="bayes").values.tolist() == ["blue", "blue"]


def test_a_note_on_one_estimate_names_its_place_and_one_on_all_stands_once():
    rng = np.random.default_rng(3)
    town = np.repeat(["large", "small"], [60, 20])
    age = np.where(town == "small", 1.0, rng.normal(size=80))
    table = pd.DataFrame({"arm": np.arange(80) % 2, "y": rng.normal(size=80), "town": town})
    table = table.assign(age=age, year=2020)
    found = patro_sim.decide(PLAIN, table, **COLUMNS, segment="town", covariate=["age", "year"])
    assert [x for x in found["notes"].item().splitlines() if "adds nothing" in x] == [
        "The covariate 'year' is constant, so it adds nothing.",
        "In the segment 'small': The covariate 'age' is constant, so it adds nothing.",
    ]


def test_rules_take_their_own_leader_and_may_take_none():
    table = pd.DataFrame(
        {"arm": ["old", "few", "many"], "n": [400, 1, 400], "y": [0, 1.0, 0.6], "sd": 1}
    )
    asked = {"treatment": "arm", "n": "n", "mean": "y", "sd": "sd", "treated": ["few", "many"]}
    document = PLAIN | {"experiment": {"sigma": 1.0}}
    chosen = patro_sim.decide(document, table, **asked)["rule_variant"].to_series()
    assert chosen[["bayes", "naive", "significance"]].tolist() == ["many", "few", "many"]
    dear = patro_sim.decide(document, table, overrides={"payoff.rollout_cost": 5000}, **asked)
    assert set(dear["rule_variant"].values) == {""} and not dear["rollout"].any()
    assert dear.attrs["verdict"].startswith(
        "Roll out none of the 2 variants. Even the best, “many”"
    )


def test_a_table_of_variants_is_not_used_for_one_arm_and_says_so():
    asked = COLUMNS | {"unit": "store", "control": "old", "treated": "red"}
    with pytest.warns(Caution, match=r"\[variants\] is not used"):
        found = patro_sim.decide(PLAIN | {"variants": {"variance": 0.3}}, stores(), **asked)
    assert found["posterior_mean"] == patro_sim.decide(PLAIN, stores(), **asked)["posterior_mean"]


def test_each_site_takes_its_segments_posterior(cli):
    sites = pd.DataFrame({"shop": ["a", "b", "c"], "Market": ["CITY", "coast", "coast "]})
    sites.assign(rollout_units=[1, 1, 2], rollout_cost=[1, 1, 2]).to_csv("sites.csv", index=False)
    flags = *DECISIONS["five_markets"]["flags"].split(), "--sites", "sites.csv"
    found = cli.json("decide", *files("five_markets"), *flags)
    per_unit = np.array([-175.793 / 16, 1320.77 / 15, 2 * 1320.77 / 15]) * 64 / 500
    assert_allclose([site["expected_gain"] for site in found["sites"]], per_unit, rtol=1e-3)
    sites.assign(Market="moon").to_csv("sites.csv", index=False)
    assert "has no segment 'moon'" in cli.refusal("decide", *files("five_markets"), *flags)


@pytest.mark.parametrize(
    ("edit", "asked", "message"),
    [
        ("not (coast == 1 and arm == 'old')", {"segment": "coast"}, "segment '1' has no controls"),
        ("not (coast == 0 and arm == 'red')", {"segment": "coast"}, r"'0' has no units.*'red'"),
        ("arm != 'red' or store == 1", {}, "In the arm 'red': The treated arm has one unit"),
        ("store < 27", {"segment": "coast"}, "In the arm 'red' of the segment '1': The control"),
        ("y == y", {"segment": "y"}, "given for two roles"),
        ("y == y", {"population": 100}, "--population does not combine with several"),
    ],
)
def test_a_thin_arm_or_segment_is_named(edit, asked, message):
    with pytest.raises(InputError, match=message):
        patro_sim.decide(
            PLAIN, stores().query(edit), unit="store", control="old", **COLUMNS | asked
        )


def test_a_unit_in_two_variants_or_segments_is_refused():
    table = stores()
    table.loc[3, "arm"] = "blue"
    with pytest.raises(InputError, match="Each unit must be in one arm and one segment"):
        patro_sim.decide(PLAIN, table, unit="store", control="old", **COLUMNS)
    table = stores().assign(week=np.arange(144) % 3)
    with pytest.raises(InputError, match="Each unit must be in one arm and one segment"):
        patro_sim.decide(PLAIN, table, unit="store", control="old", segment="week", **COLUMNS)


def test_the_signs_of_a_mistaken_file_are_looked_for_here_too():
    with pytest.warns(Caution, match="add --unit store"):
        patro_sim.decide(PLAIN, stores(), control="old", **COLUMNS)
    noisy = PLAIN | {"experiment": {"sigma": 0.3}}
    with pytest.warns(Caution, match="In the arm 'red', taken alone: The data's own standard"):
        patro_sim.decide(noisy, stores(weeks=1)[["arm", "y"]], control="old", **COLUMNS)


def test_effects_far_apart_beside_their_errors_keep_their_estimates():
    table = pd.DataFrame({"arm": list("abcde"), "n": 10, "y": [0, 9, 4, -17, 5.0], "sd": 1})
    asked = {"treatment": "arm", "n": "n", "mean": "y", "sd": "sd", "control": "a"}
    variants = {"variance": {"dist": "InverseGamma", "alpha": 3, "beta": 1}}
    found = patro_sim.decide(PLAIN | {"variants": variants}, table, **asked)
    assert_allclose(found["variant_posterior_mean"], [9, 4, -17, 5], atol=0.06)
    assert_allclose(found["variant_posterior_sd"], np.sqrt(0.2 * 18 / 16), rtol=0.02)


def test_arms_that_differ_are_no_sign_of_clustered_summaries():
    table = pd.DataFrame({"arm": list("abcdefgh"), "n": 10_000, "won": 1000 + 150 * np.arange(8)})
    asked = {"treatment": "arm", "n": "n", "successes": "won", "control": "a"}
    found = patro_sim.decide({**PLAIN, "prior": NORMAL | {"sigma": 0.1}}, table, **asked)
    assert found["warnings"].item() == ""


@pytest.mark.slow
def test_the_page_leads_with_the_choice_and_keeps_names_as_text():
    table = stores().replace({"blue": "<b>$x$ =blue"})
    found = patro_sim.decide(PLAIN, table, unit="store", control="old", out="out", **COLUMNS)
    page = Path("out/decision.html").read_text(encoding="utf-8")
    assert "Roll out “&lt;b&gt;$x$ =blue”" in page and "<b>$x$" not in page
    assert "All checks passed" in page and "could not draw" not in page
    (axes,) = patro_sim.figures(found)["forest"].axes
    assert axes.get_yticklabels()[0].get_text() == "red"
    assert Path("out/fit.nc").exists()


@pytest.mark.slow
def test_the_best_of_22_texts_is_shrunk_as_published(shared_data):
    variants = {"variance": {"dist": "HalfNormal", "sigma": 1e-4}}
    document = PLAIN | {"prior": NORMAL | {"sigma": 0.1}, "variants": variants}
    asked = {"treatment": "condition", "n": "patients", "successes": "vaccinated_dec"}
    path = shared_data / "milkman_flu_arms.csv"
    found = patro_sim.decide(document, path, control="Business As Usual Control", **asked)
    assert found["effect"] == pytest.approx(0.029, abs=5e-4)
    assert found["posterior_mean"] == pytest.approx(0.027, abs=1e-3)
    assert found["variant_posterior_mean"].mean() == pytest.approx(0.020, abs=5e-4)
