"""Posteriors by importance sampling, for any model with continuous parameters.

The proposal starts from Laplace fits, and may be adapted by population Monte Carlo. See
"Importance sampling" in docs/method.md.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from patro_sim._engines.base import Posterior
from patro_sim._engines.batched import proposals
from patro_sim._engines.batched.density import Density
from patro_sim._engines.batched.laplace import Gaussians, laplace
from patro_sim._engines.posteriors.draws import Draws
from patro_sim._experiments.user import UserModel
from patro_sim._numerics.arrays import Array
from patro_sim._numerics.pareto import pareto_k

_NEGLIGIBLE = np.log(1e-4)  # a mode's share of the mass
_MOST_NUMBERS, _CACHED_NUMBERS = 2**21, 2**17  # at once: in finding modes, and in sampling
_WIDENING = 1.1  # a fit at the joint mode is narrower than the marginals
_MOST_PARAMETERS = 30  # past which importance sampling costs more than NUTS


@dataclass(frozen=True)
class Importance:
    experiment: UserModel
    name: str
    starts: int  # searches for a mode, each from a draw of the prior
    components: int  # of the proposal; where there are several, the prior is one more
    rounds: int  # of adaptation
    draws: int  # from each component, for each of two independent samples; a power of two
    least_ess: float

    diagnostic = "Pareto k of the importance weights"
    limit = 0.7

    @cached_property
    def _density(self) -> Density:
        user = self.experiment
        return Density(user.conditioned(None, user.survey.data), user.effect_name)

    @property
    def evaluations(self) -> float:
        """Of the density, for one dataset."""
        return (self.components + (self.components > 1)) * self.draws * (2 + self.rounds / 2)

    def attempt(self, data: Array, rng: np.random.Generator) -> tuple[Posterior, Array, Array]:
        fit, modes = self._first_proposal(data, rng)
        numbers = fit.centre.size * self.draws
        parts = [self._weighted_draws(fit[k], data[k], rng) for k in _blocks(len(data), numbers)]
        effect, weight, ess, shape, passed = map(np.concatenate, zip(*parts, strict=True))
        passed &= (modes == 1) | (self.components > 1)
        # Dividing by the weights' own sum leaves a bias of about this size in any expectation.
        error, unknown = 0.5 / ess, np.full(len(data), np.nan)
        return Draws(effect, weight, np.array(np.nan), error, unknown, ess), shape, passed

    def _first_proposal(self, data: Array, rng: np.random.Generator) -> tuple[Gaussians, Array]:
        """A component at each mode, the heaviest first; and the number of modes found."""
        size = self.experiment.survey.points.shape[1]
        blocks = _blocks(len(data), len(data) * self.starts * size**3, _MOST_NUMBERS)
        parts = zip(*(self._modes(data[k], rng) for k in blocks), strict=True)
        centre, root, distinct = map(np.concatenate, parts)
        chosen = np.argsort(~distinct, axis=1, kind="stable")[:, : self.components]
        rows = np.arange(len(data))[:, None]
        spare = ~distinct[rows, chosen]
        fit = Gaussians(centre, _WIDENING * root)[rows, chosen * ~spare]
        # Spare components start scattered about the best mode, and spread out as they adapt.
        scatter = (fit.root @ rng.standard_normal((*fit.centre.shape, 1)))[..., 0]
        fit.centre[spare] += 0.7 * scatter[spare]
        return fit, distinct.sum(axis=1)

    def _modes(self, data: Array, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Laplace fits by dataset, heaviest first; and whether each is a new mode that matters."""
        prior, count = self.experiment.survey.points, len(data)
        prior = prior[np.isfinite(prior).all(axis=1)]
        spread = np.subtract(*np.quantile(prior, [0.84, 0.16], axis=0)) / 2
        centre = prior[rng.integers(len(prior), size=count * self.starts)]

        def log_density(search: Array, points: Array) -> Array:
            return self._density(points, data[search // self.starts])[0]

        start = Gaussians(centre, np.tile(np.diag(spread / 2), (len(centre), 1, 1)))
        fit, height = laplace(log_density, start, most_steps=30)
        mass = (np.fmax(height, -1e300) + np.linalg.slogdet(fit.root)[1]).reshape(count, -1)
        order = np.argsort(-mass, axis=1, kind="stable")
        fit, mass = fit[order + self.starts * np.arange(count)[:, None]], -np.sort(-mass, axis=1)
        offsets = fit.centre.transpose(0, 2, 1)[:, None] - fit.centre[..., None]
        apart = np.linalg.norm(fit.inverse @ offsets, axis=2)
        same = np.maximum(apart, apart.transpose(0, 2, 1)) < 2.5
        new = ~np.tril(same, -1).any(axis=2) & (mass >= mass[:, :1] + _NEGLIGIBLE)
        return fit.centre, fit.root, new

    def _weighted_draws(
        self, fit: Gaussians, data: Array, rng: np.random.Generator
    ) -> tuple[Array, ...]:
        """Effects and weights by dataset, chain and draw; and ESS, k and whether it passed."""
        for _ in range(self.rounds):
            fit = proposals.adapted(fit, *self._sample(fit, data, self.draws // 2, rng)[:3])
        fit, count = self._along_the_effect(fit, data), len(data)
        samples = [self._sample(fit, data, self.draws, rng) for _ in range(2)]
        # The two halves of a Sobol sequence are balanced too, so each is a chain.
        log_weight, effect = (
            np.stack([sample[k] for sample in samples], axis=1)
            .reshape(count, 2, -1, 2, self.draws // 2)
            .swapaxes(2, 3)
            .reshape(count, -1)
            for k in (1, 3)
        )
        likeliest = np.arange(count)[:, None], log_weight.argmax(axis=1)[:, None]
        weight = np.exp(np.maximum(log_weight - log_weight[likeliest], -300))
        # A wild draw of no weight could overflow the payoff.
        effect = np.where(weight > 1e-30, effect, effect[likeliest])
        ess = np.where(log_weight.max(axis=1) > -1e300, _effective_draws(weight), 1)
        # Only the half that decides is judged. Were the half that scores judged too, samples that
        # reach the posterior's tail would be the ones refused, and regret would come out low.
        judged = weight[:, : weight.shape[1] // 2]
        shape = pareto_k(judged)
        # Where no weight is 2% of the sum, their tail cannot matter.
        passed = (shape < self.limit) | (judged.sum(axis=1) > 50 * judged.max(axis=1))
        passed &= (2 * _effective_draws(judged) >= self.least_ess) & (ess > self.least_ess / 20)
        return effect.reshape(count, 4, -1), weight.reshape(count, 4, -1), ess, shape, passed

    def _along_the_effect(self, fit: Gaussians, data: Array) -> Gaussians:
        """Turn the axes so that the effect varies along the first, which is stratified best."""
        size = fit.centre.shape[-1]
        points = fit.at(np.hstack([np.eye(size), -np.eye(size)]))
        effect = self._density(points.reshape(size, len(data), -1), data)[2]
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
            prior = np.nan_to_num(self.experiment.prior_points(rng, 2 * draws)).T
            window = rng.integers(2 * draws, size=(len(data), 1)) + np.arange(draws)
            points = np.concatenate([points, prior[:, window % (2 * draws)]], axis=2)
        points, shares = np.ascontiguousarray(points), np.ones(1)
        joint, log_prior, effect = self._density(points, data)
        if self.components > 1:
            log_proposal, shares = proposals.mixture_density(fit, points, log_prior)
        return points, np.fmax(joint - log_proposal, -1e300), shares, effect


def _effective_draws(weight: Array) -> Array:
    return weight.sum(axis=1) ** 2 / np.vecdot(weight, weight)


def _blocks(count: int, numbers: int, most: int = _CACHED_NUMBERS) -> list[Array]:
    return np.array_split(np.arange(count), min(1 + numbers // most, count))


_plans: dict[str, list[tuple[int, int]]] = {}


def importance_samplers(model: UserModel) -> list[Importance]:
    """From cheap to dear, less those that a trial on some datasets finds unsafe or of no use."""
    size = model.survey.points.shape[1] if model.generative else 0
    if not 0 < size <= _MOST_PARAMETERS:
        return []
    few, many = 512 if model.observations <= 24 else 256, 1024 if size <= 10 else 4096
    rounds = max(2, min(size - 3, 9))
    methods = [
        Importance(model, "Laplace importance sampling", 2, 1, 0, few, 0.9 * few),
        Importance(model, "moment-matched importance sampling", 2, 1, rounds, many, 500),
        Importance(model, "adaptive importance sampling", 12, 4, rounds, many // 2, 1000),
        Importance(model, "longer adaptive importance sampling", 24, 4, rounds + 1, 4096, 1000),
    ]
    if model.token not in _plans:
        _plans[model.token] = _plan(methods, model.survey.data[:64])
    return [replace(methods[k], starts=starts) for k, starts in _plans[model.token]]


def _plan(methods: list[Importance], data: Array) -> list[tuple[int, int]]:
    """Which methods to use, each with its number of starts."""
    rng, thorough = np.random.default_rng(0), methods[2]
    multimodal = (thorough._first_proposal(data, rng)[1] > 1).mean()
    for k, method in enumerate(methods):
        if method.components == 1 and multimodal > 0.2:
            continue
        if method.attempt(data[: 2**14 // method.draws], rng)[2].mean() > 0.3:
            least = thorough.starts if multimodal else 0
            return [(j, max(each.starts, least)) for j, each in enumerate(methods) if j >= k]
    return []
