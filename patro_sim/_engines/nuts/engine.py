"""Posteriors by NUTS, one dataset at a time."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from patro_sim._engines.nuts import sampling
from patro_sim._engines.nuts.sampling import Convergence
from patro_sim._errors import InputError
from patro_sim._models.base import Model, Parameters
from patro_sim._numerics.arrays import Array
from patro_sim._posteriors.base import Posterior
from patro_sim._posteriors.draws import Draws
from patro_sim._posteriors.merged import Merged
from patro_sim._priors.component import Component

MOST_DISTANCE = 6.0  # between NUTS and the other engine, in standard errors
_LEVELS = 0.05, 0.25, 0.5, 0.75, 0.95  # the quantiles at which the two are compared
_LEAST_VARIANCE = 0.04  # p(1 − p) near the outer levels; a point mass could make it zero
_NEGLIGIBLE_SHARE = 1e-12  # of the posterior, for a part of the prior not to be sampled
_MOST_ERROR_OF_SHARES = 0.1  # relative, in the weights that the other engine gives the parts


@dataclass(frozen=True)
class NutsFit:
    """One dataset's posterior, and how far to trust it."""

    posterior: Posterior
    convergence: Convergence = field(default_factory=lambda: Convergence(np.nan, np.nan))
    failed: bool = False  # NUTS did not run, and the other engine's posterior stands in
    flagged: bool = False
    distance: float = np.nan  # from the other engine's posterior, in standard errors

    @property
    def figures(self) -> dict[str, Array]:
        """The stored `fit_…` variables."""
        figures = {
            "fit_r_hat": self.convergence.r_hat,
            "fit_ess": self.convergence.ess,
            "fit_divergences": self.convergence.divergences,
            "fit_failed": self.failed,
            "fit_flagged": self.flagged or self.failed,
            "fit_distance": self.distance,
        }
        return {name: np.array([value], dtype=float) for name, value in figures.items()}


@dataclass(frozen=True)
class Nuts:
    """NUTS can neither sample a point mass nor cross between distant modes.

    So each part of a mixture prior is sampled alone, and `other` weighs the parts by their
    evidence. It also answers for a fit that fails to run, and each fit is compared with it.
    A user's model can do without it. The diagnostics are the stored `fit_…` variables.
    """

    model: Model
    other: Callable[[Array, np.random.Generator], Posterior] | None
    careful: bool = False  # shorter steps, for a posterior that other methods found hard
    many: bool = False  # whether hundreds of fits are to come
    settings: dict[str, Any] = field(default_factory=dict)  # for nutpie
    name = "nuts"

    def fit(self, data: Array, rng: np.random.Generator | None = None) -> Posterior:
        rng = rng or np.random.default_rng(0)
        fits = []
        for k in range(len(data)):
            dataset = data[k : k + 1]
            fits.append(
                self.fit_one(dataset, self.other(dataset, rng) if self.other else None, rng)
            )
        rows = [fit.figures for fit in fits]
        figures = {name: np.concatenate([row[name] for row in rows]) for name in rows[0]}
        places = np.arange(len(data))[:, None]
        return Merged(tuple(fit.posterior for fit in fits), tuple(places), figures)

    def fit_one(self, data: Array, other: Posterior | None, rng: np.random.Generator) -> NutsFit:
        """A batch of one, beside the other engine's posterior of it."""
        try:
            draws, convergence = self.sample(data, other, rng)
        except RuntimeError as error:
            if other is None:
                raise InputError(f"NUTS failed on a dataset: {error}") from error
            return NutsFit(other, failed=True)
        distance = _distance(draws, other) if other else np.nan
        # A careful fit is made because the other engine failed, so that cannot check it.
        astray = distance > MOST_DISTANCE and not self.careful
        flagged = astray or not convergence.good or draws.error[0] > _MOST_ERROR_OF_SHARES
        return NutsFit(draws, convergence, flagged=bool(flagged), distance=distance)

    def sample(
        self, data: Array, other: Posterior | None, rng: np.random.Generator
    ) -> tuple[Draws, Convergence]:
        """One dataset, with the weights of the prior's parts and the evidence from `other`."""
        model = self.model
        settings = (sampling.CAREFUL if self.careful else {}) | self.settings
        shape = sampling.CHAINS, settings.get("draws", sampling.DRAWS)
        parts = model.prior.parts if model.prior else (None,)
        shares = other.shares[0] if other else [1.0]
        others = model.quantity_variables
        sampled: list[Parameters] = []  # for each part that counts
        weights = []
        worst = Convergence()
        for part, share in zip(parts, shares, strict=True):
            if share < _NEGLIGIBLE_SHARE:
                continue
            point_mass = part is not None and not isinstance(part, Component)
            draws = {model.effect_name: np.full(shape, part)} if point_mass else {}
            if names := [name for name in (model.effect_name, *others) if name not in draws]:
                conditioned = model.conditioned(part, data, model.units_given(rng, data))
                found, convergence = sampling.sample_arrays(
                    conditioned, rng, names, self.many, **settings
                )
                draws |= {name: found[name] for name in names}
                worst |= convergence
            sampled.append(draws)
            weights.append(np.full(shape, share))
        joined = {name: np.hstack([each[name] for each in sampled])[None] for name in sampled[0]}
        # The parts' weights are only as good as the engine that found them.
        weighed = other is not None and len(weights) > 1
        posterior = Draws(
            effect=joined[model.effect_name],
            weight=np.hstack(weights)[None],
            quantities=model.quantities_in(joined),
            by_part=np.array([shares]),
            error=other.error + other.effective_draws**-0.5 if other and weighed else np.zeros(1),
            log_evidence=other.log_evidence if other else np.full(1, np.nan),
            ess=np.nan_to_num([min(worst.ess, shape[0] * shape[1])], nan=1.0),
        )
        return posterior, worst


def variance_of_a_difference(sampled: Posterior, other: Posterior) -> Array:
    """That of two distribution functions at a level p is this times p(1 − p).

    A tail's effective sample size under NUTS is often half of the bulk's.
    """
    return 2 / sampled.effective_draws + 1 / other.effective_draws


def _distance(draws: Posterior, other: Posterior) -> float:
    """The largest difference between the distribution functions, in its standard errors."""
    places = [other.quantile(level) for level in _LEVELS]
    sampled = np.concatenate([draws.cdf(place) for place in places])
    expected = np.concatenate([other.cdf(place) for place in places])
    variance = np.maximum(expected * (1 - expected), _LEAST_VARIANCE)
    variance *= variance_of_a_difference(draws, other)
    return float((np.abs(sampled - expected) / np.sqrt(variance)).max())
