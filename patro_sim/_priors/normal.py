"""Untruncated normal components, which need no survey: a mixture may hold thousands."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.special import ndtri

from patro_sim._numerics.arrays import Array
from patro_sim._numerics.panels import Tilt, integrate
from patro_sim._priors.component import FINE, LADDER, Component, Tail, check_spread, weighted
from patro_sim._priors.family import Distribution, normal_log_density

_QUARTILE_RANGE = 2 * float(ndtri(0.75))  # of a standard normal
_REACH = 9  # sd, at which quantiles stop, so that levels of 0 and 1 give finite ones


@dataclass(frozen=True)
class NormalComponent(Component):
    """A normal, with closed forms in place of a `Component`'s quadrature."""

    mean: float
    sd: float

    @classmethod
    def of(cls, distribution: Distribution, mean: float, sd: float) -> "NormalComponent":
        check_spread(mean, _QUARTILE_RANGE * sd)
        return cls(distribution, -np.inf, np.inf, mean, _QUARTILE_RANGE * sd, mean, sd)

    @property
    def log_mass(self) -> float:
        return 0.0

    def quantile(self, levels: Array | Sequence[float]) -> Array:
        return self.mean + self.sd * np.clip(ndtri(levels), -_REACH, _REACH)

    @cached_property
    def knots(self) -> Array:
        return self.mean + self.sd * _standard_knots()

    @cached_property
    def tails(self) -> dict[int, Tail]:
        return {-1: Tail(), 1: Tail()}


@cache
def _standard_knots() -> Array:
    return Component(Distribution.named("Normal", {}), -np.inf, np.inf, 0, _QUARTILE_RANGE).knots


def expect_each(
    parts: Sequence[NormalComponent],
    function: Callable[[Array], Array],
    tilts: Sequence[Tilt],
    cuts: Sequence[float],
) -> Array:
    """`Component.expect` for many normals in one quadrature."""
    mean, sd, unit = np.array([(part.mean, part.sd, part.unit) for part in parts]).T[..., None]
    ladder = LADDER if len(tilts) else LADDER[:4]  # only a tilt puts mass past 80 sd
    edges = mean + unit * np.concatenate([-ladder[::-1], [0], ladder])
    corners = np.clip(np.asarray(cuts, dtype=float), edges[:, :1], edges[:, -1:])
    mesh = integrate(
        lambda part, points: normal_log_density(points, mean[part], sd[part]),
        np.sort(np.hstack([edges, corners])),
        FINE,
        tilts,
    )
    return np.bincount(mesh.owner, weighted(function, mesh), len(parts))
