"""Importance sampling under each part of the effect's prior, weighed by their evidence.

It serves an experiment whose posterior has several modes, or whose likelihood no curve resolves.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit, log_expit, logsumexp

from patro_sim._engines.batched.importance import Importance
from patro_sim._engines.batched.targets import Target
from patro_sim._numerics.arrays import Array, Quantities
from patro_sim._posteriors.draws import Draws
from patro_sim._priors.component import Component
from patro_sim._priors.prior import Part, Prior

_TYPICAL_DRAWS = 256
_NEGLIGIBLE_SHARE = 1e-4  # of the posterior, below which a part's draws need not pass


@dataclass(frozen=True)
class UnderPart:
    """A target with a flat effect, given a prior for it. A point mass takes its coordinate away."""

    flat: Target
    part: Part

    @property
    def cost(self) -> int:
        return self.flat.cost

    @property
    def label(self) -> str:
        return self.flat.label

    def __call__(self, points: Array, data: Array) -> Array:
        whole, log_prior = self._whole(points)
        results = self.flat(whole, data)
        results[:2] += log_prior
        return results

    def latent_error(self, points: Array, data: Array) -> Array:
        return self.flat.latent_error(self._whole(points)[0], data)

    def quantities(self, points: Array) -> Quantities:
        return self.flat.quantities(self._whole(points)[0])

    def _whole(self, points: Array) -> tuple[Array, Array | float]:
        """Points of `flat`, and the log prior of the effect's coordinate."""
        part = self.part
        if not isinstance(part, Component):
            return np.concatenate([np.full((1, *points.shape[1:]), part), points]), 0.0
        with np.errstate(all="ignore"):
            effect, log_jacobian = _bounded(points[0], part.lower, part.upper)
            log_prior = np.nan_to_num(part.log_density(effect) + log_jacobian, nan=-np.inf)
        return np.concatenate([effect[None], points[1:]]), log_prior

    def draw_points(self, rng: np.random.Generator, size: int) -> Array:
        part = self.part
        if not isinstance(part, Component):
            return self.flat.draw_points(rng, size, np.full(size, float(part)))[:, 1:]
        points = self.flat.draw_points(rng, size, rng.permutation(part.draw(rng, size)))
        points[:, 0] = _unbounded(points[:, 0], part.lower, part.upper)
        return points

    @cached_property
    def typical_points(self) -> Array:
        return self.draw_points(np.random.default_rng(0), _TYPICAL_DRAWS)


def _bounded(x: Array, lower: float, upper: float) -> tuple[Array, Array | float]:
    """The effect at an unbounded coordinate, and the log of its derivative."""
    if np.isfinite(upper - lower):
        length = upper - lower
        return lower + length * expit(x), np.log(length) + log_expit(x) + log_expit(-x)
    if np.isfinite(lower):
        return lower + np.exp(x), x
    return (upper - np.exp(x), x) if np.isfinite(upper) else (x, 0.0)


def _unbounded(effect: Array, lower: float, upper: float) -> Array:
    above, below = (np.log(np.maximum(gap, 1e-300)) for gap in (effect - lower, upper - effect))
    if np.isfinite(lower):
        return above - below if np.isfinite(upper) else above
    return below if np.isfinite(upper) else effect


@dataclass(frozen=True)
class ByPart:
    prior: Prior
    samplers: tuple[Importance, ...]  # one for each part

    diagnostic = Importance.diagnostic
    limit = Importance.limit

    @classmethod
    def of(cls, prior: Prior, sampler: Importance) -> "ByPart":
        """`sampler` has a flat effect, and several components, without which it has no evidence."""
        flat = sampler.target
        assert isinstance(flat, Target)
        return cls(prior, tuple(replace(sampler, target=UnderPart(flat, p)) for p in prior.parts))

    @property
    def name(self) -> str:
        return self.samplers[0].name

    @property
    def evaluations(self) -> float:
        return sum(sampler.evaluations for sampler in self.samplers)

    def attempt(self, data: Array, rng: np.random.Generator) -> tuple[Draws, Array, Array]:
        attempts = [_attempt(sampler, data, rng) for sampler in self.samplers]
        pieces, shapes, passed = zip(*attempts, strict=True)
        joint = np.array([piece.log_evidence for piece in pieces]).T + np.log(self.prior.weights)
        log_evidence = logsumexp(joint, axis=1)
        shares = np.exp(joint - joint.max(axis=1, keepdims=True))
        shares /= shares.sum(axis=1, keepdims=True)
        # Each chain keeps its own sum of weights, so the halves weigh the parts independently.
        weights = [
            piece.weight * (share / piece.weight.sum(axis=(1, 2)))[:, None, None]
            for piece, share in zip(pieces, shares.T, strict=True)
        ]
        posterior = Draws(
            effect=np.concatenate([piece.effect for piece in pieces], axis=2),
            weight=np.concatenate(weights, axis=2),
            error=np.vecdot(shares, np.transpose([piece.error for piece in pieces])),
            log_evidence=log_evidence,
            ess=1 / np.vecdot(shares, 1 / np.transpose([piece.ess for piece in pieces])),
            quantities={
                name: np.concatenate([piece.quantities[name] for piece in pieces], axis=2)
                for name in pieces[0].quantities
            },
            by_part=shares,
        )
        matters = shares.T > _NEGLIGIBLE_SHARE
        shape = np.where(matters, shapes, -np.inf).max(axis=0)
        return posterior, shape, (np.array(passed) | ~matters).all(axis=0)


def _attempt(
    sampler: Importance, data: Array, rng: np.random.Generator
) -> tuple[Draws, Array, Array]:
    """A point mass with no other parameter leaves nothing to sample."""
    if sampler.target.typical_points.shape[1]:
        return sampler.attempt(data, rng)
    count = len(data)
    points = np.empty((0, count, 1))
    log_evidence, _, effect = sampler.target(points, data)
    effect = np.tile(effect[:, None], (1, 4, sampler.draws))
    given = {n: x[:, None] + 0 * effect for n, x in sampler.target.quantities(points).items()}
    nothing = np.zeros(count)
    log_evidence = np.fmax(log_evidence[:, 0], -1e300)
    exact = Draws(effect, np.ones(effect.shape), nothing, log_evidence, nothing + 1e12, given)
    return exact, nothing, nothing == 0
