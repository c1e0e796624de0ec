"""Posteriors that are known only by their weights on Gauss panels and at point masses."""

from dataclasses import dataclass, replace
from functools import cached_property

import numba
import numpy as np
from scipy.special import ndtri

from patro_sim._numerics.arrays import TINY, Array, Nodes
from patro_sim._numerics.gauss import gauss_rule
from patro_sim._numerics.panels import integrate
from patro_sim._numerics.piecewise import Piecewise
from patro_sim._posteriors.base import Needs, Posterior
from patro_sim._posteriors.likelihood import PanelPosterior
from patro_sim._posteriors.parts import COARSE, PanelRows, atom_nodes

_NEGLIGIBLE = 1e-9  # of a mixture, in one normal
_LONG_TAIL = 9.0  # sd, past which a mixture's tail gets a panel of its own
_NARROW = 0.3  # of a mixture's sd; panels could pass over a normal that is narrower
_MOST_NARROW = 64  # that get panels of their own, where one dataset is decided
_FAR = 12.0  # sd, past which a normal adds nothing


@dataclass(frozen=True)
class Tabulated(Posterior):
    panels: PanelRows
    places: Array  # of the point masses, ascending
    at_places: Array  # by dataset and place
    error: Array
    noise: Array | float = 0.0  # the variance of any Monte Carlo error in the mean, over sd²
    with_quantities: Nodes | None = None  # in place of the panels' own nodes

    @classmethod
    def of(cls, posterior: PanelPosterior) -> "Tabulated":
        """From a likelihood that has one curve for each dataset."""
        order = np.argsort(posterior.places)
        at_places = posterior.by_part[len(posterior.updates) + order].T
        return cls(posterior.panels, posterior.places[order], at_places, posterior.error)

    @classmethod
    def of_normals(cls, weight: Array, mean: Array, sd: Array, needs: Needs) -> "Tabulated":
        """Of mixtures, whose arrays are by dataset and normal."""
        parts = tuple(map(np.ascontiguousarray, (weight, mean, sd)))

        def log_density(dataset: Array, points: Array) -> Array:
            return _log_mixture(*parts, dataset, points)

        edges = _first_edges(weight, mean, sd, needs)
        panels = integrate(log_density, edges, COARSE.accuracy, needs.tilts)
        panels = panels.subdivided(log_density, needs.resolution)
        rows = PanelRows(panels.owner, panels.left, panels.right, panels.weights)
        lost_mass = np.abs(np.expm1(panels.log_mass))
        return cls(rows, np.empty(0), np.empty((len(weight), 0)), panels.error**2 + lost_mass)

    @property
    def size(self) -> int:
        return len(self.error)

    @property
    def log_evidence(self) -> Array:  # type: ignore[override]
        return np.zeros(self.size)

    @property
    def effective_draws(self) -> Array:
        with np.errstate(divide="ignore"):
            return 1 / (self.noise + np.zeros(self.size))

    @cached_property
    def _rows(self) -> tuple[Nodes, Array]:
        """The nodes, and where each row of them stands among the panels and then the atoms."""
        panels = self.panels
        width = panels.weight.shape[1]
        effect = gauss_rule(width).points(panels.left, panels.right)
        if not len(self.places):
            return Nodes(effect, panels.weight, panels.owner), np.arange(len(effect))
        atoms = atom_nodes(self.places, self.at_places, width)
        owner = np.append(panels.owner, atoms.owner)
        order = np.argsort(owner, kind="stable")
        effect, weight = np.vstack([effect, atoms.effect]), np.vstack([panels.weight, atoms.weight])
        return Nodes(effect[order], weight[order], owner[order]), order

    @property
    def nodes(self) -> Nodes:  # type: ignore[override]
        return self.with_quantities or self._rows[0]

    def reweighted(self, weight: Array, error: Array) -> "Tabulated":
        """With other weights at the same `nodes`."""
        own = np.empty_like(weight)
        own[self._rows[1]] = weight
        on_panels, at_places = np.split(own, [len(self.panels.owner)])
        at_places = at_places.reshape(self.size, -1)[:, : len(self.places)]
        return Tabulated(replace(self.panels, weight=on_panels), self.places, at_places, error)

    @cached_property
    def _piecewise(self) -> Piecewise:
        rows = self.panels
        starts = np.searchsorted(rows.owner, np.arange(self.size + 1))
        return Piecewise(rows.left, rows.right, rows.weight, starts, self.places, self.at_places)

    def cdf(self, effect: Array, strict: bool = False) -> Array:
        return self._piecewise.cdf(effect, strict)

    def quantile(self, level: Array | float) -> Array:
        guess = self.nodes.mean + ndtri(level) * self.nodes.sd
        return self._piecewise.quantile(np.full(self.size, level), np.arange(self.size), guess)


def mixture_density(weight: Array, mean: Array, sd: Array, nodes: Nodes) -> Array:
    """At each dataset's nodes. The other arrays are by dataset and normal."""
    parts = map(np.ascontiguousarray, (weight, mean, sd))
    return np.exp(_log_mixture(*parts, nodes.owner, nodes.effect))


def _first_edges(weight: Array, mean: Array, sd: Array, needs: Needs) -> Array:
    """Steps about each mixture's mean and its narrowest normals, its two ends, and the cut."""
    centre = np.vecdot(weight, mean)[:, None]
    spread = np.sqrt(np.vecdot(weight, sd**2 + (mean - centre) ** 2))[:, None]
    steps = np.array(COARSE.steps)
    # Where each normal's own tail holds as little as that of a whole one does at the last step.
    reach = sd * np.sqrt(np.maximum(steps[-1] ** 2 + 2 * np.log(weight + TINY), 0))
    counts, (down, up) = weight > _NEGLIGIBLE, needs.rate_range
    low = np.where(counts, mean - reach + down * sd**2, np.inf).min(axis=1, keepdims=True)
    high = np.where(counts, mean + reach + up * sd**2, -np.inf).max(axis=1, keepdims=True)
    usual = centre + spread * steps
    usual[:, :1] = np.where(low < centre - _LONG_TAIL * spread, usual[:, :1], low)
    usual[:, -1:] = np.where(high > centre + _LONG_TAIL * spread, usual[:, -1:], high)

    height = np.where(sd < _NARROW * spread, weight / sd, 0)
    most = _MOST_NARROW if needs.resolution > 1 else 1
    narrow = np.argsort(-height, axis=1)[:, :most]
    place, width, tall = (np.take_along_axis(x, narrow, axis=1) for x in (mean, sd, height))
    about = place[..., None] + width[..., None] * steps[[0, -1]] / 2
    about = np.where((tall * spread > 1)[..., None], about, low[..., None])
    cut = needs.cut({}) + np.zeros(len(weight))
    edges = np.column_stack([low, usual, about.reshape(len(weight), -1), cut, high])
    return np.sort(np.clip(edges, low, high), axis=1)


@numba.njit(cache=True, error_model="numpy")
def _log_mixture(weight: Array, mean: Array, sd: Array, dataset: Array, points: Array) -> Array:
    density = np.zeros(points.shape)
    for p, i in enumerate(dataset):
        for k in range(weight.shape[1]):
            if weight[i, k] > _NEGLIGIBLE**2:
                inverse = 1 / sd[i, k]
                height = weight[i, k] * inverse / np.sqrt(2 * np.pi)
                for j in range(points.shape[1]):
                    z = (points[p, j] - mean[i, k]) * inverse
                    if abs(z) < _FAR:
                        density[p, j] += height * np.exp(-0.5 * z * z)
    return np.log(density + TINY)
