"""Each segment's likelihood of its own effect, with all its other parameters integrated out."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from patro_sim._engines.likelihood import likelihood_of
from patro_sim._engines.several.lattices import ALONE, GRADES, Grade
from patro_sim._models.several.levels import Levels
from patro_sim._models.several.segments import Segments
from patro_sim._numerics.arrays import Array, Nodes
from patro_sim._posteriors.base import Needs, Posterior
from patro_sim._posteriors.likelihood import Likelihood
from patro_sim._posteriors.tabulated import Tabulated

# For each of the `GRADES`: curves over what the payoff learns, and their step in sd.
_FINENESS = dict(zip(GRADES, [(5, 0.7), (8, 0.5), (16, 0.3)], strict=True))
_FINENESS[ALONE] = _FINENESS[GRADES[-1]]
_TABLE = np.linspace(-30, 30, 1201)  # standard errors


@dataclass(frozen=True)
class SegmentCurves:
    """Rows are by dataset and then segment."""

    model: Segments
    data: Array
    likelihoods: list[Likelihood]  # by group

    @classmethod
    def of(
        cls, model: Segments, data: Array, needs: Needs, grade: Grade, rng: np.random.Generator
    ) -> "SegmentCurves":
        found = [
            likelihood_of(group.model, group.of(data), needs, rng, *_FINENESS[grade])
            for group in model.groups
        ]
        return cls(model, data, found)

    @cached_property
    def _places(self) -> Array:
        """Each row's group, and its place among that group's datasets."""
        places = np.empty((2, len(self.data) * len(self.model.members)), dtype=int)
        for k, group in enumerate(self.model.groups):
            rows = self.model.rows(group, len(self.data))
            places[0, rows], places[1, rows] = k, np.arange(len(rows))
        return places

    def _gathered(self, name: str) -> Array:
        values = np.empty(self._places.shape[1])
        for k, likelihood in enumerate(self.likelihoods):
            values[self._places[0] == k] = getattr(likelihood, name)
        return values.reshape(len(self.data), -1)

    def log(self, rows: Array, effect: Array) -> Array:
        group, place = self._places[:, rows]
        if len(self.likelihoods) == 1:
            return self.likelihoods[0].at_own(place, effect)
        logs = np.empty(effect.shape)
        for k in np.unique(group):
            logs[group == k] = self.likelihoods[k].at_own(place[group == k], effect[group == k])
        return logs

    @property
    def levels(self) -> Levels:
        normal = all(member.normal_likelihood for member in self.model.members)
        known = np.zeros(len(self.data))
        centre, se = self._gathered("centre"), self._gathered("se")
        return Levels(centre, se, known, known, None if normal else self.log)

    def tables(self) -> tuple[Array, Array]:
        """Evenly spaced effects for each row, and its log likelihood there."""
        effects = (
            self._gathered("centre").reshape(-1, 1) + self._gathered("se").reshape(-1, 1) * _TABLE
        )
        return effects, self.log(np.arange(len(effects)), effects)

    def completed(self, posterior: Posterior) -> Posterior:
        """With the curves' own errors, and whatever the payoff learns."""
        assert isinstance(posterior, Tabulated)
        error = posterior.error + self._gathered("error_near_peak").ravel() ** 2
        if not self.model.quantity_variables:
            return replace(posterior, error=error)
        return replace(
            posterior, error=error, with_quantities=self._with_quantities(posterior.nodes)
        )

    def _with_quantities(self, nodes: Nodes) -> Nodes:
        """Given its effect, a segment's other parameters depend on its own data alone."""
        group, place = self._places[:, nodes.owner]
        pieces = []
        for k, likelihood in enumerate(self.likelihoods):
            (rows,) = np.nonzero(group == k)
            curve, row = likelihood.curves_of(place[rows])
            effect = nodes.effect[rows[row]]
            logs = likelihood.curves.log(curve, effect) + likelihood.log_weight[curve, None]
            share = np.exp(logs - likelihood.at_own(place[rows], nodes.effect[rows])[row])
            given = likelihood.quantities(curve, effect)
            given = {name: np.broadcast_to(values, effect.shape) for name, values in given.items()}
            pieces.append((rows[row], share, given))
        rows = np.concatenate([piece[0] for piece in pieces])
        order = np.argsort(rows, kind="stable")
        share = np.concatenate([piece[1] for piece in pieces])[order]
        given = {name: np.concatenate([p[2][name] for p in pieces])[order] for name in pieces[0][2]}
        rows = rows[order]
        return Nodes(nodes.effect[rows], nodes.weight[rows] * share, nodes.owner[rows], given)
