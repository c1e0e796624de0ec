"""Any prior as a mixture of normals and point masses, which normal data update in closed form."""

from functools import lru_cache

import numpy as np
from scipy.special import ndtr

from patro_sim._numerics.arrays import Array
from patro_sim._numerics.binning import as_normals
from patro_sim._priors.component import Component
from patro_sim._priors.family import normal_log_density
from patro_sim._priors.normal import NormalComponent
from patro_sim._priors.prior import Prior

_STEPS = 0.6, 0.4, 0.25, 0.15, 0.1, 0.06  # between normals, in units of the local scale
_TAIL = 1e-12
_CUTS = 400  # about each feature, so that every normal has many points
_PROBES = ndtr(np.linspace(-3.5, 3.5, 57))


@lru_cache(maxsize=32)
def normals_for(prior: Prior, scale: float, tolerance: float) -> tuple[Array, float]:
    """Rows of weights, means and variances; and the density's mean relative error.

    It is the density of an estimate with the standard error `scale`, which blurs finer detail.
    """
    columns = [np.array([[weight], [place], [0.0]]) for weight, place in prior.atoms]
    error = 0.0
    for weight, part in prior.components:
        table, own_error = _of_part(part, scale, tolerance)
        columns.append(table * [[weight], [1], [1]])
        error += weight * own_error
    return np.hstack(columns), error


def _of_part(part: Component, scale: float, tolerance: float) -> tuple[Array, float]:
    if isinstance(part, NormalComponent):
        return np.array([[1], [part.mean], [part.sd**2]]), 0.0
    low, high = part.quantile([_TAIL, 1 - _TAIL])
    scale = min(scale, part.spread / 2)
    corners = [x for x in (part.lower, part.upper, *part.distribution.kinks()) if np.isfinite(x)]
    features = [(part.centre, part.spread), *((corner, scale) for corner in corners)]
    cuts = []
    for x, width in features:
        first, last = np.arcsinh([(low - x) / width, (high - x) / width])
        cuts.append(x + width * np.sinh(np.linspace(first, last, _CUTS)))
    points, weight = part.nodes(np.concatenate(cuts))
    kept = (low <= points) & (points <= high)
    points, weight = points[kept], weight[kept]
    position = np.sum([np.arcsinh((points - x) / width) for x, width in features], axis=0)

    probes = part.quantile(_PROBES)[:, None]
    exact = np.exp(normal_log_density(probes, points, scale)) @ weight
    for step in _STEPS:
        found = np.vstack(as_normals(points[None], weight[None], position[None] / step))
        mass, mean, sd = found[:, found[0] > 0]
        density = np.exp(normal_log_density(probes, mean, np.hypot(sd, scale))) @ mass
        error = np.average(np.abs(density / exact - 1), weights=np.gradient(_PROBES))
        if error < tolerance:
            break
    return np.array([mass, mean, sd**2]), float(error)
