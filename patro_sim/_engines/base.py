"""What every engine gives, and what it must be told."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from patro_sim._experiments.normal import Summaries
from patro_sim._numerics.arrays import Array, Nodes
from patro_sim._numerics.panels import Tilt


class Posterior(Protocol):
    """The posteriors of a batch of datasets. Every answer has one entry a dataset."""

    @property
    def nodes(self) -> Nodes:
        """Weighted points over which any expectation can be taken."""

    def cdf(self, effect: Array, strict: bool = False) -> Array:
        """P(τ ≤ effect), or P(τ < effect) if `strict`."""

    def quantile(self, level: float) -> Array: ...


class ExactPosterior(Posterior, Protocol):
    @property
    def log_evidence(self) -> Array:
        """The log density of each dataset's summaries."""

    @property
    def error(self) -> Array:
        """The engine's own estimate of its relative error."""


class Engine(Protocol):
    @property
    def name(self) -> str: ...

    def fit(self, data: Summaries) -> ExactPosterior: ...


def _at_zero(sigma: Array) -> Array:
    return np.zeros(np.shape(sigma))


@dataclass(frozen=True)
class Integrand:
    """What will be integrated against the posterior, so that an engine can place its nodes."""

    cut: Callable[[Array], Array] = _at_zero  # the effect at which integrands jump, by σ1
    rates: tuple[float, ...] = ()  # they may grow like exp(rate·τ)
    variance_rate: float = 0.0  # and like exp(variance_rate·σ1²)
    resolution: int = 1  # parts to cut each panel into, for integrands with sharp bends

    @property
    def tilts(self) -> list[Tilt]:
        return [partial(np.multiply, rate) for rate in self.rates]

    @property
    def rate_range(self) -> tuple[float, float]:
        return min((0.0, *self.rates)), max((0.0, *self.rates))
