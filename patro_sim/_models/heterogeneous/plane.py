"""Where the datasets (d, s²) of a heterogeneous experiment lie."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from patro_sim._models.heterogeneous.variance import TreatedVariance, se_at
from patro_sim._models.normal import Normal
from patro_sim._models.plane import EstimateAndVariance, log_sampling_ratio
from patro_sim._numerics.arrays import Array
from patro_sim._posteriors.base import Cut

_HEAVY_REACH = 16.0  # standard errors, since an unknown variance gives the estimate a t's tails
_WIDEST = 36.0  # in y: a ratio of variances of 1 in 10¹⁶, past which one is lost in the other
# Levels of the variance's prior and of the noise in s², and how much to widen each.
_LEVELS = np.array([1e-7, 0.03, 0.5, 0.97, 1 - 1e-7])
_STRETCH = np.array([-1.1, -1.3, 0, 1, 1.1])
_NEAR_BOUND = 1e4  # times the prior's median; a payoff may put its weight right at such a bound
_SD_RATIOS = np.array([1.0, 1.4, 2.0])  # σ1/σ, at which the break-even effect is found


@dataclass(frozen=True)
class VariancePlane(EstimateAndVariance):
    model: Normal
    prior: TreatedVariance

    @property
    def reach(self) -> float:
        return _HEAVY_REACH

    @property
    def _range(self) -> tuple[float, float]:
        """Where σ1² can lie. The posterior follows s² only this far."""
        return self.model.sigma**2, self.prior.offset + self.prior.component.upper

    @property
    def usual_y(self) -> Array:
        return np.log(self.prior.offset + self.prior.component.bulk[1:4])

    def x_given(self, y: Any, effect: Any) -> tuple[Any, Any]:
        return effect, se_at(self.model, np.clip(np.exp(y), *self._range))

    def break_even_given(self, cut: Cut) -> Callable[[Any], Any]:
        """A quadratic in σ1, which is exact for the built-in payoffs and quick for any."""
        sigma = self.model.sigma
        known = cut(self.prior.given((sigma * _SD_RATIOS) ** 2)) + np.zeros(len(_SD_RATIOS))
        quadratic = np.polyfit(_SD_RATIOS - 1, known, 2)
        return lambda y: np.polyval(
            quadratic, np.sqrt(np.clip(np.exp(y), *self._range)) / sigma - 1
        )

    def y_edges(self) -> Array:
        """At rough quantiles of log s² = log σ1² + noise, and at the ends of σ1²'s range."""
        part = self.prior.component
        quantiles = part.quantile(_LEVELS)
        if part.upper < _NEAR_BOUND * part.centre:
            quantiles[-1] = part.upper
        true = np.log(self.prior.offset + quantiles)
        noise = log_sampling_ratio(self.model.n_treated - 1, _LEVELS)
        reach = np.hypot(true - true[2], noise - noise[2]) * _STRETCH
        corners = np.log(self._range)
        edges = true[2] + noise[2] + np.delete(reach, 2)
        edges = np.clip(edges, corners[0] - _WIDEST, corners[0] + _WIDEST)
        corners = corners[(edges[0] < corners) & (corners < edges[-1])]
        # A corner takes the place of an inner edge that is close to it.
        kept = (np.abs(edges[:, None] - corners) > 0.2 * (edges[2] - edges[1])).all(axis=1)
        kept[[0, -1]] = True
        return np.union1d(edges[kept], corners)
