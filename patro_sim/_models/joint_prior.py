"""Prior means of a function of the effect and of the quantities that a payoff learns."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from patro_sim._numerics.arrays import Array, Quantities
from patro_sim._posteriors.base import Needs
from patro_sim._posteriors.conditional import Conditional, WeightedPoints
from patro_sim._posteriors.curves import Curves, Integrals, SinhGrid
from patro_sim._posteriors.likelihood import Likelihood
from patro_sim._priors.prior import Prior

_GRID = SinhGrid(half_count=8, step=0.8)
_NODES = 64  # a gain has a corner where the quantities move break-even across a point mass
_TAIL, _ONE_SD = 1e-7, 0.16


def without_data(prior: Prior, points_at: Callable[[Array], WeightedPoints]) -> Likelihood:
    """A flat likelihood, whose curves carry the quantities' prior given the effect.

    `points_at` takes a row of effects, and may answer once for all of them.
    """
    low, high = prior.span(_ONE_SD)
    centre, width = np.array([(low + high) / 2]), np.array([(high - low) / 2 or 1.0])
    points = points_at(np.clip(centre + width * _GRID.z, *prior.span(_TAIL)))
    mass = np.exp(-0.5 * _GRID.z**2) * np.gradient(_GRID.z)
    mass = mass[None, : points.shares.shape[1]]
    found = Conditional.of(points, mass / mass.sum(), _NODES)
    flat = np.zeros((1, len(_GRID.z)))
    found = replace(found, table=found.table + flat, error=found.error + flat)
    return Curves(_GRID, centre, width, np.zeros(1), Integrals(flat, flat), found).likelihood


def joint_mean(
    prior: Prior,
    flat: Likelihood,
    function: Callable[[Array, Quantities], Array],
    needs: Needs,
    cuts: Sequence[float],
) -> float:
    """`flat` is from `without_data`. The function may jump at break-even and at `cuts`."""
    curves = np.arange(len(flat.owner))

    def given_effect(effect: Array) -> Array:
        effects = np.tile(effect.ravel(), (len(curves), 1))
        values = function(effects, flat.quantities(curves, effects))
        return (np.exp(flat.log_weight) @ values).reshape(effect.shape)

    return prior.expect(given_effect, needs.tilts, [*np.unique(flat.cuts(needs)), *cuts])
