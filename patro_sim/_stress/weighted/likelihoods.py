"""Each dataset's likelihood of the effect. It is the same under every prior, so it is found once.

Under heterogeneity a dataset has one curve for each of a few treated variances:

    p(dataset | τ) = Σ_k weight_k · p(d | τ, σ1_k²)
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from patro_sim._engines.batched.likelihood import log_likelihood
from patro_sim._engines.exact.variance import VarianceMeasure
from patro_sim._engines.posteriors.conditional import Likelihood
from patro_sim._evaluation.study import Study
from patro_sim._experiments.joint import Datasets
from patro_sim._experiments.normal import Summaries
from patro_sim._numerics.arrays import Array
from patro_sim._numerics.panels import Accuracy
from patro_sim._priors.family import normal_log_density

# A table's knots are at z = c·sinh(u/c) widths from its centre, for even steps in u.
_STRETCH = 3.0  # c: knots are evenly spaced out to about here, and geometrically beyond
_STEP = 0.45  # leaves a cubic's error in the log likelihood under 1e-3
_NEAREST_END = 12.0  # widths
_FARTHEST_END = 100.0  # widths; beyond, the log likelihood goes on at its last slope
_MANY_TREATED = 50  # then σ1 is known to a tenth, and half as many variances serve
_OVER_VARIANCE = Accuracy(12, 1e-6, 1e-13)


@dataclass(frozen=True)
class Likelihoods:
    """Curve k of dataset i is the likelihood's line `lines[i, k]`."""

    likelihood: Likelihood
    lines: Array  # (datasets, curves)
    log_weight: Array  # (datasets, curves)
    sigma: Array  # of a treated unit: one for all, or (datasets, curves)
    error: Array  # by dataset, of the log likelihood where that is high

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, chosen: Array) -> "Likelihoods":
        sigma = self.sigma[chosen] if self.sigma.ndim else self.sigma
        return Likelihoods(
            self.likelihood, self.lines[chosen], self.log_weight[chosen], sigma, self.error[chosen]
        )

    @property
    def centre(self) -> Array:
        """Where each dataset puts the effect, roughly."""
        return self.likelihood.centre[self.lines[:, 0]]

    def flat(self) -> Likelihood:
        """With one line for each dataset and curve, in that order."""
        whole, lines = self.likelihood, self.lines.ravel()
        return Likelihood(
            lambda line, effect: whole.log(lines[line], effect),
            whole.centre[lines],
            whole.se[lines],
            whole.normal_tails,
            whole.conjugate,
        )

    def at(self, effects: Array) -> Array:
        """The log of weight times likelihood, by dataset, curve and effect."""
        lines = self.lines.ravel()
        logs = self.likelihood.log(lines, np.broadcast_to(effects, (len(lines), len(effects))))
        return logs.reshape(*self.lines.shape, len(effects)) + self.log_weight[..., None]


def normal_curves(study: Study, data: Summaries, variances: int) -> Likelihoods:
    """In closed form. `variances` is the number of curves a dataset, under heterogeneity."""
    world, count = study.world.closed_form, len(data)
    assert world is not None
    if world.variance is None:
        sigma = np.array(world.sigma)
        log_weight = np.zeros((count, 1))
    else:
        variance, log_weight = _treated_variances(study, data, variances)
        sigma = np.sqrt(variance)
    se = np.broadcast_to(world.se_at(sigma**2), log_weight.shape).ravel()
    centre = np.repeat(data.difference, log_weight.shape[1])

    def log(line: Array, effect: Array) -> Array:
        return normal_log_density(effect, centre[line, None], se[line, None])

    lines = np.arange(len(se)).reshape(log_weight.shape)
    likelihood = Likelihood(log, centre, se, conjugate=True)
    return Likelihoods(likelihood, lines, log_weight, sigma, np.zeros(count))


def _treated_variances(study: Study, data: Summaries, order: int) -> tuple[Array, Array]:
    """The Gauss rule of p(σ1²)·p(s² | σ1²), which no prior of the effect enters."""
    world = study.world.closed_form
    assert world is not None and world.variance is not None and data.sample_variance is not None
    if world.n_treated > _MANY_TREATED:
        order = max(order // 2, 2)
    distinct, back = np.unique(data.sample_variance, return_inverse=True)
    measure = VarianceMeasure.integrate(
        world,
        Summaries(np.zeros(len(distinct)), distinct),
        lambda difference, variance: np.zeros(variance.shape),
        study.integrand.variance_rate if world.variance.bounded else 0.0,
        np.tile([0, np.inf], (len(distinct), 1)),
        _OVER_VARIANCE,
    )
    variance, polynomials, log_factor = measure.gauss_nodes(order)
    log_weight = np.log(polynomials[:, 0] ** 2 + 1e-300) + log_factor
    log_weight += measure.panels.log_mass[:, None]
    return variance[back], log_weight[back]


def tabulated_curves(
    study: Study, data: Datasets, centre: Array, width: Array, span: float, rng: np.random.Generator
) -> Likelihoods:
    """Interpolated from a table about each `centre`, for effects up to `span` away."""
    end = np.clip(span / np.median(width), _NEAREST_END, _FARTHEST_END)
    half = int(np.ceil(_STRETCH * np.arcsinh(end / _STRETCH) / _STEP))
    knots = _STRETCH * np.sinh(_STEP * np.arange(-half, half + 1) / _STRETCH)
    logs, errors = log_likelihood(study.world, data, centre[:, None] + width[:, None] * knots, rng)
    height = np.exp(logs - logs.max(axis=1, keepdims=True))
    error = (height * errors).sum(axis=1) / height.sum(axis=1)

    log = partial(_interpolated, knots, _cubics(knots, logs), logs, centre, width)
    likelihood = Likelihood(log, centre, width, normal_tails=False)
    lines = np.arange(len(logs))[:, None]
    sigma = np.array(study.problem.control_sigma)
    return Likelihoods(likelihood, lines, np.zeros(lines.shape), sigma, error)


def _cubics(knots: Array, values: Array) -> Array:
    """By power, dataset and interval: the cubic through the four nearest knots.

    It is local, since a spline would carry the swings at a likelihood's cliff into its peak.
    """
    first = np.clip(np.arange(len(knots) - 1) - 1, 0, len(knots) - 4)
    nearest = first[:, None] + np.arange(4)
    powers = (knots[nearest] - knots[:-1, None])[..., None] ** np.arange(4)
    return np.einsum("kpj,ikj->pik", np.linalg.inv(powers), values[:, nearest], order="C")


def _interpolated(
    knots: Array,
    cubics: Array,
    logs: Array,
    centre: Array,
    width: Array,
    line: Array,
    effect: Array,
) -> Array:
    row = line[:, None]
    z = (effect - centre[row]) / width[row]
    inside = np.clip(z, knots[0], knots[-1])
    k = np.clip(np.searchsorted(knots, inside) - 1, 0, len(knots) - 2)
    step = inside - knots[k]
    cell = row * (len(knots) - 1) + k
    value = cubics[3].take(cell)
    for power in 2, 1, 0:
        value = value * step + cubics[power].take(cell)
    left, right = logs.take(cell + row), logs.take(cell + row + 1)
    value = np.clip(value, np.minimum(left, right) - 1, np.maximum(left, right) + 1)
    slope = (right - left) / np.diff(knots)[k]
    return value + np.minimum(slope * (z - inside), 0)
