"""Posteriors by NUTS, one dataset at a time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from patro_sim._engines.base import Posterior
from patro_sim._engines.nuts import sampling
from patro_sim._engines.nuts.sampling import Convergence
from patro_sim._engines.posteriors.draws import Draws
from patro_sim._engines.posteriors.merged import Merged
from patro_sim._errors import InputError
from patro_sim._experiments.joint import Datasets, JointModel
from patro_sim._experiments.normal import Normal
from patro_sim._numerics.arrays import Array
from patro_sim._priors.component import Component

_LEVELS = 0.05, 0.25, 0.5, 0.75, 0.95  # at which NUTS is set against the other engine
MOST_DISTANCE = 6.0  # standard errors
_FIGURES = [
    f"fit_{name}" for name in ("r_hat", "ess", "divergences", "failed", "flagged", "distance")
]


def failed_fits(count: int) -> dict[str, Array]:
    return dict(
        zip(_FIGURES, np.tile([np.nan, np.nan, 0, 1, 1, np.nan], (count, 1)).T, strict=True)
    )


@dataclass(frozen=True)
class Nuts:
    """NUTS can neither sample a point mass nor cross between distant modes.

    So each part of a mixture prior is sampled alone, and `other` weighs the parts by their
    evidence. It also answers for a fit that fails to run, and each fit is compared with it.
    A user's model can do without it. The diagnostics are the stored `fit_…` variables.
    """

    experiment: JointModel
    other: Callable[[Datasets, np.random.Generator], Posterior] | None
    careful: bool = False  # shorter steps, for a posterior that other methods found hard
    many: bool = False  # whether hundreds of fits are to come
    name = "nuts"

    def fit(self, data: Datasets, rng: np.random.Generator | None = None) -> Posterior:
        rng = rng or np.random.default_rng(0)
        pieces: list[Posterior] = []
        rows = []
        for k in range(len(data)):
            other = self.other(data[k : k + 1], rng) if self.other else None
            try:
                posterior, convergence = self.sample(data[k : k + 1], other, rng)
                pieces.append(posterior)
                failed, distance = False, _distance(posterior, other) if other else np.nan
            except RuntimeError as error:
                if other is None:
                    raise InputError(f"NUTS failed on a dataset: {error}") from error
                pieces.append(other)
                failed, distance, convergence = True, np.nan, Convergence(np.nan, np.nan, 0)
            astray = distance > MOST_DISTANCE and not self.careful
            rows.append(
                [*vars(convergence).values(), failed, astray or not convergence.good, distance]
            )
        columns = dict(zip(_FIGURES, np.array(rows, float).T, strict=True))
        return Merged(tuple(pieces), tuple(np.arange(len(data))[:, None]), columns)

    def sample(
        self, data: Datasets, other: Posterior | None, rng: np.random.Generator
    ) -> tuple[Draws, Convergence]:
        """One dataset, with the weights of the prior's parts and the evidence from `other`."""
        experiment, shape = self.experiment, (sampling.CHAINS, sampling.DRAWS)
        uneven = isinstance(experiment, Normal) and experiment.variance is not None
        parts = experiment.prior.parts if experiment.prior else (None,)
        settings = sampling.CAREFUL if self.careful else {}
        effects, variances, weights, worst = [], [], [], Convergence()
        for part, share in zip(parts, other.shares[0] if other else [1.0], strict=True):
            if share < 1e-12:
                continue
            known = part is not None and not isinstance(part, Component)
            names = [experiment.effect_name] * (not known) + ["treated_variance"] * uneven
            draws: dict[str, Array] = {}
            if names:
                model = experiment.conditioned(part, data, rng)
                draws, convergence = sampling.sample_arrays(
                    model, rng, names, self.many, **settings
                )
                worst |= convergence
            effects.append(np.full(shape, part) if known else draws[experiment.effect_name])
            variances.append(draws.get("treated_variance", np.full(shape, np.nan)))
            weights.append(np.full(shape, share))
        sigma = np.sqrt(np.hstack(variances))[None] if uneven else np.array(np.nan)
        ess = np.nan_to_num([min(worst.ess, sampling.CHAINS * sampling.DRAWS)], nan=1.0)
        effect, weight = np.hstack(effects)[None], np.hstack(weights)[None]
        log_evidence = other.log_evidence if other else np.full(1, np.nan)
        return Draws(effect, weight, sigma, np.zeros(1), log_evidence, ess), worst


def _distance(draws: Posterior, other: Posterior) -> float:
    """The largest difference between the distribution functions, in its standard errors."""
    places = [other.quantile(level) for level in _LEVELS]
    ours, theirs = (np.concatenate([p.cdf(x) for x in places]) for p in (draws, other))
    # A tail's effective sample size is often half of the bulk's.
    count = 1 / (2 / draws.effective_draws + 1 / other.effective_draws)
    variance = np.maximum(theirs * (1 - theirs), 0.04) / count
    return float((np.abs(ours - theirs) / np.sqrt(variance)).max())
