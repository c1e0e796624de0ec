"""Full NUTS fits of a few datasets, with all the groups that ArviZ's diagnostics read."""

import json
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from patro_sim._engines import sampling
from patro_sim._engines.base import Integrand
from patro_sim._engines.choice import fastest_engine
from patro_sim._engines.quadrature import Quadrature
from patro_sim._evaluation.sampling import Seeds, Stream
from patro_sim._experiments import forms
from patro_sim._experiments.base import Experiment
from patro_sim._experiments.normal import Normal, Summaries
from patro_sim._experiments.registry import experiment_of
from patro_sim._experiments.user import UserModel
from patro_sim._numerics.arrays import Array
from patro_sim._payoffs.registry import BUILT_IN
from patro_sim._priors.component import Component
from patro_sim._priors.prior import Prior
from patro_sim._scenario.validation import validate

MOST_UNITS = 20_000  # above this NUTS runs on the summaries, which give the same posterior
_POINTWISE_UNITS = 100
_SAMPLE = ("chain", "draw")
_STATISTICS = ["diverging", "energy", "depth", "step_size", "logp"]


def fit_examples(cell: xr.Dataset, model: UserModel | None = None) -> dict[str, xr.DataTree]:
    """Fits of a typical, a borderline and an extreme dataset, from a stored cell alone."""
    document = json.loads(cell["scenario"].item())
    rng = Seeds(document["simulation"]["seed"], int(cell["cell"])).rng(Stream.DIAGNOSTICS)
    experiment: Experiment | None = model
    if model is None and "prior" in document:
        # Neither payoff nor rules play a part in a posterior, so a user's plugin is not needed.
        document |= {"payoff": {"kind": "plain"}, "rules": {}}
        document["prior"] = document.get("belief", document["prior"])
        experiment = experiment_of(validate(document, {}, BUILT_IN))
    if experiment is None or (not np.isfinite(cell["row_difference"]).any() and not model):
        return {}
    if not isinstance(experiment, Normal):
        truth = experiment.draw_truth(rng, 500)
        drawn, chosen = (
            experiment.draw_data(rng, truth),
            _examples(truth.effect, float(cell["break_even"])),
        )
        return {name: _fit_any(experiment, drawn[k : k + 1], rng) for name, k in chosen.items()}
    rows = np.isfinite(cell["row_difference"].values)
    variance = cell["row_sample_variance"].values[rows] if experiment.variance else None
    data = Summaries(cell["row_difference"].values[rows], variance)
    threshold = np.nan_to_num(cell["threshold"].sel(rule="bayes"), nan=float(cell["break_even"]))
    fits = {}
    for name, k in _examples(data.difference, float(threshold)).items():
        small = experiment.n_control + experiment.n_treated <= MOST_UNITS
        outcomes = experiment.units_given(rng, data[k : k + 1])[0] if small else None
        fits[name] = fit_dataset(experiment, data[k : k + 1], outcomes, rng, cell["engine"].item())
    return {name: fit for name, fit in fits.items() if fit is not None}


def _examples(values: Array, threshold: float) -> dict[str, int]:
    distance = np.abs(values - np.median(values))
    return {
        "typical": int(np.argsort(values)[len(values) * 3 // 4]),
        "borderline": int(np.abs(values - threshold).argmin()),
        "extreme": int(distance.argmax()),
    }


def _sampled(
    model: Any, rng: np.random.Generator, names: list[str], **settings: Any
) -> dict[str, Any]:
    tree = sampling.sample(model, rng, **settings)
    posterior, statistics = tree["posterior"].to_dataset(), tree["sample_stats"].to_dataset()
    return {
        "posterior": posterior[[name for name in names if name in posterior]].drop_attrs(),
        "sample_stats": statistics[_STATISTICS].drop_attrs(),
    }


def _fit_any(experiment: Experiment, data: Array, rng: np.random.Generator) -> xr.DataTree:
    prior = experiment.prior
    conditioned = experiment.conditioned(prior.components[0][1] if prior else None, data, rng)
    scalars = [variable.name for variable in conditioned.model().free_RVs if variable.ndim == 0]
    names = list(dict.fromkeys([experiment.effect_name, *scalars]))[:3]
    groups = _sampled(sampling.with_dataset(conditioned), rng, names)
    groups["observed_data"] = xr.Dataset({"outcome": ("unit", data.ravel())})
    return xr.DataTree.from_dict(groups)


def fit_dataset(
    experiment: Normal,
    data: Summaries,
    outcomes: Array | None,
    rng: np.random.Generator,
    engine: str = "auto",
    **settings: Any,
) -> xr.DataTree | None:
    """The fit under the prior's most probable continuous part; None if it has none."""
    prior = experiment.prior
    shares = Quadrature(experiment).fit(data).shares[0] if len(prior.parts) > 1 else np.ones(1)
    parts = [
        (s, part)
        for s, part in zip(shares, prior.parts, strict=True)
        if isinstance(part, Component)
    ]
    if not parts:
        return None
    share, part = max(parts, key=lambda pair: pair[0])
    model = sampling.with_dataset(experiment.model_of(part, data, outcomes))
    groups = _sampled(model, rng, ["effect", "treated_variance", "baseline"], **settings)
    posterior = groups["posterior"]
    effect = posterior["effect"].values
    variance = posterior.get(
        "treated_variance", experiment.sigma**2 + 0 * posterior["effect"]
    ).values

    log_prior = {"effect": (_SAMPLE, part.log_density(effect))}
    if experiment.variance:
        free = variance - experiment.variance.offset
        log_prior["treated_variance"] = _SAMPLE, experiment.variance.component.log_density(free)
    groups["log_prior"] = xr.Dataset(log_prior, posterior.coords)
    if outcomes is None:
        difference = data.difference.repeat(effect.size)
        total = experiment.log_likelihood(difference, effect.reshape(-1, 1), variance.ravel())
        if data.sample_variance is not None:
            total += experiment.variance_log_likelihood(
                data.sample_variance, variance.reshape(1, -1)
            ).T
        groups["log_likelihood"] = xr.Dataset(
            {"all": (_SAMPLE, total.reshape(effect.shape))}, posterior.coords
        )
    else:
        groups |= _unit_groups(experiment, outcomes, posterior, variance, rng)

    alone = replace(experiment, prior=Prior((1.0,), (part,)))
    groups["exact"] = _exact(alone, data, effect, engine)
    tree = xr.DataTree.from_dict(groups)
    tree.attrs = {"difference": float(data.difference[0]), "share": float(share)}
    return tree


def _exact(experiment: Normal, data: Summaries, draws: Array, engine: str) -> xr.Dataset:
    """The fast engine's distribution function, on a grid that covers the draws."""
    fast = fastest_engine(
        experiment, Integrand(), "quadrature" if engine == "quadrature" else "auto"
    )
    grid = np.linspace(draws.min(), draws.max(), 201)
    cdf = fast.fit(data[np.zeros(len(grid), dtype=int)]).cdf(grid)
    return xr.Dataset({"cdf": ("effect", cdf)}, {"effect": grid}, {"engine": fast.name})


def _unit_groups(
    experiment: Normal,
    outcomes: Array,
    posterior: xr.Dataset,
    variance: Array,
    rng: np.random.Generator,
) -> dict[str, xr.Dataset]:
    """Pointwise groups for a sample of the units, which keeps the stored fit small."""
    treated, sigma = experiment.treated, float(experiment.sigma)
    draws = [
        np.reshape(v, (-1, 1))
        for v in (posterior["baseline"].values, posterior["effect"].values, variance)
    ]

    def log_density(units: Array) -> Array:
        return forms.unit_log_density()(outcomes[None, units], *draws, sigma, treated[None, units])

    def by_unit(values: Array) -> xr.Dataset:
        shaped = values.reshape(*variance.shape, -1)
        return xr.Dataset(
            {"outcome": ((*_SAMPLE, "unit"), shaped)}, {**posterior.coords, "unit": kept}
        )

    everyone = np.arange(len(outcomes))
    kept = np.sort(rng.permutation(everyone)[:_POINTWISE_UNITS])
    likelihood = by_unit(log_density(kept))
    if len(kept) < len(everyone):
        pieces = np.array_split(everyone, 1 + len(everyone) // 1000)
        total = sum(log_density(units).sum(axis=1) for units in pieces)
        likelihood["all"] = _SAMPLE, np.reshape(total, variance.shape)
    return {
        "log_likelihood": likelihood,
        "posterior_predictive": by_unit(
            forms.unit_sampler()(rng, *draws, sigma, treated[None, kept])[0]
        ),
        "observed_data": xr.Dataset({"outcome": ("unit", outcomes[kept])}, {"unit": kept}),
        "constant_data": xr.Dataset({"treated": ("unit", treated[kept])}, {"unit": kept}),
    }
