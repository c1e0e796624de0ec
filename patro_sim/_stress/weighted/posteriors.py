"""The posterior under a mixture, from the posterior under each of its parts.

p(τ | dataset) = Σ_j weight_j · evidence_j · p_j(τ | dataset) / Σ_j weight_j · evidence_j
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from patro_sim._engines.base import Integrand, Posterior
from patro_sim._engines.posteriors.conditional import PanelRows, Plan, condition
from patro_sim._numerics.arrays import Array, Nodes
from patro_sim._numerics.gauss import gauss_rule
from patro_sim._numerics.piecewise import Piecewise
from patro_sim._priors.component import Component
from patro_sim._priors.prior import Prior
from patro_sim._stress.weighted.likelihoods import Likelihoods


@dataclass(frozen=True)
class UnderComponent:
    """The posteriors under one continuous part of a prior, as panels owned by datasets."""

    rows: PanelRows
    sigma: Array  # by panel
    log_evidence: Array

    @classmethod
    def of(
        cls, part: Component, curves: Likelihoods, integrand: Integrand, plan: Plan
    ) -> "UnderComponent":
        sigma = np.broadcast_to(curves.sigma, curves.lines.shape).ravel()
        found = condition(
            Prior((1.0,), (part,)), curves.flat(), integrand.cut(sigma), integrand, plan
        )
        shares, log_evidence = _shares(
            found.log_evidence.reshape(curves.lines.shape) + curves.log_weight
        )
        rows = found.rows
        weight = rows.weight * shares.ravel()[rows.owner, None]
        owner = rows.owner // curves.lines.shape[1]
        return cls(replace(rows, owner=owner, weight=weight), sigma[rows.owner], log_evidence)


@dataclass(frozen=True)
class Reweighted(Posterior):
    """`panels` are the continuous parts and `atom_weight` the point masses, each with its share."""

    panels: list[UnderComponent]
    places: Array  # ascending
    atom_weight: Array  # (datasets, curves, places)
    sigma: Array  # as in `Likelihoods`
    log_evidence: Array
    error: Array

    @classmethod
    def of(
        cls,
        curves: Likelihoods,
        components: Sequence[tuple[float, UnderComponent]],
        atoms: Sequence[tuple[float, float]],
    ) -> "Reweighted":
        masses, places = np.reshape(sorted(atoms, key=lambda atom: atom[1]), (-1, 2)).T
        at_atoms = curves.at(places) + np.log(masses)
        columns = [np.log(weight) + part.log_evidence for weight, part in components]
        shares, log_evidence = _shares(
            np.column_stack([*columns, at_atoms.reshape(len(curves), -1)])
        )
        panels = []
        for (_, part), share in zip(components, shares.T, strict=False):
            weight = part.rows.weight * share[part.rows.owner, None]
            panels.append(replace(part, rows=replace(part.rows, weight=weight)))
        atom_weight = shares[:, len(components) :].reshape(at_atoms.shape)
        return cls(panels, places, atom_weight, curves.sigma, log_evidence, curves.error)

    @property
    def size(self) -> int:
        return len(self.log_evidence)

    @property
    def _order(self) -> int:
        return self.panels[0].rows.weight.shape[1]

    @cached_property
    def nodes(self) -> Nodes:  # type: ignore[override]
        pieces = [
            (
                part.rows.owner,
                gauss_rule(self._order).points(part.rows.left, part.rows.right),
                part.rows.weight,
                part.sigma,
            )
            for part in self.panels
        ]
        if len(self.places):
            pieces.append(self._atom_rows())
        owner, effect, weight, sigma = pieces[0]
        if len(pieces) > 1:
            owner, effect, weight, sigma = map(np.concatenate, zip(*pieces, strict=True))
            kept = np.flatnonzero(weight.any(axis=1))
            kept = kept[np.argsort(owner[kept], kind="stable")]
            owner, effect, weight, sigma = (each[kept] for each in (owner, effect, weight, sigma))
        return Nodes(effect, weight, sigma[:, None] if self.sigma.ndim else self.sigma, owner)

    def _atom_rows(self) -> tuple[Array, Array, Array, Array]:
        """In rows as long as the panels', the last of them filled up with no weight."""
        count, curves, atoms = self.atom_weight.shape
        length = self._order if self.panels else atoms
        spare = -atoms % length
        weight = np.zeros((count, curves, atoms + spare))
        weight[..., :atoms] = self.atom_weight
        places = np.append(self.places, np.full(spare, self.places[-1]))
        rows = len(places) // length
        return (
            np.repeat(np.arange(count), curves * rows),
            np.tile(places, count * curves).reshape(-1, length),
            weight.reshape(-1, length),
            np.repeat(np.broadcast_to(self.sigma, (count, curves)), rows),
        )

    @cached_property
    def _piecewise(self) -> Piecewise:
        """A point mass is a panel of no width."""
        pieces = [part.rows for part in self.panels]
        if len(self.places):
            places = np.tile(self.places, self.size)
            weight = (
                self.atom_weight.sum(axis=1).reshape(-1, 1) * gauss_rule(self._order).weights / 2
            )
            owner = np.repeat(np.arange(self.size), len(self.places))
            pieces.append(PanelRows(owner, places, places, weight))
        rows = PanelRows.merged(pieces)
        starts = np.searchsorted(rows.owner, np.arange(self.size + 1))
        return Piecewise(rows.left, rows.right, rows.weight, starts)

    @cached_property
    def _steps(self) -> Array:
        """Where there are only point masses: the mass below each and then all, by dataset."""
        return np.cumsum(np.vstack([np.zeros(self.size), self.atom_weight.sum(axis=1).T]), axis=0)

    def cdf(self, effect: Array, strict: bool = False) -> Array:
        if not self.panels:
            below = np.searchsorted(self.places, effect, "left" if strict else "right")
            return np.minimum(self._steps[below, np.arange(self.size)], 1)
        return self._piecewise.cdf(effect, strict)

    def quantile(self, level: Array | float) -> Array:
        if not self.panels:
            return self.places[(self._steps[1:-1] < level).sum(axis=0)]
        guess = self.nodes.mean + ndtri(level) * self.nodes.sd
        return self._piecewise.quantile(np.full(self.size, level), np.arange(self.size), guess)


def _shares(logs: Array) -> tuple[Array, Array]:
    """Each row as shares, and the log of its sum."""
    logs = np.asfortranarray(logs)  # rows are short, and NumPy is slow along a short axis
    top = logs.max(axis=1, keepdims=True)
    shares = np.exp(logs - top)
    total = shares.sum(axis=1, keepdims=True)
    return shares / total, (top + np.log(total))[:, 0]
