"""Experiments whose latent values are tied to each other, written as users write them."""

from typing import Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import patro_sim

type Family = Literal["normal", "unknown noise", "count", "overdispersed", "binary", "rate"]
type Tie = Literal["walk", "steps", "AR", "GP", "centred GP", "HSGP", "zero sum", "less mean"]

LENGTH = 8.0  # of a Gaussian process


def outcome(family, level):
    if family == "count":
        return pm.Poisson("y", pm.math.exp(level))
    if family == "overdispersed":
        return pm.NegativeBinomial("y", mu=pm.math.exp(level), alpha=pm.Gamma("alpha", 8, 1))
    if family == "binary":
        return pm.Bernoulli("y", logit_p=level)
    if family == "rate":
        return pm.Binomial("y", n=40, p=pm.math.invlogit(level))
    return pm.Normal("y", level, 1.0 if family == "normal" else pm.LogNormal("noise", 0, 0.4))


def tied(tie, scale, n):
    """n values about zero. A walk's scale is that of a step."""
    periods = np.arange(n, dtype=float)[:, None]
    if tie == "walk":
        start = pm.Normal.dist(0, 0.5)
        return pm.GaussianRandomWalk("trend", sigma=scale, init_dist=start, steps=n - 1)
    if tie == "steps":  # the same walk, not centred
        steps = scale * pm.Normal("step", shape=n - 1)
        return pt.concatenate([[pm.Normal("start", 0, 0.5)], steps]).cumsum()
    if tie == "AR":
        start = pm.Normal.dist(0, 0.5)
        return pm.AR("trend", pm.Beta("rho", 8, 3), sigma=scale, init_dist=start, shape=n)
    if tie == "zero sum":
        return pm.ZeroSumNormal("level", scale, shape=n)
    if tie == "less mean":  # the same levels, in other words
        raw = pm.Normal("raw", shape=n)
        return scale * (raw - raw.mean())
    if tie == "HSGP":
        kernel = scale**2 * pm.gp.cov.ExpQuad(1, ls=pm.LogNormal("length", np.log(LENGTH), 0.3))
        return pm.gp.HSGP(m=[25], c=1.5, cov_func=kernel).prior("trend", X=periods)
    process = pm.gp.Latent(cov_func=scale**2 * pm.gp.cov.Matern32(1, ls=LENGTH))
    return process.prior("trend", X=periods, reparameterize=tie == "GP")


class Switchback(patro_sim.Experiment):
    """One outcome in each of n periods. The change is on in alternate spells."""

    kind = "test_switchback"
    tie: Tie = "walk"
    family: Family = "normal"
    baseline: float = 0.5
    scale: float = 0.2  # the median of its prior
    spell: int = 5
    lift: bool = False  # whether the effect multiplies the level

    @property
    def live(self):
        return np.arange(self.n) // self.spell % 2

    def model(self, effect):
        trend = tied(self.tie, pm.LogNormal("scale", np.log(self.scale), 0.4), self.n)
        level = pm.Normal("baseline", self.baseline, 0.5) + trend
        change = effect * self.live
        return outcome(self.family, level * (1 + change / 4) if self.lift else level + change)


class Wedge(patro_sim.Experiment):
    """n stores start one after another. Their levels sum to zero, under a trend that wanders."""

    kind = "test_wedge"
    periods: int = 12
    family: Family = "normal"

    @property
    def live(self):
        starts = 1 + np.arange(self.n) * (self.periods - 1) // self.n
        return 1.0 * (np.arange(self.periods) >= starts[:, None])

    def model(self, effect):
        level = tied("zero sum", pm.LogNormal("spread", -0.7, 0.3), self.n)
        trend = tied("walk", pm.LogNormal("drift", -1.8, 0.4), self.periods)
        return outcome(self.family, level[:, None] + trend + effect * self.live)


class Contaminated(patro_sim.Experiment):
    """Noise with very heavy tails, so that a few outcomes can pull the levels to a second mode."""

    kind = "test_contaminated"

    def model(self, effect):
        level = pm.Normal("level", pm.Normal("baseline", 0, 5), 0.2, shape=self.n)
        level += effect * self.treated
        return pm.StudentT("y", nu=1, mu=level, sigma=0.3)
