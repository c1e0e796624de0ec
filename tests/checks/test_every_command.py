"""Drawn datasets are audited by NUTS, whichever command drew them."""

import warnings
from dataclasses import replace

import pytest

import patro_sim
from patro_sim._posteriors.curves import Curves
from tests.cases import scenario

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("nuts")]

DRAWN = scenario(
    experiment={"n": 10, "outcome": "student_t", "nu": 5, "sigma": 1.0},
    simulation={"datasets": 1000},
)
STRAYS = {"contaminate": 0.1, "lower": -1, "upper": 1}
COMMANDS = {
    "solve": lambda: patro_sim.solve(DRAWN),
    "run": lambda: patro_sim.run(DRAWN, report=False),
    "design": lambda: patro_sim.design(DRAWN, population=40),
    "stress": lambda: patro_sim.stress(DRAWN, **STRAYS),
    "hedge": lambda: patro_sim.hedge(DRAWN, **STRAYS),
}


def complaints_of_nuts(command):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", patro_sim.Caution)
        COMMANDS[command]()
    return [each for each in caught if "NUTS" in str(each.message)]


@pytest.mark.parametrize("command", COMMANDS)
def test_a_sound_engine_draws_no_complaint(command):
    assert not complaints_of_nuts(command)


@pytest.mark.parametrize("command", COMMANDS)
def test_an_engine_that_misplaces_the_likelihood_is_found_out(command, monkeypatch):
    sound = Curves.of

    def misplaced(*arguments):
        curves = sound(*arguments)
        return replace(curves, centre=curves.centre + 0.3 * curves.width)

    monkeypatch.setattr(Curves, "of", misplaced)
    assert complaints_of_nuts(command)
