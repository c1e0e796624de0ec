"""Experiments with a latent value for each unit, and others, written as users write them."""

from typing import Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import patro_sim


def standard(name, shape, disguised):
    """A standard normal, which the engine cannot tell for one if it is `disguised`."""
    return pm.SkewNormal(name, alpha=0, shape=shape) if disguised else pm.Normal(name, shape=shape)


class Levels(patro_sim.Experiment):
    """A level for each store, seen for some weeks."""

    kind = "test_levels"
    weeks: int = 4
    family: Literal["normal", "count", "binary"] = "normal"
    centred: bool = False
    indexed: bool = False  # a row for each store and week, in no order
    near_zero: bool = False  # whether the spread may be
    disguised: bool = False

    def model(self, effect):
        baseline = pm.Normal("baseline", 0, 10 if self.family == "normal" else 1)
        if self.near_zero:
            spread = pm.HalfNormal("spread", 0.5)
        else:
            spread = pm.LogNormal("spread", -0.5, 0.4)
        if self.centred:
            level = pm.Normal("level", baseline + effect * self.treated, spread, shape=self.n)
        else:
            store = standard("store", self.n, self.disguised)
            level = baseline + spread * store + effect * self.treated
        level = level[self.store] if self.indexed else level[:, None]
        shape = self.n * self.weeks if self.indexed else (self.n, self.weeks)
        if self.family == "count":
            return pm.Poisson("sales", pm.math.exp(level), shape=shape)
        if self.family == "binary":
            return pm.Bernoulli("sales", logit_p=level, shape=shape)
        return pm.Normal("sales", level, 1.0, shape=shape)

    @property
    def store(self):
        return np.random.default_rng(0).permutation(np.arange(self.n).repeat(self.weeks))


class OwnEffects(patro_sim.Experiment):
    """Two latent values a store: its level, and its own effect, which shows in the later weeks."""

    kind = "test_own_effects"
    counts: bool = False
    disguised: bool = False

    def model(self, effect):
        store = standard("store", self.n, self.disguised)
        level = pm.Normal("baseline", 1, 1) + pm.HalfNormal("spread", 0.5) * store
        variance = pm.InverseGamma("variance", 4, 0.5)
        own = pm.Normal("own", effect, pm.math.sqrt(variance), shape=self.n)
        mean = level[:, None] + (own * self.treated)[:, None] * np.array([0, 0, 1, 1])
        if self.counts:
            return pm.Poisson("sales", pm.math.exp(mean))
        return pm.Normal("sales", mean, 1.0)


class Crossed(patro_sim.Experiment):
    """Stores and weeks both have levels, and the noise is unknown."""

    kind = "test_crossed"

    def model(self, effect):
        store = pm.Normal("store", 0, pm.LogNormal("spread", -0.5, 0.4), shape=self.n)
        mean = (store + effect * self.treated)[:, None] + pm.Normal("week", 0, 1, shape=6)
        return pm.Normal("sales", mean, pm.LogNormal("sigma", 0, 0.3))


class Regression(patro_sim.Experiment):
    """Correlated covariates, and noise of unknown size."""

    kind = "test_regression"
    covariates: int = 8
    disguised: bool = False

    @property
    def design(self):
        rng = np.random.default_rng(0)
        return rng.normal(size=(self.n, self.covariates)) + rng.normal(size=(self.n, 1))

    def model(self, effect):
        mean = (
            self.design @ standard("slopes", self.covariates, self.disguised)
            + effect * self.treated
        )
        return pm.Normal("sales", mean, pm.LogNormal("sigma", 0, 0.5))


class Autocorrelated(patro_sim.Experiment):
    """Periods with AR(1) noise, as one multivariate normal."""

    kind = "test_autocorrelated"

    def model(self, effect):
        lags = np.abs(np.subtract.outer(np.arange(self.n), np.arange(self.n)))
        covariance = pm.Beta("rho", 4, 4) ** pt.as_tensor(lags)
        mean = pm.Normal("baseline", 0, 5) + effect * self.treated
        return pm.MvNormal("sales", mean, cov=covariance)


class Known(patro_sim.Experiment):
    """No parameter but the effect."""

    kind = "test_known"

    def model(self, effect):
        return pm.Bernoulli("bought", logit_p=effect * self.treated - 1)


class SignUnseen(patro_sim.Experiment):
    """The data see the effect's square, and only faintly its sign."""

    kind = "test_sign_unseen"

    def model(self, effect):
        mean = pm.math.stack([effect**2 + pm.Normal("baseline", 0, 0.06), effect])
        return pm.Normal("outcome", mean, np.array([0.08, 2.0]))
