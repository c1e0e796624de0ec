"""Datasets whose true effect lies where their posterior has no mass, as when a mode is lost."""

import numpy as np

from patro_sim._engines.base import Posterior
from patro_sim._numerics.arrays import Array

_NO_MASS = 1e-9
_ROUNDING = 1e-9  # relative, so that an effect at a point mass counts as on it


def stray_regret(posterior: Posterior, effect: Array, realised: Array) -> Array:
    """By rule: the number of stray datasets on which it has regret, and the sum of that regret.

    A dataset is stray if no mass lies within half of the way from its true effect to the
    posterior's mean, nor within one sd. A normal posterior would have to be 12 sd out. `realised`
    is by dataset and rule, for the first datasets, which are those that have a true effect.
    """
    nodes = posterior.nodes
    reach = np.maximum(np.abs(effect - nodes.mean) / 2, nodes.sd) + _ROUNDING * np.abs(effect)
    mass = posterior.cdf(effect + reach) - posterior.cdf(effect - reach, strict=True)
    regret = realised[mass[: len(realised)] < _NO_MASS]
    return np.array([(regret > 0).sum(axis=0), regret.sum(axis=0)])
