"""Models as PyMC's users write them, each of which once got a wrong number or none."""

import pytest

import patro_sim
from tests.faults import models

pytestmark = pytest.mark.xdist_group("own models")


def test_parameters_are_matched_by_name():
    decision = patro_sim.decide(models.PLAIN, model=models.reordered())
    assert decision["posterior_mean"].item() == pytest.approx(-0.024138, abs=0.003)
    assert decision["posterior_sd"].item() == pytest.approx(0.45486, rel=0.01)
