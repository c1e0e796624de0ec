"""Posteriors held as weighted draws."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from patro_sim._engines.base import Posterior
from patro_sim._numerics.arrays import Array, Nodes


@dataclass(frozen=True)
class Draws(Posterior):
    """Arrays by dataset, chain and draw. The first two chains are independent of the last two."""

    effect: Array
    weight: Array
    sigma: Array  # a scalar unless the treated variance is unknown
    error: Array
    log_evidence: Array
    ess: Array

    @property
    def effective_draws(self) -> Array:
        return self.ess

    def split(self) -> tuple["Draws", "Draws"]:
        def chains(chosen: slice) -> Draws:
            sigma = self.sigma[:, chosen] if self.sigma.ndim else self.sigma
            arrays = {"effect": self.effect[:, chosen], "weight": self.weight[:, chosen]}
            return replace(self, **arrays, sigma=sigma, ess=self.ess / 2)

        half = self.effect.shape[1] // 2
        return chains(slice(half)), chains(slice(half, None))

    @cached_property
    def nodes(self) -> Nodes:  # type: ignore[override]
        shape = len(self.effect), -1
        weight = self.weight.reshape(shape)
        sigma = self.sigma.reshape(shape) if self.sigma.ndim else self.sigma
        weight = weight / weight.sum(axis=1, keepdims=True)
        return Nodes(self.effect.reshape(shape), weight, sigma, np.arange(len(weight)))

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
