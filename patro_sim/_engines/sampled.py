"""Posteriors held as weighted draws, and the NUTS fit of one dataset that yields them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from patro_sim._engines import nuts
from patro_sim._engines.quadrature import Quadrature
from patro_sim._experiments.normal import Experiment, Summaries
from patro_sim._experiments.observed import Observed
from patro_sim._numerics.arrays import Array, Nodes
from patro_sim._priors.component import Component


@dataclass(frozen=True)
class Draws:
    """Arrays by dataset, chain and draw."""

    effect: Array
    weight: Array
    sigma: Array  # a scalar if the variance is known

    @staticmethod
    def stacked(batch: list["Draws"]) -> "Draws":
        sigma = np.concatenate([one.sigma for one in batch]) if batch[0].sigma.ndim else None
        return Draws(
            np.concatenate([one.effect for one in batch]),
            np.concatenate([one.weight for one in batch]),
            batch[0].sigma if sigma is None else sigma,
        )

    def chains(self, chosen: slice) -> "Draws":
        sigma = self.sigma[:, chosen] if self.sigma.ndim else self.sigma
        return Draws(self.effect[:, chosen], self.weight[:, chosen], sigma)

    @cached_property
    def nodes(self) -> Nodes:
        shape = len(self.effect), -1
        weight = self.weight.reshape(shape)
        sigma = self.sigma.reshape(shape) if self.sigma.ndim else self.sigma
        weight = weight / weight.sum(axis=1, keepdims=True)
        return Nodes(self.effect.reshape(shape), weight, sigma, np.arange(len(weight)))

    @cached_property
    def _sorted(self) -> tuple[Array, Array]:
        order = np.argsort(self.nodes.effect, axis=1)
        weight = np.take_along_axis(self.nodes.weight, order, axis=1)
        return np.take_along_axis(self.nodes.effect, order, axis=1), weight.cumsum(axis=1)

    def cdf(self, effect: Array, strict: bool = False) -> Array:
        compare = np.less if strict else np.less_equal
        return self.nodes.expect(compare(self.nodes.effect, effect[:, None]).astype(float))

    def quantile(self, level: float) -> Array:
        effect, mass = self._sorted
        return effect[np.arange(len(effect)), (mass[:, :-1] < level).sum(axis=1)]


def fit_by_nuts(
    experiment: Experiment, data: Summaries, outcomes: Array | None, rng: np.random.Generator
) -> tuple[Draws, nuts.Convergence]:
    """The posterior of one dataset.

    NUTS can neither sample a point mass nor cross between distant modes. So each part of a
    mixture is sampled alone, and the parts are weighed by their evidence, from quadrature.
    """
    parts, unknown = experiment.prior.parts, experiment.variance is not None
    shares = Quadrature(experiment).fit(data).shares[0] if len(parts) > 1 else np.ones(1)
    shape = nuts.CHAINS, nuts.DRAWS
    effects, variances, convergence = [], [], nuts.Convergence()
    for part, share in zip(parts, shares, strict=True):
        names = ["effect"] * isinstance(part, Component) + ["treated_variance"] * unknown
        draws: dict[str, Array] = {}
        if names and share > 1e-12:
            model = nuts.with_dataset(Observed(experiment, part, data, outcomes))
            draws, of_part = nuts.sample_arrays(model, rng, names, names)
            convergence |= of_part
        place = part.centre if isinstance(part, Component) else part
        effects.append(draws.get("effect", np.full(shape, place)))
        variances.append(draws.get("treated_variance", np.full(shape, experiment.sigma**2)))
    weight = np.tile(np.repeat(shares * (shares > 1e-12), nuts.DRAWS), (1, nuts.CHAINS, 1))
    sigma = np.sqrt(np.hstack(variances))[None] if unknown else np.array(experiment.sigma)
    return Draws(np.hstack(effects)[None], weight, sigma), convergence
