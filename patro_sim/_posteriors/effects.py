"""How the several effects of one experiment are laid out, and how a firm chooses among them."""

from dataclasses import dataclass

import numpy as np

from patro_sim._numerics.arrays import Array


@dataclass(frozen=True)
class Effects:
    """Each effect is a row of a batch of posteriors: by dataset, then segment, then variant.

    Rules take the rows one by one, as they take datasets of one effect. A segment makes one
    *choice* among its variants. Its net payoff is its share of the whole rollout's, so one
    `Problem` serves every segment.
    """

    shares: tuple[float, ...] = (1.0,)  # by segment, of the rollout's units and cost
    variants: int = 1

    @property
    def segments(self) -> int:
        return len(self.shares)

    @property
    def count(self) -> int:
        return self.segments * self.variants

    def rows_of(self, datasets: Array) -> Array:
        return (datasets[:, None] * self.count + np.arange(self.count)).ravel()

    def by_row(self, weight: Array) -> Array:
        """Each dataset's weight, shared among its segments."""
        return np.outer(weight, self.shares).ravel().repeat(self.variants)

    def total(self, values: Array) -> Array:
        """From values by choice, along the first axis, to each dataset's share-weighted sum."""
        by_segment = values.reshape(-1, self.segments, *values.shape[1:])
        return np.einsum("ds...,s->d...", by_segment, self.shares)

    def leading(self, rank: Array) -> Array:
        """By choice, the row of the highest rank."""
        return np.arange(0, len(rank), self.variants) + rank.reshape(-1, self.variants).argmax(1)

    def chosen(self, margin: Array, rank: Array) -> Array:
        """By choice, the leading row of those that would be rolled out; if none would, of all."""
        acts = (margin > 0).reshape(-1, self.variants)
        eligible = acts | ~acts.any(axis=1, keepdims=True)
        return self.leading(np.where(eligible.ravel(), np.nan_to_num(rank), -np.inf))


ONE = Effects()
