"""A level's likelihood against a normal: the inner integral wherever effects are related."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

from patro_sim._engines.several.lattices import GRADES
from patro_sim._engines.several.sampled import _Integrals
from patro_sim._models.several.levels import Levels

LIKELIHOODS = {
    "t2": stats.t(2).logpdf,
    "t18": stats.t(18).logpdf,
    "normal": stats.norm.logpdf,
    "no events": lambda level: -np.exp(np.minimum(level, 50)) / 2,
}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_it_holds_at_any_ratio_of_scales_and_any_conflict(name):
    log, rng = LIKELIHOODS[name], np.random.default_rng(0)
    sd = np.exp(rng.uniform(np.log(0.02), np.log(50), 60))
    mean = np.hypot(sd, 1) * rng.uniform(-6, 6 if name != "no events" else 2, 60)
    one = np.ones((1, 1))
    levels = Levels(0 * one, one, np.zeros(1), np.zeros(1), lambda rows, points: log(points))
    integrals = _Integrals(levels, GRADES[-1].points)
    found = integrals(np.zeros(1, dtype=int), mean[None], sd[None] ** 2)[0][0, 0]
    z, step = np.linspace(-12, 12, 24_001, retstep=True)
    expected = logsumexp(log(mean[:, None] + sd[:, None] * z) - z**2 / 2, axis=1) + np.log(step)
    assert_allclose(found, expected, atol=0.01)
