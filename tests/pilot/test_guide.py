"""The figures that the guide quotes, and the bundled data behind them."""

import runpy
import shutil
from pathlib import Path

import patro_sim
from tests.cases import ROOT
from tests.pilot.helpers import figures

GUIDE = " ".join((ROOT / "docs" / "guide.md").read_text().split())


def test_the_guide_quotes_what_decide_gives():
    columns = {"unit": "store", "stratum": "region", "covariate": "usual_sales"}
    columns |= {"treatment": "group", "outcome": "sales"}
    result = patro_sim.decide("store_pilot", "store_weeks", sites="store_sites", **columns)
    *effects, gain = figures(
        result, "effect", "se", "posterior_mean", "break_even", "expected_gain"
    )
    chosen = result["site_expected_gain"][result["site_rollout"]]
    quoted = [f"{value:.2f}%" for value in effects] + [f"{len(chosen)} of the 240"]
    quoted += [f"about {round(float(value), -3):,.0f}" for value in (gain, chosen.sum())]
    quoted += [" ".join(patro_sim.scenarios("store_pilot").split())]
    assert [text for text in quoted if text not in GUIDE] == []


def test_the_bundled_tables_are_what_their_script_simulates():
    runpy.run_path(shutil.copy(ROOT / "scenarios" / "simulate_stores.py", Path.cwd()))
    for name in "store_weeks.csv", "store_sites.csv":
        assert Path(name).read_text() == (ROOT / "scenarios" / name).read_text()
