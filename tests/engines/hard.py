"""Small models whose posteriors are slow to find."""

import numpy as np
import pymc as pm

import patro_sim

# By store and week.
SALES = np.c_[
    [0, 31, 0, 12, 0, 0, 0, 20, 45, 0, 140, 0, 25, 0, 6, 90],
    [0, 0, 0, 15, 0, 66, 0, 17, 51, 9, 0, 0, 30, 71, 8, 102],
]


class OftenClosed(patro_sim.Experiment):
    """A store that sold nothing may have been closed, or may have a low level."""

    kind = "test_often_closed"

    def model(self, effect):
        level = pm.Normal("level", 0, 2, shape=self.n) + pm.Normal("base", 3, 0.3)
        rate = pm.math.exp(level + effect * self.treated)
        return pm.ZeroInflatedPoisson("y", psi=0.7, mu=rate[:, None], shape=(self.n, 2))


def two_metrics():
    treated = np.repeat([0.0, 1.0], 15)[:, None] * [1, 0]
    metrics = np.random.default_rng(2).normal(size=(30, 2)) + treated
    with pm.Model() as model:
        factor = pm.LKJCorr("factor", n=2, eta=2)
        pm.MvNormal("y", pm.Normal("effect", 0, 2) * treated, chol=factor, observed=metrics)
    return model
