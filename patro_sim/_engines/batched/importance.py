"""Posteriors by importance sampling of all the shared parameters together.

The proposal starts from Laplace fits, and may be adapted by population Monte Carlo (Cappé and
others, 2008). With the prior as one more component the weights are bounded (Hesterberg, 1995).
Their diagnostic is Pareto k (Vehtari and others, 2024). See docs/engines.md.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from patro_sim._engines.batched import proposals
from patro_sim._engines.batched.modes import find_modes, starting_points
from patro_sim._numerics.arrays import Array, Quantities
from patro_sim._numerics.laplace import Gaussians
from patro_sim._numerics.pareto import pareto_k
from patro_sim._posteriors.draws import Draws

_CACHED_NUMBERS = 2**17  # coordinates of the draws that are weighed at once
_WIDENING = 1.1  # a fit at the joint mode is narrower than the marginals
_SCATTER = 0.7  # sd, by which spare components start away from the best mode
_CHAINS = 4  # the two halves of each of two Sobol samples, which are balanced too
_LARGEST_SHARE = 0.02  # where no weight is this much of the sum, their tail cannot matter
_MOST_LATENT_ERROR = 5e-3
_NO_DENSITY = -1e300
_STARTING_DRAWS = 512  # of the prior, among which searches for a mode start


class Sampled(Protocol):
    """A density in unbounded coordinates, with a proper prior. `Target` explains each member."""

    def __call__(self, points: Array, data: Array) -> Array: ...

    def latent_error(self, points: Array, data: Array) -> Array: ...

    def quantities(self, points: Array) -> Quantities: ...

    def draw_points(self, rng: np.random.Generator, size: int) -> Array: ...

    @property
    def typical_points(self) -> Array: ...

    @property
    def cost(self) -> int: ...

    @property
    def label(self) -> str: ...


@dataclass(frozen=True)
class Importance:
    target: Sampled
    kind: str  # for its name
    starts: int  # searches for a mode
    rounds: int  # of adaptation
    draws: int  # from each component, for each of two independent samples; a power of two
    components: int = 1  # of the proposal; where there are several, the prior is one more
    least_ess: float = 1000
    retries: int = 2  # further rounds, for the datasets whose first sample falls short

    diagnostic = "Pareto k of the importance weights"
    limit = 0.7

    @property
    def name(self) -> str:
        return f"{self.target.label}{self.kind} importance sampling"

    @property
    def evaluations(self) -> float:
        """How often the model's density is evaluated for one dataset."""
        return self.target.cost * self._sources * self.draws * (2 + self.rounds / 2)

    @property
    def _sources(self) -> int:
        return self.components + (self.components > 1)

    def attempt(self, data: Array, rng: np.random.Generator) -> tuple[Draws, Array, Array]:
        fit, modes = self.first_proposal(data, rng)
        step = max(_CACHED_NUMBERS // (fit.centre[0].size * self.draws), 1)
        blocks = [slice(k, k + step) for k in range(0, len(data), step)]
        found = [self._weighted_draws(fit[rows], data[rows], rng) for rows in blocks]
        *arrays, given = zip(*found, strict=True)
        effect, log_weight, latent_error = map(np.concatenate, arrays)

        likeliest = np.arange(len(data))[:, None], log_weight.argmax(axis=1)[:, None]
        top = log_weight[likeliest][:, 0]
        weight = np.exp(np.maximum(log_weight - top[:, None], -300))

        def by_chain(values: Array) -> Array:
            """A wild draw of no weight could overflow the payoff."""
            return np.where(weight > 1e-30, values, values[likeliest]).reshape(
                len(data), _CHAINS, -1
            )

        quantities = {
            name: by_chain(np.vstack([each[name] for each in given])) for name in given[0]
        }
        ess = np.where(top > _NO_DENSITY, _effective_draws(weight), 1)
        log_evidence = np.full(len(data), np.nan)
        if self.components > 1:  # whose proposal is the sum of normalised densities
            log_evidence = top + np.log(self._sources * weight.mean(axis=1))

        shape, passed = self._judged(weight)
        passed &= (ess > self.least_ess / 20) & (latent_error < _MOST_LATENT_ERROR)
        passed &= (modes == 1) | (self.components > 1)
        # Dividing by the weights' own sum leaves a bias of about 0.5/ESS in any expectation.
        error = 0.5 / ess + latent_error
        weights = weight.reshape(len(data), _CHAINS, -1)
        return Draws(by_chain(effect), weights, error, log_evidence, ess, quantities), shape, passed

    def _judged(self, weight: Array) -> tuple[Array, Array]:
        """Pareto k, and whether the weights pass.

        Only the half that decides is judged. Were the half that scores judged too, samples that
        reach the posterior's tail would be the ones refused, and regret would come out low.
        """
        judged = weight[:, : weight.shape[1] // 2]
        shape = pareto_k(judged)
        even = judged.max(axis=1) < _LARGEST_SHARE * judged.sum(axis=1)
        return shape, ((shape < self.limit) | even) & self._enough(judged)

    def _enough(self, deciding: Array) -> Array:
        """Whether the deciding sample's weights have their half of the effective draws."""
        return 2 * _effective_draws(deciding) >= self.least_ess

    def first_proposal(self, data: Array, rng: np.random.Generator) -> tuple[Gaussians, Array]:
        """A component at each mode, the heaviest first; and the number of modes found."""
        prior = self.target.typical_points
        some = prior[:_STARTING_DRAWS]
        effects = self.target(some.T[:, None], data[:1])[2, 0]
        starts = starting_points(some, effects, len(data), self.starts, rng)
        modes, distinct = find_modes(lambda *at: self.target(*at)[0], data, starts, prior)
        chosen = np.argsort(~distinct, axis=1, kind="stable")[:, : self.components]
        rows = np.arange(len(data))[:, None]
        spare = ~distinct[rows, chosen]
        fit = Gaussians(modes.centre, _WIDENING * modes.root)[rows, chosen * ~spare]
        scatter = np.matvec(fit.root, rng.standard_normal(fit.centre.shape))
        fit.centre[spare] += _SCATTER * scatter[spare]
        return fit, distinct.sum(axis=1)

    def _weighted_draws(
        self, fit: Gaussians, data: Array, rng: np.random.Generator
    ) -> tuple[Array, Array, Array, Quantities]:
        """Effects, log weights, the units' error, and quantities. Draws go chain after chain."""
        for _ in range(self.rounds):
            fit = proposals.adapted(fit, *self._sample(fit, data, self.draws // 2, rng)[:3])
        fit, deciding = self._deciding_sample(fit, data, rng)
        samples = deciding, self._sample(fit, data, self.draws, rng)

        def in_chains(first: Array, second: Array) -> Array:
            both = np.stack([first, second], axis=1)
            halves = both.reshape(len(data), 2, self._sources, 2, self.draws // 2)
            return halves.swapaxes(2, 3).reshape(len(data), -1)

        log_weight, effect = (in_chains(*(sample[k] for sample in samples)) for k in (1, 3))
        first, second = (self.target.quantities(sample[0]) for sample in samples)
        quantities = {name: in_chains(first[name], second[name]) for name in first}
        # What moves the effect's posterior is how the units' error changes along it.
        either_side = np.eye(fit.centre.shape[-1], 1) * [-1.0, 1.0]
        errors = self.target.latent_error(fit[:, 0].at(either_side), data)
        return effect, log_weight, np.fmin(np.ptp(errors, axis=1) / 2, 1), quantities

    def _deciding_sample(
        self, fit: Gaussians, data: Array, rng: np.random.Generator
    ) -> tuple[Gaussians, tuple[Array, Array, Array, Array]]:
        """The final proposal, and its first sample.

        A sample with too few effective draws still shows where the mass is. Adapting to it and
        drawing again costs far less than the next method, which would start from nothing.
        """
        fit = self._along_the_effect(fit, data)
        points, log_weight, shares, effect = self._sample(fit, data, self.draws, rng)
        for _ in range(self.retries if self.components == 1 else 0):
            weight = np.exp(log_weight - log_weight.max(axis=1, keepdims=True))
            short = np.flatnonzero(~self._enough(weight))
            if not len(short):
                break
            seen = np.ascontiguousarray(points[:, short])
            better = proposals.adapted(fit[short], seen, log_weight[short], shares)
            better = self._along_the_effect(better, data[short])
            fit.centre[short] = better.centre
            fit.root[short] = better.root
            again = self._sample(better, data[short], self.draws, rng)
            points[:, short], log_weight[short], _, effect[short] = again
        return fit, (points, log_weight, shares, effect)

    def _along_the_effect(self, fit: Gaussians, data: Array) -> Gaussians:
        """Turn the axes so that the effect varies along the first, which is stratified best."""
        size = fit.centre.shape[-1]
        points = fit.at(np.hstack([np.eye(size), -np.eye(size)]))
        effect = self.target(points.reshape(size, len(data), -1), data)[2]
        ahead, behind = np.split(effect.reshape(points.shape[1:]), 2, axis=-1)
        with np.errstate(invalid="ignore"):
            slope = np.nan_to_num(ahead - behind, posinf=0, neginf=0)
        return Gaussians(fit.centre, fit.root @ np.linalg.qr(slope[..., None], mode="complete")[0])

    def _sample(
        self, fit: Gaussians, data: Array, draws: int, rng: np.random.Generator
    ) -> tuple[Array, Array, Array, Array]:
        """Points, log weights, each component's share of the proposal there, and effects."""
        points, log_proposal = proposals.draw(fit, draws, rng)
        if self.components > 1:
            prior = self.target.draw_points(rng, 2 * draws).T
            window = rng.integers(2 * draws, size=(len(data), 1)) + np.arange(draws)
            points = np.concatenate([points, prior[:, window % (2 * draws)]], axis=2)
        points = np.ascontiguousarray(points)
        joint, log_prior, effect = self.target(points, data)
        shares = np.ones(1)
        if self.components > 1:
            log_proposal, shares = proposals.mixture_density(fit, points, log_prior)
        return points, np.fmax(joint - log_proposal, _NO_DENSITY), shares, effect


def _effective_draws(weight: Array) -> Array:
    return weight.sum(axis=1) ** 2 / np.vecdot(weight, weight)
