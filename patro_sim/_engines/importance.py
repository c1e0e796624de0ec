"""Posteriors by importance sampling, for any model with continuous parameters.

The proposal is a Laplace fit; or a mixture of several with the prior, adapted by population
Monte Carlo. See "Importance sampling" in docs/method.md.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy import special

from patro_sim._engines.base import Posterior
from patro_sim._engines.density import Density
from patro_sim._engines.draws import Draws
from patro_sim._engines.laplace import Gaussians, laplace
from patro_sim._experiments.user import UserModel
from patro_sim._numerics.arrays import Array
from patro_sim._numerics.pareto import pareto_k

_NU = 8.0  # each coordinate of a proposal is Student-t, so that weights stay bounded
_COMPONENTS = 4
_NEGLIGIBLE = np.log(1e-4)  # a mode's share of the mass
_MOST_NUMBERS = 2**21  # at once


@dataclass(frozen=True)
class Importance:
    experiment: UserModel
    name: str
    starts: int  # searches for a mode, each from a draw of the prior
    draws: int  # from each component, for each of two independent samples; a power of two
    rounds: int  # of adaptation; with none, the proposal is the Laplace fit alone
    least_ess: float

    diagnostic = "Pareto k of the importance weights"
    limit = 0.7

    @cached_property
    def _density(self) -> Density:
        user = self.experiment
        return Density(user.conditioned(None, user.survey.nuisance["outcome"]), user.effect_name)

    def attempt(self, data: Array, rng: np.random.Generator) -> tuple[Posterior, Array, Array]:
        size = self.experiment.survey.nuisance["point"].shape[1]
        each = size * max(2 * self.draws * (5 if self.rounds else 1), self.starts * size**2)
        blocks = np.array_split(data, min(1 + len(data) * each // _MOST_NUMBERS, len(data)))
        parts = zip(*(self._weighted_draws(block, rng) for block in blocks), strict=True)
        effect, weight, modes = map(np.concatenate, parts)
        flat = weight.reshape(len(data), -1)
        ess, shape = flat.sum(axis=1) ** 2 / np.square(flat).sum(axis=1), pareto_k(flat)
        # Where the largest weight, which is 1, is under 1% of the sum, the tail cannot matter.
        passed = (ess >= self.least_ess) & ((shape < self.limit) | (flat.sum(axis=1) > 100))
        passed &= (modes == 1) | (self.rounds > 0)
        none = np.zeros(len(data))
        return Draws(effect, weight, np.array(np.nan), none, np.nan * none, ess), shape, passed

    def modes(self, data: Array, rng: np.random.Generator) -> tuple[Gaussians, Array]:
        """Laplace fits by dataset, heaviest first; and whether each is a new mode that matters."""
        prior, count = self.experiment.survey.nuisance["point"], len(data)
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
        apart = np.linalg.norm(np.linalg.pinv(fit.root) @ offsets, axis=2)
        same = np.maximum(apart, apart.transpose(0, 2, 1)) < 2.5
        return fit, ~np.tril(same, -1).any(axis=2) & (mass > mass[:, :1] + _NEGLIGIBLE)

    def _weighted_draws(self, data: Array, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Effects and weights by dataset, chain and draw; and the number of modes found."""
        fit, distinct = self.modes(data, rng)
        chosen = np.argsort(~distinct, axis=1, kind="stable")[
            :, : _COMPONENTS if self.rounds else 1
        ]
        rows = np.arange(len(data))[:, None]
        spare = ~distinct[rows, chosen]
        fit = fit[rows, chosen * ~spare]
        # Spare components start scattered about the best mode, and spread out as they adapt.
        scatter = (fit.root @ rng.standard_normal((*fit.centre.shape, 1)))[..., 0]
        fit.centre[spare] += 0.7 * scatter[spare]
        for _ in range(self.rounds):
            fit = _adapted(fit, *self._sample(fit, data, self.draws // 2, rng)[:3])
        fit = self._along_the_effect(fit, data)
        samples = [self._sample(fit, data, self.draws, rng) for _ in range(2)]
        # The two halves of a Sobol sequence are balanced too, so each is a chain.
        log_weight, effect = (
            np.stack([sample[k] for sample in samples], axis=1)
            .reshape(len(data), 2, -1, 2, self.draws // 2)
            .swapaxes(2, 3)
            .reshape(len(data), 4, -1)
            for k in (1, 3)
        )
        weight = np.exp(log_weight - log_weight.max(axis=(1, 2), keepdims=True))
        likeliest = effect.reshape(len(data), -1)[
            rows, weight.reshape(len(data), -1).argmax(1)[:, None]
        ]
        # A wild draw of no weight could overflow the payoff.
        effect = np.where(weight > 1e-30, effect, likeliest[..., None])
        return effect, weight + 1e-200, distinct.sum(axis=1)

    def _along_the_effect(self, fit: Gaussians, data: Array) -> Gaussians:
        """Turn the axes so that the effect varies along the first, which is stratified best."""
        size = fit.centre.shape[-1]
        points = fit.at(np.hstack([np.eye(size), -np.eye(size)]))
        effect = self._density(points.reshape(size, len(data), -1), data)[2].reshape(
            points.shape[1:]
        )
        slope = np.nan_to_num(effect[..., :size] - effect[..., size:], posinf=0, neginf=0)
        turn = np.linalg.qr(slope[..., None], mode="complete")[0]
        return Gaussians(fit.centre, fit.root @ turn)

    def _sample(
        self, fit: Gaussians, data: Array, draws: int, rng: np.random.Generator
    ) -> tuple[Array, Array, Array, Array]:
        """Points, log weights, each component's share of the proposal there, and effects."""
        count, components, size = fit.centre.shape
        bank, log_bank = _sobol_scores(size, draws)
        chosen = rng.integers(len(bank), size=(count, components))
        mirrored = fit.root * rng.choice([-1.0, 1.0], (count, components, 1, size))
        points = Gaussians(fit.centre, mirrored).at(bank[chosen]).reshape(size, count, -1)
        if not self.rounds:
            joint, _, effect = self._density(points, data)
            return points, np.fmax(joint - log_bank[chosen[:, 0]], -1e300), np.ones(1), effect

        prior = self.experiment.prior_points(rng, 2 * draws)
        prior = prior.T[
            :, (rng.integers(2 * draws, size=(count, 1)) + np.arange(draws)) % (2 * draws)
        ]
        points = np.concatenate([points, np.nan_to_num(prior)], axis=2)
        joint, log_prior, effect = self._density(points, data)
        scores = np.linalg.pinv(fit.root) @ (points.swapaxes(0, 1)[:, None] - fit.centre[..., None])
        logs = _log_student(scores) - np.linalg.slogdet(fit.root)[1][..., None]
        logs = np.fmax(np.concatenate([logs, log_prior[:, None]], axis=1), -1e300)
        top = logs.max(axis=1)
        shares = np.exp(logs - top[:, None])
        total = shares.sum(axis=1)
        log_weight = np.where(joint > -np.inf, joint - top - np.log(total), -1e300)
        return points, log_weight, shares[:, :-1] / total[:, None], effect


def _adapted(fit: Gaussians, points: Array, log_weight: Array, shares: Array) -> Gaussians:
    """One EM step: each component takes the moments of the weight that it answers for."""
    weight = special.softmax(log_weight, axis=1)
    weight = np.minimum(weight, weight.shape[1] ** -0.5)[:, None] * shares + 1e-150  # truncated
    weight /= weight.sum(axis=2, keepdims=True)
    ess = 1 / np.square(weight).sum(axis=2)[..., None]
    pull = ess / (ess + 2 * len(points))  # so that a few draws move a component only a little
    offsets = np.clip(points.swapaxes(0, 1)[:, None] - fit.centre[..., None], -1e60, 1e60)
    scores = np.linalg.pinv(fit.root) @ offsets
    mean = (scores @ weight[..., None])[..., 0]
    scores -= mean[..., None]
    covariance = (scores * weight[:, :, None]) @ scores.swapaxes(2, 3)
    variances, turn = np.linalg.eigh(covariance)
    variances = pull * np.clip(variances, 1e-4, 1e4) + (1 - pull)
    centre = fit.centre + (fit.root @ (pull * mean)[..., None])[..., 0]
    return Gaussians(centre, fit.root @ turn * np.sqrt(variances)[..., None, :])


def _log_student(scores: Array) -> Array:
    """The log density of independent t coordinates, which lie along the last axis but one."""
    with np.errstate(over="ignore"):
        kernel = -(_NU + 1) / 2 * np.log((1 + scores**2 / _NU).prod(axis=-2))
    return kernel - scores.shape[-2] * (special.betaln(_NU / 2, 0.5) + np.log(_NU) / 2)


@cache
def _sobol_scores(size: int, draws: int) -> tuple[Array, Array]:
    """Independent scramblings by set, coordinate and draw, and their log densities."""
    from scipy.stats import qmc  # late, since it is slow to import

    rng, sets = np.random.default_rng(0), int(np.clip(2**19 // (size * draws), 16, 256))
    levels = [qmc.Sobol(size, rng=rng).random(draws).T for _ in range(sets)]
    scores = special.stdtrit(_NU, np.array(levels) + 2.0**-31)
    return scores, _log_student(scores)
