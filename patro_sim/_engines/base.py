"""What every engine gives, and what it must be told."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from patro_sim._experiments.joint import Datasets
from patro_sim._numerics.arrays import Array, Nodes
from patro_sim._numerics.panels import Tilt


class Posterior:
    """The posteriors of a batch of datasets, as `Distributions`, with how far to trust them.

    The defaults suit an exact method and a prior of one part.
    """

    nodes: Nodes
    error: Array  # the method's own estimate of its relative error, apart from Monte Carlo noise
    log_evidence: Array  # the log density of each dataset, where the method finds it

    def cdf(self, effect: Array, strict: bool = False) -> Array:
        raise NotImplementedError

    def quantile(self, level: Array | float) -> Array:
        raise NotImplementedError

    @property
    def size(self) -> int:
        return self.nodes.size

    @property
    def shares(self) -> Array:
        """By dataset, the posterior probability of each part of the prior."""
        return np.ones((self.size, 1))

    @property
    def effective_draws(self) -> Array:
        return np.full(self.size, np.inf)

    @property
    def diagnostics(self) -> dict[str, Array]:
        """Further figures for each dataset, by name."""
        return {}

    def split(self) -> tuple["Posterior", "Posterior"]:
        """Two versions whose Monte Carlo errors are independent."""
        return self, self

    def pit(self, effect: Array, rng: np.random.Generator) -> Array:
        """Where each true effect falls in its posterior, spread at random over a point mass."""
        below, up_to = self.cdf(effect, strict=True), self.cdf(effect)
        return below + rng.random(self.size) * (up_to - below)


class Engine(Protocol):
    """Turns datasets into posteriors, a batch at a time. It knows nothing of payoffs or rules."""

    @property
    def name(self) -> str: ...

    def fit(self, data: Datasets, rng: np.random.Generator | None = None) -> Posterior:
        """Every dataset gets a posterior. An engine that samples takes its draws from `rng`."""


def _at_zero(sigma: Array) -> Array:
    return np.zeros(np.shape(sigma))


@dataclass(frozen=True)
class Integrand:
    """What will be integrated against the posterior, so that an engine can place its nodes."""

    cut: Callable[[Array], Array] = _at_zero  # the effect at which integrands jump, by σ1
    rates: tuple[float, ...] = ()  # they may grow like exp(rate·τ)
    variance_rate: float = 0.0  # and like exp(variance_rate·σ1²)
    resolution: int = 1  # parts to cut each panel into, for integrands with sharp bends
    gauss_order: int = 0  # if smooth but costly: nodes for each σ1² and side of the cut
    rough: bool = False  # whether four digits will do

    @property
    def tilts(self) -> list[Tilt]:
        return [partial(np.multiply, rate) for rate in self.rates]

    @property
    def rate_range(self) -> tuple[float, float]:
        return min((0.0, *self.rates)), max((0.0, *self.rates))
