"""One experiment's posterior as the prior of the next: its point masses, and a few normals."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtr

from patro_sim._numerics.arrays import TINY, Array, normalised
from patro_sim._posteriors.base import Posterior
from patro_sim._priors.family import normal_log_density
from patro_sim._priors.prior import Prior
from patro_sim._priors.spec import PriorSpec

_COMPONENTS = 1, 2, 3, 4, 6, 9, 14
_GROUPS = 800  # of nodes, to which a mixture is fitted
_EM_STEPS = 400
_NO_WEIGHT = 1e-12
_FARTHEST = 5e-3  # between the distribution functions, apart from any Monte Carlo noise
_LEVELS = np.linspace(0.02, 0.98, 25)


def ever_closer(posterior: Posterior, prior: Prior) -> Iterator[PriorSpec]:
    """Mixtures with more and more components, from the first that follows the posterior."""
    effect, weight = posterior.nodes.effect.ravel(), posterior.nodes.weight.ravel()
    places = np.unique([place for _, place in prior.atoms])
    atoms = [({"dist": "DiracDelta", "c": float(x)}, weight[effect == x].sum()) for x in places]
    smooth = ~np.isin(effect, places) & (weight > 0)
    if (mass := weight[smooth].sum()) < _NO_WEIGHT:
        yield _mixture(atoms)
        return
    points, shares, within = _grouped(effect[smooth], weight[smooth] / mass)
    checked = np.array([posterior.quantile(level)[0] for level in _LEVELS])
    below = np.array([posterior.cdf(np.array([x]))[0] for x in checked])
    below -= [sum(w for table, w in atoms if table["c"] <= x) for x in checked]  # type: ignore[operator]
    allowed = _FARTHEST + posterior.effective_draws[0] ** -0.5
    for count in _COMPONENTS:
        weights, means, sds = _fitted(points, shares, within, count)
        distance = np.abs(mass * ndtr((checked[:, None] - means) / sds) @ weights - below).max()
        if distance < allowed or count == _COMPONENTS[-1]:
            pairs = zip(means.tolist(), sds.tolist(), strict=True)
            normals = [{"dist": "Normal", "mu": mean, "sigma": sd} for mean, sd in pairs]
            yield _mixture([*atoms, *zip(normals, mass * weights, strict=True)])


def _grouped(effect: Array, weight: Array) -> tuple[Array, Array, Array]:
    """The mean, the weight and the variance of each of some runs of neighbouring nodes."""
    order = np.argsort(effect)
    group = np.arange(len(order)) * min(_GROUPS, len(order)) // len(order)
    effect, weight = effect[order], weight[order]
    shares = np.bincount(group, weight)
    means = np.bincount(group, weight * effect) / shares
    return means, shares, np.bincount(group, weight * (effect - means[group]) ** 2) / shares


def _fitted(points: Array, shares: Array, within: Array, count: int) -> tuple[Array, Array, Array]:
    """Weights, means and sds by EM, which keeps the mean and the variance exactly."""
    start = np.minimum((count * (shares.cumsum() - shares / 2)).astype(int), count - 1)
    member = np.eye(count)[start]
    for _ in range(_EM_STEPS if count > 1 else 1):
        mass = member * shares[:, None]
        weights = mass.sum(axis=0) + TINY
        means = points @ mass / weights
        squares = (points[:, None] - means) ** 2 + within[:, None]
        sds = np.sqrt((mass * squares).sum(axis=0) / weights) + _NO_WEIGHT * np.ptp(points) + TINY
        with np.errstate(over="ignore"):
            logs = normal_log_density(points[:, None], means, sds) - within[:, None] / sds / sds / 2
        member = normalised(logs + np.log(weights))[0]
    return weights, means, sds


def _mixture(weighted: list[tuple[dict[str, object], float]]) -> PriorSpec:
    tables, weights = zip(*((t, float(w)) for t, w in weighted if w > _NO_WEIGHT), strict=True)
    shares = [weight / sum(weights) for weight in weights]
    return PriorSpec.model_validate({"dist": "Mixture", "w": shares, "components": list(tables)})
