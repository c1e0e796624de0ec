"""Posteriors held as weighted draws."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from patro_sim._numerics.arrays import Array, Nodes, Quantities, select
from patro_sim._posteriors.base import Posterior


@dataclass(frozen=True)
class Draws(Posterior):
    """Arrays by dataset, chain and draw. The first two chains are independent of the last two."""

    effect: Array
    weight: Array
    error: Array
    log_evidence: Array
    ess: Array
    quantities: Quantities = field(default_factory=dict)
    by_part: Array | None = None  # the `shares`, where the prior has several parts

    @property
    def effective_draws(self) -> Array:
        return self.ess

    @property
    def shares(self) -> Array:
        return super().shares if self.by_part is None else self.by_part

    def split(self) -> tuple["Draws", "Draws"]:
        def chains(chosen: tuple[slice, slice]) -> Draws:
            return replace(
                self,
                effect=self.effect[chosen],
                weight=self.weight[chosen],
                quantities=select(self.quantities, chosen),
                ess=self.ess / 2,
            )

        half = self.effect.shape[1] // 2
        return chains(np.s_[:, :half]), chains(np.s_[:, half:])

    @cached_property
    def nodes(self) -> Nodes:  # type: ignore[override]
        shape = len(self.effect), -1
        weight = self.weight.reshape(shape)
        weight = weight / weight.sum(axis=1, keepdims=True)
        quantities = {name: values.reshape(shape) for name, values in self.quantities.items()}
        return Nodes(self.effect.reshape(shape), weight, np.arange(len(weight)), quantities)

    @cached_property
    def _sorted(self) -> tuple[Array, Array]:
        """The draws in order, each with the mass up to its own middle."""
        order = np.argsort(self.nodes.effect, axis=1)
        weight = np.take_along_axis(self.nodes.weight, order, axis=1)
        effect = np.take_along_axis(self.nodes.effect, order, axis=1)
        return effect, weight.cumsum(axis=1) - weight / 2

    def cdf(self, effect: Array, strict: bool = False) -> Array:
        compare = np.less if strict else np.less_equal
        return self.nodes.expect(compare(self.nodes.effect, effect[:, None]).astype(float))

    def quantile(self, level: Array | float) -> Array:
        """Linear between the two draws whose masses lie on either side of the level."""
        effect, mass = self._sorted
        level = np.reshape(level, (-1, 1))
        above = np.clip((mass < level).sum(axis=1, keepdims=True), 1, mass.shape[1] - 1)
        neighbours = np.hstack([above - 1, above])
        low, high = np.take_along_axis(effect, neighbours, axis=1).T
        low_mass, high_mass = np.take_along_axis(mass, neighbours, axis=1).T
        share = (level[:, 0] - low_mass) / (high_mass - low_mass + np.finfo(float).tiny)
        return low + (high - low) * np.clip(share, 0, 1)

    def pit(self, effect: Array, rng: np.random.Generator) -> Array:
        """A rank among draws is discrete, so it is spread at random over its own step."""
        count = self.effective_draws
        return (super().pit(effect, rng) * count + rng.random(self.size)) / (count + 1)
