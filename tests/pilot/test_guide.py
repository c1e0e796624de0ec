"""The figures that the guide quotes, and the bundled data behind them."""

import runpy
import shutil
from pathlib import Path

import pytest

import patro_sim
from tests.cases import ROOT
from tests.pilot.helpers import figures

GUIDE = " ".join((ROOT / "docs" / "guide.md").read_text().split())
COLUMNS = {"unit": "store", "stratum": "region", "period": "week", "start": "2025-04-07"}
COLUMNS |= {"treatment": "group", "outcome": "sales"}


def test_the_guide_quotes_what_decide_gives():
    result = patro_sim.decide("store_pilot", "store_history", sites="store_sites", **COLUMNS)
    *effects, gain = figures(
        result, "effect", "se", "posterior_mean", "break_even", "expected_gain"
    )
    chosen = result["site_expected_gain"][result["site_rollout"]]
    quoted = [f"{value:.2f}%" for value in effects] + [f"{len(chosen)} of the 240"]
    quoted += [f"{gain:,.0f} EUR", f"about {round(float(chosen.sum()), -3):,.0f}"]
    quoted += [" ".join(patro_sim.scenarios("store_pilot").split())]
    assert [text for text in quoted if text not in GUIDE] == []


@pytest.mark.slow
def test_the_path_from_the_archive_through_a_hedge_to_the_decision():
    patro_sim.fit_prior("store_tests", effect="lift_pct", se="lift_se_pct", rivals="rivals")
    rivals = ["rivals/normal.toml", "rivals/studentt.toml"]
    hedged = patro_sim.hedge("store_pilot", rival=rivals, out="hedge")
    gain = patro_sim.decide("hedge/hedged.toml", "store_history", **COLUMNS)["expected_gain"]
    unhedged = patro_sim.decide("store_pilot", "store_history", **COLUMNS)["expected_gain"]
    assert gain.sel(rule="bayes_true") == pytest.approx(float(unhedged.sel(rule="bayes")))
    assert f"about {round(float(gain.sel(rule='bayes')), -3):,.0f}" in GUIDE
    assert f"could cost {float(hedged['unhedged_gap_to_bayes']):.0f} a decision" in GUIDE
    assert f"cuts that to {float(hedged['gap_to_bayes']):.0f}," in GUIDE


def test_the_bundled_tables_are_what_their_script_simulates():
    runpy.run_path(shutil.copy(ROOT / "scenarios" / "simulate_stores.py", Path.cwd()))
    for name in "store_weeks.csv", "store_history.csv", "store_sites.csv":
        assert Path(name).read_text() == (ROOT / "scenarios" / name).read_text()
