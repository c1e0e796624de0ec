"""Integrating out a built-in experiment's baseline and σ, from its guesses of where they lie.

At each effect a Laplace fit centres and scales a grid, as in Naylor and Smith (1982). On it the
trapezoid rule converges geometrically (Trefethen and Weideman, 2014).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from patro_sim._models.base import Level
from patro_sim._models.conditioned import ConditionedBuiltIn, bounded, unbounded, with_prior
from patro_sim._models.integration.density import Density
from patro_sim._models.two_arms import TwoArms
from patro_sim._numerics.arrays import TINY, Array
from patro_sim._numerics.laplace import Gaussians, laplace
from patro_sim._posteriors.conditional import WeightedPoints, joined
from patro_sim._posteriors.curves import IMPOSSIBLE, STRETCH, Integrals, SinhGrid, VaguePrior

EFFECT_GRIDS = (
    SinhGrid(half_count=10, step=0.7),
    SinhGrid(half_count=24, step=0.4),
    SinhGrid(half_count=72, step=0.22),
)
_INNER_GRIDS = SinhGrid(half_count=5, step=1.0), SinhGrid(half_count=14, step=0.55)
# Arms with no events leave the tail of a baseline's prior as it was.
_TO_A_CAUCHY_TAIL = SinhGrid(half_count=100, step=0.3)
_FOR_TAILS = SinhGrid(half_count=8, step=0.68)  # in place of any coarser one
_MOST_POINTS = 2_000_000  # at once
_FEW_STEPS, _MANY_STEPS = 3, 12  # of Newton's method, for a coarse grid and for a fine one


@dataclass(frozen=True)
class Nested:
    """At each effect a Laplace fit centres and scales `inner`, the grid for each parameter."""

    model: TwoArms
    inner: SinhGrid

    name = "nested quadrature"
    limit = 1e-3

    def cost(self, effects: int) -> float:
        return 0.0  # too little to count beside a fit by NUTS

    def for_tails(self) -> "Nested":
        return Nested(self.model, min(self.inner, _FOR_TAILS, key=lambda grid: grid.step))

    @cached_property
    def _example(self) -> ConditionedBuiltIn:
        rng, model = np.random.default_rng(0), self.model
        return model.conditioned(None, model.draw_data(rng, model.draw_truth(rng, 1)))

    def locate(self, data: Array, vague: VaguePrior, rng: object = None) -> Gaussians:
        estimate, se = self.model.guess(data)["effect"]
        shrink = vague.sd**2 / (vague.sd**2 + se**2)
        centre = vague.mean + shrink * (estimate - vague.mean)
        return Gaussians(centre[:, None], (se * np.sqrt(shrink))[:, None, None])

    def integrate(
        self, data: Array, effects: Array, fit: object = None, rng: object = None
    ) -> Integrals:
        """The log likelihood by dataset and effect. The effects may come in any order."""
        per_dataset = effects.shape[1] * len(self.inner.u) ** (len(self._example.unknown) - 1)
        step = max(_MOST_POINTS // per_dataset, 1)
        blocks = [
            self._marginal(data[k : k + step], effects[k : k + step])
            for k in range(0, len(data), step)
        ]
        sums, points = zip(*blocks, strict=True)
        log, error = np.concatenate(sums, axis=1)
        return Integrals(np.fmax(log, IMPOSSIBLE), np.fmin(error, 1), points=joined(points))

    def _learned(self, unbounded: Array, shares: Array) -> WeightedPoints:
        """From nodes of the one parameter that the payoff learns, in its unbounded coordinate."""
        (name,) = self.model.quantity_variables
        values = np.broadcast_to(bounded(unbounded, self._example.unknown[name]), shares.shape)
        return WeightedPoints(self.model.quantities_in({name: values}), shares)

    def _marginal(self, data: Array, effect: Array) -> tuple[Array, WeightedPoints | None]:
        """The log likelihood and its error, stacked; and the nodes of what the payoff learns."""
        density, others = Density(self._example), list(self._example.unknown.items())[1:]
        if not others:
            return np.stack([density(effect[None], data), np.zeros(effect.shape)]), None
        owner = np.arange(len(data)).repeat(effect.shape[1])

        def log_density(node: Array, points: Array) -> Array:
            effects = np.broadcast_to(effect.ravel()[node, None], points.shape[1:])
            points = np.concatenate([effects[None], points])
            if len(node) < effect.size:
                return density(points, data[owner[node]])
            return density(points.reshape(len(points), len(data), -1), data).reshape(len(node), -1)

        guesses, size = self.model.guess(data, effect), len(others)
        starts = [unbounded(*with_prior(*guesses[name], part), part) for name, part in others]
        centre, width = (
            np.stack([np.broadcast_to(start[k], effect.shape).ravel() for start in starts], axis=1)
            for k in (0, 1)
        )
        start = Gaussians(centre, width[:, None] * np.eye(size))
        fit, _ = laplace(
            log_density, start, _FEW_STEPS if self.inner.step > _FOR_TAILS.step else _MANY_STEPS
        )

        index = np.indices([len(self.inner.u)] * size).reshape(size, -1)
        z_scores = self.inner.z[index]
        index = index[:, (z_scores**2).sum(axis=0) <= 1.1 * self.inner.z[-1] ** 2]  # no corners
        z_scores, u = self.inner.z[index], self.inner.u[index]
        nodes = fit.at(z_scores)
        logs = log_density(np.arange(effect.size), nodes)
        top = np.fmax(logs.max(axis=1), IMPOSSIBLE)
        terms = np.exp(logs - top[:, None]) * (self.inner.step * np.cosh(u / STRETCH)).prod(axis=0)
        rim = (z_scores**2).sum(axis=0) > 1.05 * self.inner.z[-2] ** 2
        total = terms.sum(axis=1) + TINY
        at_rim = terms @ rim
        alternating = terms @ ((-1.0) ** index).T  # along each parameter
        # The alternating sum is the error at twice the step, and halving the step squares that.
        error = np.square(alternating / total[:, None]).sum(axis=1) + (at_rim + TINY) / total
        log_total = top + np.log(total) + np.linalg.slogdet(fit.root)[1]
        log_total -= sum(part.log_mass for _, part in others if part)
        sums = np.stack([log_total, error]).reshape(2, *effect.shape)
        if not self.model.learned:
            return sums, None
        own = nodes[[name for name, _ in others].index(self.model.quantity_variables[0])]
        shape = *effect.shape, -1
        return sums, self._learned(own.reshape(shape), (terms / total[:, None]).reshape(shape))


def nested_levels(model: TwoArms, finest: SinhGrid = _TO_A_CAUCHY_TAIL) -> list[Level]:
    inner_grids = *_INNER_GRIDS, finest
    return [
        (grid, Nested(model, inner)) for grid, inner in zip(EFFECT_GRIDS, inner_grids, strict=True)
    ]
