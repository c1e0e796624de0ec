"""What a payoff learns from variants: one parameter that they share, jointly with each effect.

One dataset keeps all of that parameter's points. In a batch, three stand for them at each effect.
"""

from dataclasses import replace
from itertools import accumulate

import numpy as np

from patro_sim._engines.several.lattices import Grade
from patro_sim._models.several.levels import Levels
from patro_sim._numerics.arrays import TINY, Array, Nodes
from patro_sim._posteriors.tabulated import Tabulated

_POWERS = range(5)
_LEAST_VARIANCE = 1e-12  # of log σ or of a baseline, under which it is known at that effect
_BIN_WIDTH, _OUTER_BIN = 0.5, 10  # in an effect's posterior sd; and counted from the middle one


def with_lattice(
    posterior: Tabulated, levels: Levels, lattice: Array, mass: Array, grade: Grade
) -> Tabulated:
    """`lattice` is the parameter by dataset and place; `mass` by place, and then as nodes are."""
    values = lattice[posterior.nodes.owner // levels.count].T[..., None]
    if grade.alone:
        return _with(posterior, levels, values, (mass + TINY) / (mass + TINY).sum(axis=0))
    middle = values.mean(axis=0)
    sums = [np.einsum("hrp,hr->rp", mass, (values - middle)[..., 0] ** k) for k in _POWERS]
    points, shares = three_points(np.array(sums))
    return _with(posterior, levels, np.clip(middle + points, values[0], values[-1]), shares)


def with_draws(
    posterior: Tabulated, levels: Levels, baseline: Array, effect: Array, mass: Array, grade: Grade
) -> Tabulated:
    """`baseline` is by dataset and draw, and the others by dataset, effect, draw and point."""
    assert levels.learned
    _, count, draws, width = effect.shape
    drawn = baseline.repeat(count, axis=0)
    if grade.alone:
        rows = effect.reshape(-1, width), mass.reshape(-1, width), np.arange(count).repeat(draws)
        return replace(
            posterior, with_quantities=Nodes(*rows, levels.learned(drawn.reshape(-1, 1)))
        )

    # What a line in the effect leaves of the baseline changes slowly, so it can be binned.
    nodes, values = posterior.nodes, drawn.repeat(width, axis=1)
    effect, mass = effect.reshape(values.shape), mass.reshape(values.shape)
    score, bins = _binned(nodes, np.arange(nodes.size), effect)
    centre, slope = (np.vecdot(mass, x)[:, None] for x in (values, values * score))
    rest, size = values - centre - slope * score, nodes.size * (2 * _OUTER_BIN + 1)
    terms = accumulate([rest] * _POWERS[-1], np.multiply, initial=mass)
    sums = [np.bincount(bins.ravel(), term.ravel(), size) for term in terms]
    points, shares = three_points(np.array(sums))
    score, bins = _binned(nodes, nodes.owner, nodes.effect)
    points = centre[nodes.owner] + slope[nodes.owner] * score + points[:, bins]
    low, high = nodes.spread(drawn.min(axis=1)), nodes.spread(drawn.max(axis=1))
    return _with(posterior, levels, np.clip(points, low, high), shares[:, bins])


def _binned(nodes: Nodes, owner: Array, effect: Array) -> tuple[Array, Array]:
    """Rows of effects in their posteriors' sd, and their bins among those of all posteriors."""
    score = (effect - nodes.mean[owner, None]) / nodes.sd[owner, None]
    own = np.clip(np.rint(score / _BIN_WIDTH), -_OUTER_BIN, _OUTER_BIN).astype(int)
    return score, owner[:, None] * (2 * _OUTER_BIN + 1) + _OUTER_BIN + own


def _with(posterior: Tabulated, levels: Levels, values: Array, shares: Array) -> Tabulated:
    """The parameter's `values` and their `shares` are by point, and then as the nodes are."""
    assert levels.learned
    nodes = posterior.nodes
    effect, owner = (x.repeat(len(shares), axis=0) for x in (nodes.effect, nodes.owner))
    weight, shared = (
        x.swapaxes(0, 1).reshape(len(owner), -1) for x in (nodes.weight * shares, values)
    )
    return replace(posterior, with_quantities=Nodes(effect, weight, owner, levels.learned(shared)))


def three_points(sums: Array) -> tuple[Array, Array]:
    """The mean and two other points, with shares that match these sums of the powers 0 to 4."""
    mean, second, third, fourth = sums[1:] / (sums[0] + TINY)
    variance = np.maximum(second - mean**2, _LEAST_VARIANCE)
    skewness = (third - 3 * mean * second + 2 * mean**3) / variance**1.5
    kurtosis = (fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**4) / variance**2
    excess = np.maximum(kurtosis - skewness**2, 1)  # as Pearson's inequality has it
    half = np.sqrt(excess + skewness**2 / 4)
    far = np.copysign(np.abs(skewness) / 2 + half, skewness)
    near = -excess / far
    shares = 1 / np.abs(2 * half * near), 1 - 1 / excess, 1 / np.abs(2 * half * far)
    return mean + np.sqrt(variance) * np.array([near, 0 * near, far]), np.array(shares)


def joined(effects: Array, levels: Levels, shared: Array) -> Array:
    """Joint draws as `Posterior.joint` holds them. `shared` is by dataset and draw."""
    return np.dstack([effects, *levels.learned(shared).values()]) if levels.learned else effects
