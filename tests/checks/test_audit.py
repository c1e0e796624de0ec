import numpy as np
import pytest

from patro_sim._checks import audit
from tests import faulty_engines, stand_ins

pytestmark = pytest.mark.xdist_group("nuts")


@pytest.mark.parametrize(
    ("case", "finding"),
    [
        ("sound", "agrees"),
        ("two modes, and chains in both", "separate modes"),
        ("two modes, and all chains in one", "separate modes"),
        ("a chain in a mode of no weight", "separate modes"),
        ("sd 25% too small", "differs"),
        ("sd 3 times too large", "differs"),
        ("the engine lacks a mode", "differs"),
        ("the engine misplaces a mode", "differs"),
    ],
)
def test_the_blame_for_a_difference_falls_where_it_should(case, finding):
    rng = np.random.default_rng(0)
    assert stand_ins.finding(rng, *stand_ins.CHAINS_AND_ENGINES[case]) == finding


def test_a_sampler_that_diverges_checks_nothing():
    rng, case = np.random.default_rng(0), stand_ins.CHAINS_AND_ENGINES["sd 25% too small"]
    assert stand_ins.finding(rng, *case, divergences=200) == "NUTS unreliable"


def audited(make):
    engine = make()
    record = audit.audit(engine.model, engine, np.random.default_rng(0))
    return audit.audit_status(record), set(record["fit_finding"])


@pytest.mark.slow
def test_a_sound_engine_passes():
    status, findings = audited(faulty_engines.SOUND["counts"])
    assert (status.state, findings) == ("pass", {"agrees"})


def test_a_shift_too_small_for_one_fit_fails_in_their_sum():
    status, findings = audited(faulty_engines.FAULTY["mean 0.1 sd off"])
    assert (status.state, findings) == ("fail", {"agrees"}) and "are higher" in status.detail


@pytest.mark.slow
def test_a_funnel_with_a_vector_of_parameters_is_audited_without_blame():
    status, findings = audited(faulty_engines.SOUND["a centred funnel"])
    assert status.state != "fail" and "agrees" in findings and "failed" not in findings


@pytest.mark.slow
def test_two_modes_are_held_against_nuts_unless_the_engine_loses_one():
    status, findings = audited(faulty_engines.SOUND["two modes"])
    assert status.state != "fail" and "NUTS did not mix" in status.detail
    assert "separate modes" in findings
    assert audited(faulty_engines.FAULTY["one of two modes is lost"])[0].state == "fail"
