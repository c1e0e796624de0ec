"""Variances at which an integrand has a corner, which no smooth rule can integrate across.

The break-even effect moves with σ1. Where it passes a point mass of the prior, or anything
nearly as sharp, the oracle changes its mind about that whole mass at once.
"""

from collections.abc import Callable

import numpy as np

from patro_sim._models.heterogeneous.variance import TreatedVariance
from patro_sim._numerics.arrays import Array
from patro_sim._posteriors.base import Cut
from patro_sim._priors.component import Component
from patro_sim._priors.prior import Prior

# The inverse-gamma part v is scanned from below its bulk to far into its long upper tail.
_SCAN_BELOW = 0.1
_SCAN_ABOVE = 1e3
_SCAN_POINTS = 65
_SAME_CORNER = 1e-5  # in log v
# A part's spread, over how far the break-even effect moves as σ1² grows by half:
_SPIKE = 1 / 3  # under this it is nearly a point mass
_NARROW = 2  # and under this its centre is worth a cut
_NEAR_BOUND = 4  # spreads from the centre; the density jumps at a bound this close


def variance_corners(prior: TreatedVariance, of_effect: Prior, cut: Cut) -> Array:
    """Ascending values of σ1²'s inverse-gamma part."""
    return _corners(prior, of_effect, cut, _sharp_places)


def crosses_a_spike(prior: TreatedVariance, of_effect: Prior, cut: Cut) -> bool:
    """Whether the break-even effect passes a point mass, or a part that is nearly as narrow."""
    return len(_corners(prior, of_effect, cut, _spike_flanks)) > 0


def _corners(
    prior: TreatedVariance,
    of_effect: Prior,
    cut: Cut,
    places_in: Callable[[Component, float], list[float]],
) -> Array:
    """Each v at which the cut passes a point mass, or one of `places_in(component, move)`."""
    part = prior.component

    def cut_at(free: Array) -> Array:
        return cut(prior.given(prior.offset + free)) + np.zeros(len(free))

    low = max(part.lower * (1 + 1e-6), _SCAN_BELOW * part.bulk[0])
    grid = np.geomspace(low, min(part.upper, _SCAN_ABOVE * part.bulk[-1]), _SCAN_POINTS)
    cuts = cut_at(grid)
    places = [place for _, place in of_effect.atoms]
    for _, component in of_effect.components:
        variance = prior.offset + grid[np.abs(cuts - component.centre).argmin()]
        with np.errstate(invalid="ignore"):  # a payoff may never break even
            move = np.ptp(cut(prior.given(variance * np.array([1, 1.5]))))
        places += places_in(component, move)
    crossings = [(place, k) for place in places for k in np.flatnonzero(np.diff(cuts > place))]
    corners = np.sort([_crossing(cut_at, place, *grid[k : k + 2]) for place, k in crossings])
    return corners[np.diff(np.log(corners), prepend=-np.inf) > _SAME_CORNER]


def _spike_flanks(part: Component, move: float) -> list[float]:
    return [part.bulk[0], part.bulk[-1]] if part.spread < _SPIKE * move else []


def _sharp_places(part: Component, move: float) -> list[float]:
    reach = _NEAR_BOUND * part.spread
    bounds = [bound for bound in (part.lower, part.upper) if abs(bound - part.centre) < reach]
    centre = [part.centre] if part.spread < _NARROW * move else []
    return bounds + centre + _spike_flanks(part, move)


def _crossing(function: Callable[[Array], Array], level: float, low: float, high: float) -> float:
    """To 128⁻⁴ of the bracket, by grids: a user's payoff costs as much to ask once as often."""
    for _ in range(4):
        grid = np.linspace(low, high, 129)
        k = np.argmax(np.diff(function(grid) > level))
        low, high = grid[k : k + 2]
    return (low + high) / 2
