"""What a posterior answers, what finds one, and what that must be told of the payoff."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol

import numpy as np

from patro_sim._numerics.arrays import Array, Nodes, Quantities
from patro_sim._numerics.panels import Tilt


class Posterior:
    """p(effect, other quantities | dataset), for each of a batch of datasets.

    This is all that rules and regret ever see of the data, apart from the classical estimate.
    Every answer is an array with one entry for each dataset:

    - `nodes` are weighted points, over which any expectation is a sum.
    - `cdf` and `quantile` are of the effect alone.
    - `error` and `effective_draws` say how far to trust the rest, and go into every error bar.

    The defaults suit an exact method and a prior of one part.
    """

    nodes: Nodes
    error: Array  # the method's own estimate of its relative error, apart from Monte Carlo noise
    log_evidence: Array  # the log density of each dataset, where the method finds it

    # Where rows are variants: joint draws by choice, draw and variant. See `Effects`. After the
    # variants come any quantities, in the order that `nodes` has them.
    joint: Array | None = None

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

    def fit(self, data: Array, rng: np.random.Generator | None = None) -> Posterior:
        """Every dataset gets a posterior. An engine that samples takes its draws from `rng`."""


class Method(Protocol):
    """One way to posteriors, which says of each dataset whether it has succeeded."""

    @property
    def name(self) -> str: ...

    @property
    def diagnostic(self) -> str:
        """What the diagnostic measures. Smaller is better."""

    @property
    def limit(self) -> float: ...

    def attempt(self, data: Array, rng: np.random.Generator) -> tuple[Posterior, Array, Array]:
        """The posteriors, each one's diagnostic, and whether it is good enough."""


type Cut = Callable[[Quantities], Array]
"""The break-even effect, given the other quantities. Regret has a corner there."""


def _at_zero(given: Quantities) -> Array:
    return np.zeros(())


@dataclass(frozen=True)
class Needs:
    """What will be integrated against the posterior, so that an engine can place its nodes."""

    cut: Cut = _at_zero
    rates: tuple[float, ...] = ()  # integrands may grow like exp(rate·τ)
    quantity_rates: dict[str, float] = field(default_factory=dict)  # and so in each quantity
    resolution: int = 1  # parts to cut each panel into, for integrands with sharp bends
    rough: bool = False  # whether four digits will do

    @property
    def tilts(self) -> list[Tilt]:
        return [partial(np.multiply, rate) for rate in self.rates]

    @property
    def rate_range(self) -> tuple[float, float]:
        return min((0.0, *self.rates)), max((0.0, *self.rates))
