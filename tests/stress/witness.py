"""Checks of a worst case by other means than the search."""

import json

import pytest

import patro_sim
from tests.cases import REFERENCE

SCENARIO = REFERENCE / "stress" / "stress_newsvendor.toml"
EXPECTED = json.loads((REFERENCE / "stress" / "expected.json").read_text())["stress_newsvendor"]


def confirm(cli, found, folder):
    """`solve` gives the same figures, and Monte Carlo agrees, at the true effects too."""
    path = f"{folder}/worst.toml"
    assert cli.json("solve", path)["cells"][0]["rules"] == found["rules"]
    sampled = patro_sim.run(path, overrides={"simulation.datasets": 400_000})
    sampled = sampled.isel(cell=0).sel(rule=found["rule"])
    regret = found["rules"][found["rule"]]["regret"]
    for name, value in ("gap_to_bayes", found["gap_to_bayes"]), ("realised_regret", regret):
        error = sampled[f"{name}_mcse"].item()
        assert sampled[name].item() == pytest.approx(value, abs=4 * error)
        assert error < 0.02 * value
