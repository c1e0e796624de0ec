"""The closed-form posterior under a normal prior and known variance."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from patro_sim._engines.base import Integrand, Posterior
from patro_sim._experiments.normal import Summaries
from patro_sim._numerics.arrays import Array, Nodes
from patro_sim._numerics.gauss import gauss_rule

REACH = 9.0  # posterior sd
PANEL_WIDTH = 4.5
ORDER = 18


@dataclass(frozen=True)
class Conjugate:
    prior_mean: float
    prior_variance: float
    se: float | Array  # one for all datasets, or one each
    sigma: float
    integrand: Integrand = field(default_factory=Integrand)
    name = "conjugate"

    @property
    def posterior_variance(self) -> Any:
        """v, which does not depend on d."""
        return 1 / (1 / self.prior_variance + 1 / self.se**2)

    def fit(self, data: Summaries, rng: object = None) -> "NormalPosterior":
        surprise = data.difference - self.prior_mean
        total = self.prior_variance + self.se**2
        return NormalPosterior(
            mean=self.prior_mean + self.prior_variance / total * surprise,
            sd=np.sqrt(self.posterior_variance),
            log_evidence=-0.5 * (surprise**2 / total + np.log(2 * np.pi * total)),
            error=np.zeros(len(surprise)),
            engine=self,
        )


@dataclass(frozen=True)
class NormalPosterior(Posterior):
    mean: Array
    sd: Any
    log_evidence: Array
    error: Array
    engine: Conjugate

    @property
    def size(self) -> int:
        return len(self.mean)

    def cdf(self, effect: Array, strict: bool = False) -> Array:
        return ndtr((effect - self.mean) / self.sd)

    def quantile(self, level: Array | float) -> Array:
        return self.mean + self.sd * ndtri(level)

    @cached_property
    def nodes(self) -> Nodes:  # type: ignore[override]
        return normal_nodes(self.mean, self.sd, self.engine.integrand, self.engine.sigma)


def normal_nodes(mean: Array, sd: Array | float, integrand: Integrand, sigma: float) -> Nodes:
    """Gauss panels over each of many normal distributions, with an edge at the integrand's cut."""
    sd, noise = np.broadcast_to(sd, mean.shape), np.array(sigma)
    down, up = integrand.rate_range
    low, high = down * sd - REACH, up * sd + REACH
    panels = int(np.ceil((high - low).max() / PANEL_WIDTH)) * integrand.resolution
    cut = np.clip((integrand.cut(noise) - mean) / sd, low, high)
    edges = np.sort(np.column_stack([np.linspace(low, high, panels + 1, axis=1), cut]), axis=1)
    owner, k = np.nonzero(np.diff(edges, axis=1) > 0)
    left, right, rule = edges[owner, k], edges[owner, k + 1], gauss_rule(ORDER)
    scores = rule.points(left, right)
    weight = np.exp(-0.5 * scores**2) * rule.weights * (right - left)[:, None]
    weight /= np.bincount(owner, weight.sum(axis=1))[owner, None]
    return Nodes(mean[owner, None] + sd[owner, None] * scores, weight, noise, owner)
