"""An archive as the fits see it: each row's likelihood of its own effect, L_i(τ)."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from patro_sim._archive.families import LocationScale, Real
from patro_sim._numerics.arrays import Array

NEGLIGIBLE = 40.5  # fall in log likelihood, past which a curve counts as 0: nine standard errors


class RowCurves(Protocol):
    """Log-concave likelihood curves, one for each row of an archive."""

    @property
    def effect(self) -> Array:
        """With `se`, a normal curve near each row's own. Searches start from those."""

    @property
    def se(self) -> Array: ...

    @property
    def mode(self) -> Array:
        """Where each curve is highest; or, if it rises for ever, where it has levelled off."""

    @property
    def log_height(self) -> Array:
        """log L_i at its mode."""

    @property
    def support(self) -> tuple[Array, Array]:
        """The ends of the range outside which each curve is negligible."""

    def take(self, rows: Array) -> "RowCurves": ...

    def log_relative(self, rows: Array, at: Array, derivative: int = 0) -> Array:
        """log L_i(τ) − `log_height`, or a derivative in τ. `rows` and `at` broadcast."""

    def log_marginal(
        self, family: LocationScale, location: Real, scale: float, *shape: float
    ) -> tuple[Array, ...]:
        """log ∫ L_i(τ)·π(τ) dτ, then its derivatives in location, log scale and any shape."""


@dataclass(frozen=True)
class NormalCurves:
    """Estimates with standard errors: L_i(τ) = N(effect_i; τ, se_i²)."""

    effect: Array
    se: Array

    @property
    def mode(self) -> Array:
        return self.effect

    @property
    def log_height(self) -> Array:
        return -np.log(self.se * np.sqrt(2 * np.pi))

    @property
    def support(self) -> tuple[Array, Array]:
        reach = np.sqrt(2 * NEGLIGIBLE) * self.se
        return self.effect - reach, self.effect + reach

    def take(self, rows: Array) -> "NormalCurves":
        return NormalCurves(self.effect[rows], self.se[rows])

    def log_relative(self, rows: Array, at: Array, derivative: int = 0) -> Array:
        precision = self.se[rows] ** -2.0
        if derivative == 2:
            return -precision
        error = self.effect[rows] - at
        if derivative == 1:
            return error * precision
        return error * error * (-0.5 * precision)

    def log_marginal(
        self, family: LocationScale, location: Real, scale: float, *shape: float
    ) -> tuple[Array, ...]:
        return family.with_normal_error(self.effect - location, self.se, scale, *shape)
