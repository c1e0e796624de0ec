"""One batch of posteriors, put together from what several methods found."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from operator import attrgetter

import numpy as np

from patro_sim._numerics.arrays import Array, Nodes
from patro_sim._posteriors.base import Posterior


@dataclass(frozen=True)
class Merged(Posterior):
    """Each piece answers for the datasets in its `places`, unless a later piece does."""

    pieces: tuple[Posterior, ...]
    places: tuple[Array, ...]  # ascending
    details: dict[str, Array] = field(default_factory=dict)
    joint: Array | None = None

    @property
    def diagnostics(self) -> dict[str, Array]:
        return self.details

    @classmethod
    def end_to_end(cls, pieces: list[Posterior]) -> "Merged":
        """Separate batches as one."""
        ends = np.cumsum([0, *(piece.size for piece in pieces)])
        return cls(tuple(pieces), tuple(map(np.arange, ends[:-1], ends[1:])))

    @cached_property
    def size(self) -> int:
        return 1 + max(int(place[-1]) for place in self.places)

    def _gather(self, ask: Callable[[Posterior, Array], Array]) -> Array:
        """`ask` takes a piece and its places, and answers for those datasets."""
        found = list(map(ask, self.pieces, self.places))
        answers = np.empty((self.size, *found[0].shape[1:]))
        for place, values in zip(self.places, found, strict=True):
            answers[place] = values
        return answers

    @cached_property
    def nodes(self) -> Nodes:  # type: ignore[override]
        if len(self.pieces) == 1:
            return self.pieces[0].nodes
        source = np.empty(self.size, dtype=int)  # the piece that answers for each dataset
        for k, place in enumerate(self.places):
            source[place] = k
        # A dataset may own several rows of nodes, so rows are cut to a width that all pieces share.
        width = math.gcd(*(piece.nodes.effect.shape[1] for piece in self.pieces))
        kept = []
        owners = []
        for k, (piece, place) in enumerate(zip(self.pieces, self.places, strict=True)):
            owner = place[piece.nodes.owner]
            kept.append(source[owner] == k)
            owners.append(owner[kept[k]].repeat(piece.nodes.effect.shape[1] // width))
        owner = np.concatenate(owners)
        order = np.argsort(owner, kind="stable")
        # Each piece is written straight to its rows, since the nodes may take hundreds of MB.
        rows = np.split(np.argsort(order), np.cumsum([len(each) for each in owners])[:-1])

        def merged(of: Callable[[Nodes], Array]) -> Array:
            result = np.empty((len(owner), width))
            for piece, keep, into in zip(self.pieces, kept, rows, strict=True):
                values = np.broadcast_to(of(piece.nodes), piece.nodes.effect.shape)
                result[into] = (values if keep.all() else values[keep]).reshape(-1, width)
            return result

        quantities = {
            name: merged(lambda nodes, name=name: nodes.quantities[name])  # type: ignore[misc]
            for name in self.pieces[0].nodes.quantities
        }
        effect, weight = merged(attrgetter("effect")), merged(attrgetter("weight"))
        return Nodes(effect, weight, owner[order], quantities)

    def cdf(self, effect: Array, strict: bool = False) -> Array:
        return self._gather(lambda piece, place: piece.cdf(effect[place], strict))

    def quantile(self, level: Array | float) -> Array:
        levels = np.broadcast_to(level, self.size)
        return self._gather(lambda piece, place: piece.quantile(levels[place]))

    def pit(self, effect: Array, rng: np.random.Generator) -> Array:
        return self._gather(lambda piece, place: piece.pit(effect[place], rng))

    @cached_property
    def error(self) -> Array:  # type: ignore[override]
        return self._gather(lambda piece, _: piece.error)

    @cached_property
    def log_evidence(self) -> Array:  # type: ignore[override]
        return self._gather(lambda piece, _: piece.log_evidence)

    @property
    def effective_draws(self) -> Array:
        return self._gather(lambda piece, _: piece.effective_draws)

    @property
    def shares(self) -> Array:
        return self._gather(lambda piece, _: piece.shares)

    def split(self) -> tuple[Posterior, Posterior]:
        first, second = zip(*(piece.split() for piece in self.pieces), strict=True)
        if all(half is piece for half, piece in zip(first, self.pieces, strict=True)):
            return self, self
        return replace(self, pieces=first), replace(self, pieces=second)


@dataclass(frozen=True)
class Row(Posterior):
    """One of a batch of posteriors, as a batch of its own."""

    whole: Posterior
    row: int

    @cached_property
    def nodes(self) -> Nodes:  # type: ignore[override]
        return self.whole.nodes.take(np.array([self.row]))

    def cdf(self, effect: Array, strict: bool = False) -> Array:
        return self.whole.cdf(np.full(self.whole.size, effect[0]), strict)[[self.row]]

    def quantile(self, level: Array | float) -> Array:
        return self.whole.quantile(float(np.ravel(level)[0]))[[self.row]]

    @property
    def effective_draws(self) -> Array:
        return self.whole.effective_draws[[self.row]]
