"""With a wide prior on sigma, the rule's boundary curves sharply across the plane of datasets."""

import pytest

import patro_sim
from patro_sim._datasets import listing
from tests.cases import FAULTS

STRAYS = {"contaminate": 0.1, "lower": -0.0123, "upper": 0.0123, "rule": "bayes"}


@pytest.mark.slow
def test_the_worst_place_is_found():
    found = patro_sim.stress(FAULTS / "unknown_sigma.toml", **STRAYS)
    assert found["worst_gap"].item() == pytest.approx(0.000244, abs=5e-7)
    assert found["worst_place"].item() == pytest.approx(-0.003, abs=1e-4)
    assert found["exact"].item()


@pytest.mark.slow
def test_a_scan_on_too_coarse_a_grid_is_not_called_exact(monkeypatch):
    monkeypatch.setattr(listing, "_MOST_PARTS", 1)
    with pytest.warns(patro_sim.Caution, match="finer grid"):
        assert not patro_sim.stress(FAULTS / "unknown_sigma.toml", **STRAYS)["exact"].item()
