"""What the data of each arm or segment say of its own level, before they learn from each other."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from patro_sim._numerics.arrays import Array, Quantities
from patro_sim._numerics.panels import LogDensity
from patro_sim._priors.component import Component


@dataclass(frozen=True)
class Noise:
    """A σ that all arms share, with its prior and each dataset's estimate of σ²."""

    prior: Component
    variance: Array
    degrees_of_freedom: float


@dataclass(frozen=True)
class Levels:
    """Effect k is level k less a baseline, and given that the likelihoods are independent.

    Variants share the controls' baseline. For segments it is 0, since each has integrated out its
    own. Without `log` and `log_baseline`, the likelihoods are exactly normal.
    """

    centre: Array  # by dataset and effect
    se: Array  # per unit of σ, where there is `noise`
    baseline: Array  # by dataset
    baseline_se: Array  # 0 where it is known
    log: LogDensity | None = None  # its rows are by dataset and then effect
    log_baseline: LogDensity | None = None  # by dataset, with the baseline's prior
    noise: Noise | None = None
    # What the payoff learns: from log σ where there is `noise`, and otherwise from the baseline.
    learned: Callable[[Array], Quantities] | None = None

    @property
    def count(self) -> int:
        return self.centre.shape[1]

    def log_likelihood(self, rows: Array, points: Array, scale: Array | float = 1.0) -> Array:
        """Up to a constant of each row. `scale` is σ."""
        if self.log:
            return self.log(rows, points)
        se = self.se.ravel()[rows, None] * scale
        return -0.5 * ((points - self.centre.ravel()[rows, None]) / se) ** 2 - np.log(se)

    def log_of_baseline(self, points: Array, scale: Array | float = 1.0) -> Array:
        """At a row of points for each dataset."""
        if not self.baseline_se.any():
            return np.zeros(points.shape)
        if self.log_baseline:
            return self.log_baseline(np.arange(len(points)), points)
        se = self.baseline_se[:, None] * scale
        return -0.5 * ((points - self.baseline[:, None]) / se) ** 2 - np.log(se)
