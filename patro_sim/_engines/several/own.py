"""Variants of a user's experiment, by importance sampling.

Laplace's method gives a normal likelihood of the effects, in which all share the controls' error.
Its posterior under the true prior is the proposal, so point masses are drawn as such. Where the
weights show that likelihood to be exact, as in a linear model, its posterior is the answer.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from patro_sim._engines.batched.targets import Target
from patro_sim._engines.several.lattices import EXTRA_DIMENSIONS, Fit, Grade, pick
from patro_sim._errors import InputError
from patro_sim._models.several.levels import Levels
from patro_sim._models.several.own_variants import OwnVariants
from patro_sim._models.user.stated import robust_sd
from patro_sim._numerics.arrays import Array, normalised
from patro_sim._numerics.laplace import Gaussians, laplace
from patro_sim._posteriors.draws import Draws

_MOST_PARAMETERS = 250  # with the effects, once any units' latent values are integrated out
_NEWTON_STEPS = 40
_MOST_SHARED = 0.95  # of an estimate's variance
_LEAST_INFORMATION = 1e-3  # of the vague prior's
_TRIAL_DRAWS, _EXACT = 16, 1e-3  # the spread of their log weights, under which there is none
_WIDER = 0.5  # over the root of the dimension: how much wider the proposal is than Laplace's fit
_TAIL_DF = 8.0  # of the proposal for the other parameters
_CHAINS = 4
_DRAWS_A_SHARED_DRAW = 4  # since here everything is sampled
_LEAST_EFFECTIVE = 100  # draws, at which the error is at the engine's limit


@dataclass(frozen=True, eq=False)
class OwnFitter:
    model: OwnVariants

    @cached_property
    def target(self) -> Target:
        """The effects come first."""
        whole, count = self.model.whole, self.model.effects.variants
        target = Target.of(whole)
        if not np.array_equal(target.typical_points[:, :count], whole.survey.points[:, :count]):
            target = Target(whole, None)
        if target.size > _MOST_PARAMETERS:
            raise InputError(
                f"variants: with them the model has {target.size:,} parameters that are not one "
                f"unit's own, and the limit is {_MOST_PARAMETERS}."
            )
        return target

    def __getstate__(self) -> dict[str, Any]:
        return {"model": self.model}

    def fit(
        self,
        data: Array,
        fit_levels: Callable[[Levels, bool], Fit],
        grade: Grade,
        limit: float,
        rng: np.random.Generator,
    ) -> Fit:
        """`fit_levels` fits normal likelihoods; on fine nodes, if its draws are to be kept."""
        typical = self.target.typical_points
        start = Gaussians(
            np.tile(np.median(typical, axis=0), (len(data), 1)),
            np.tile(np.diag(robust_sd(typical)), (len(data), 1, 1)),
        )
        fit, _ = laplace(lambda which, x: self.target(x, data[which])[0], start, _NEWTON_STEPS)
        levels = self._levels(fit)
        if not self.model.learned:  # or else the effects alone will not do
            exact = fit_levels(levels, False)
            _, log_weight = self._weighed(data, fit, levels, exact, _TRIAL_DRAWS, rng, normal=True)
            if (log_weight.std(axis=1) < _EXACT).all():
                return exact

        wider = 1 + _WIDER / np.sqrt(levels.count)
        levels = replace(levels, se=wider * levels.se, baseline_se=wider * levels.baseline_se)
        draws = _DRAWS_A_SHARED_DRAW * grade.draws
        joint, log_weight = self._weighed(data, fit, levels, fit_levels(levels, True), draws, rng)
        effects, learned = np.split(joint.mT, [levels.count], axis=1)
        weight, _ = normalised(log_weight)
        ess = (1 / np.vecdot(weight, weight)).repeat(levels.count)
        shape = len(ess), _CHAINS, -1
        weights, *given = (
            x.repeat(levels.count, axis=0).reshape(shape) for x in (weight, *learned.swapaxes(0, 1))
        )
        quantities = dict(zip(self.model.learned, given, strict=True))
        error = limit * (_LEAST_EFFECTIVE / ess) ** 2

        def draw(uniform: Array) -> Array:
            return np.take_along_axis(joint, pick(weight, uniform[..., -1])[..., None], axis=1)

        found = Draws(effects.reshape(shape), weights, error, np.zeros(len(ess)), ess, quantities)
        return Fit(found, draw)

    def _levels(self, fit: Gaussians) -> Levels:
        """The effects' marginal, less the vague prior, with its covariances made equal."""
        count = self.model.effects.variants
        mean, variance = self.model.vague
        root = fit.root[:, :count]
        precision = np.linalg.inv(root @ root.mT)
        information, axes = np.linalg.eigh(precision - np.eye(count) / variance)
        information = np.maximum(information, _LEAST_INFORMATION / variance)
        covariance = (axes / information[:, None]) @ axes.mT
        pull = np.matvec(precision, fit.centre[:, :count] - mean)
        own = np.diagonal(covariance, axis1=1, axis2=2)
        shared = (covariance.sum(axis=(1, 2)) - own.sum(axis=1)) / max(count * (count - 1), 1)
        shared = np.clip(shared, 1e-9 * own.min(axis=1), _MOST_SHARED * own.min(axis=1))
        centre = mean + np.matvec(covariance, pull)
        return Levels(centre, np.sqrt(own - shared[:, None]), 0 * shared, np.sqrt(shared))

    def _weighed(
        self,
        data: Array,
        fit: Gaussians,
        levels: Levels,
        proposal: Fit,
        draws: int,
        rng: np.random.Generator,
        normal: bool = False,
    ) -> tuple[Array, Array]:
        """Draws as `Posterior.joint` holds them, and their log weights."""
        count, size = levels.count, fit.centre.shape[1]
        effects = proposal.draw(rng.random((len(data), draws, count + EXTRA_DIMENSIONS)))
        lower = np.linalg.cholesky(fit.root @ fit.root.mT)
        own = np.linalg.solve(lower[:, :count, :count], (effects - fit.centre[:, None, :count]).mT)
        others = rng.standard_normal((len(data), size - count, draws))
        log_others = -0.5 * (others**2).sum(axis=1)
        if not normal:
            others /= np.sqrt(rng.chisquare(_TAIL_DF, (len(data), 1, draws)) / _TAIL_DF)
            squares = (others**2).sum(axis=1)
            log_others = -(_TAIL_DF + size - count) / 2 * np.log1p(squares / _TAIL_DF)
        points = fit.centre[..., None] + lower @ np.concatenate([own, others], axis=1)
        mean, variance = self.model.vague
        points = np.moveaxis(points, 1, 0)
        log_true = self.target(points, data)[0]
        log_true += 0.5 * ((effects - mean) ** 2).sum(axis=2) / variance
        learned = self.target.quantities(points) if self.model.learned else {}
        log_weight = log_true - log_others - _log_normal(levels, effects)
        return np.dstack([effects, *learned.values()]), log_weight


def _log_normal(levels: Levels, effects: Array) -> Array:
    """The normal likelihood of each draw, with the baseline integrated out."""
    precision = levels.se[:, None] ** -2
    residual = levels.centre[:, None] - effects
    total = levels.baseline_se[:, None] ** -2 + precision.sum(axis=2)
    return -0.5 * (np.vecdot(precision, residual**2) - np.vecdot(precision, residual) ** 2 / total)
