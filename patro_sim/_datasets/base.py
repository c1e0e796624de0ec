"""Datasets and their weights."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from patro_sim._numerics.arrays import Array
from patro_sim._numerics.tiling import Measure, Tiling
from patro_sim._posteriors.effects import Effects


class Weights(Protocol):
    @property
    def mass(self) -> Array:
        """The share of all datasets that each stands for."""

    def weights(self, margin: Array) -> Array:
        """Weights that average a quantity over all datasets, times 1{margin > 0}."""


@dataclass(frozen=True)
class Masses:
    """Weights for datasets between which nothing is interpolated."""

    mass: Array

    def weights(self, margin: Array) -> Array:
        return (margin > 0) * self.mass


@dataclass(frozen=True)
class Drawn(Masses):
    """Weights for drawn datasets, with a row for each effect.

    Of the variants that a rule would roll out, only that of the highest `rank` counts. The mass is
    on the leading one. Regret is then off by a constant, so its least is in the same place.
    """

    by_dataset: Array
    effects: Effects
    rank: Array

    @classmethod
    def of(cls, by_dataset: Array, effects: Effects, rank: Array) -> "Drawn":
        weight = effects.by_row(by_dataset)
        return cls(_only(weight, effects.leading(np.nan_to_num(rank))), by_dataset, effects, rank)

    def weights(self, margin: Array) -> Array:
        if self.effects.variants == 1:
            return super().weights(margin)
        weight = (margin > 0) * self.effects.by_row(self.by_dataset)
        return _only(weight, self.effects.chosen(margin, self.rank))

    def ranked(self, rank: Array) -> "Drawn":
        return Drawn.of(self.by_dataset, self.effects, rank)

    def times(self, factor: Array) -> "Drawn":
        return Drawn.of(self.by_dataset * factor, self.effects, self.rank)


def _only(values: Array, rows: Array) -> Array:
    kept = np.zeros(len(values))
    kept[rows] = values[rows]
    return kept


@dataclass(frozen=True)
class Datasets:
    """A finite batch that stands for all the datasets that an experiment could produce.

    Any average over datasets, regret above all, is then a weighted sum over these. They are
    either *listed*, as the nodes of a quadrature rule over one or two sufficient statistics, or
    *drawn*. A listed dataset knows only its volume: its density is its posterior's evidence.
    """

    data: Array
    log_weight: Array  # the volume, or if drawn the importance weight over the number drawn
    tiling: Tiling | None = None  # whose nodes they are, if decisions are interpolated between them
    drawn: int = 0  # how many were, if any

    def weights(self, log_evidence: Array) -> Weights:
        """Under the prior for which they were laid out, which gives them this evidence."""
        logs = self.log_weight if self.drawn else self.log_weight + log_evidence
        if self.tiling is None:
            return Masses(np.exp(logs))
        return Measure(self.tiling, logs.reshape(self.tiling.shape))

    def only(self, chosen: Array) -> tuple["Datasets", Array]:
        """Those marked as chosen, with any that share a tile with one; and their marks."""
        tiling = self.tiling
        if tiling is not None:
            by_tile = chosen.reshape(len(tiling), -1).any(axis=1)
            chosen = by_tile.repeat(len(chosen) // len(tiling))
            tiling = tiling[by_tile]
        return Datasets(self.data[chosen], self.log_weight[chosen], tiling, self.drawn), chosen

    def standard_error(self, terms: Array) -> float:
        """Of a sum with one term a dataset; zero unless they were drawn."""
        if not self.drawn:
            return 0.0
        return float(np.sqrt(max(terms @ terms - terms.sum() ** 2 / self.drawn, 0)))
