"""Models written as other people write them, against answers found without PyMC."""

import numpy as np
import pytest

from patro_sim._checks.calibration import uniformity_p_value
from patro_sim._engines.choice import fastest_engine
from patro_sim._models.user.own_prior import UserModel
from patro_sim._posteriors.base import Needs
from tests import gallery
from tests.cases import slow

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")

QUICK = (gallery.mediation,)
REPEATS = 16  # of the fit, whose scatter gives the standard error
CALIBRATION_DATASETS = 300


@pytest.mark.parametrize("make", [m if m in QUICK else slow(m) for m in gallery.GALLERY])
def test_the_posterior_is_right_and_drawn_datasets_are_calibrated(make):
    model, mean, sd = make()
    joint = UserModel.checked(model, "effect", None)
    engine = fastest_engine(joint, Needs())
    rng = np.random.default_rng(0)
    nodes = engine.fit(joint.observed.repeat(REPEATS, axis=0), rng).nodes
    for found, exact in (nodes.mean, mean), (nodes.sd, sd):
        allowed = 4 * found.std(ddof=1) / np.sqrt(REPEATS) + 0.002 * sd  # the last for the grids
        assert abs(found.mean() - exact) < allowed < 0.03 * sd

    # An `ordered` transform cannot be drawn from. Every other model must be batched.
    assert engine.name == ("nuts" if make is gallery.ordinal_ratings else "batched")
    if joint.generative:
        truth = joint.draw_truth(rng, CALIBRATION_DATASETS)
        posterior = engine.fit(joint.draw_data(rng, truth), rng)
        assert uniformity_p_value(posterior.pit(truth.effect, rng)) > 1e-3
