"""The closed-form posterior under a normal prior and known variance."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from patro_sim._numerics.arrays import Array, Nodes
from patro_sim._numerics.gauss import gauss_rule
from patro_sim._numerics.panels import Accuracy
from patro_sim._posteriors.base import Needs, Posterior
from patro_sim._posteriors.parts import Plan, normal_panels

# These integrate a normal density to rounding.
PANEL_WIDTH = 4.5  # posterior sd
ORDER = 18
_PLAN = Plan(
    Accuracy(order=ORDER, tolerance=0, negligible=0), tuple(PANEL_WIDTH * np.arange(-2, 3))
)


@dataclass(frozen=True)
class Conjugate:
    """τ | d ~ N(m0 + v0/(v0 + se²)·(d − m0), v), where 1/v = 1/v0 + 1/se²."""

    prior_mean: float
    prior_variance: float
    se: float | Array  # one for all datasets, or one each
    needs: Needs = field(default_factory=Needs)
    name = "conjugate"

    @property
    def posterior_variance(self) -> Any:
        """v, which does not depend on d."""
        return 1 / (1 / self.prior_variance + 1 / self.se**2)

    def fit(self, data: Array, rng: object = None) -> "NormalPosterior":
        surprise = data[:, 0] - self.prior_mean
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
        return normal_nodes(self.mean, self.sd, self.engine.needs)


def normal_nodes(mean: Array, sd: Array | float, needs: Needs) -> Nodes:
    """Gauss panels over each of many normal distributions, with an edge at the integrand's cut."""
    sd = np.broadcast_to(sd, mean.shape)
    # Panels are laid round a mean of 0, so that a far-off mean costs their widths no digits.
    rows = normal_panels(np.zeros(len(mean)), sd, needs.cut({}) - mean, needs, _PLAN)
    effect = mean[rows.owner, None] + gauss_rule(ORDER).points(rows.left, rows.right)
    return Nodes(effect, rows.weight, rows.owner)
