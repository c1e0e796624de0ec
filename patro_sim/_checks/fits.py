"""A full NUTS fit of one dataset, with all the groups that ArviZ's diagnostics read."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from patro_sim._checks.agreement import distribution_function
from patro_sim._checks.replicates import SAMPLE, replicate
from patro_sim._checks.several_fits import fit_effects
from patro_sim._engines.batched.escalation import Batched
from patro_sim._engines.choice import fastest_engine
from patro_sim._engines.nuts import sampling
from patro_sim._models.base import Model, Parameters, stored_name
from patro_sim._models.several.base import Several
from patro_sim._numerics.arrays import Array
from patro_sim._posteriors.base import Engine, Needs, Posterior
from patro_sim._priors.component import Component
from patro_sim._priors.prior import Prior

MOST_UNITS = 20_000  # above this NUTS runs on the summaries, which give the same posterior
_MOST_ENTRIES = 24  # kept along each dimension of a parameter
_STATISTICS = ["diverging", "energy", "depth", "step_size", "logp"]


def fit_dataset(
    model: Model,
    data: Array,
    outcomes: Array | None,
    rng: np.random.Generator,
    engine: str = "auto",
    **settings: Any,
) -> xr.DataTree | None:
    """The fit under the prior's likeliest continuous part; None if it has none.

    `data` is a batch of one. `outcomes` are its units, controls first, where `data` only
    summarises them and they are at hand. The effect is stored as `effect`, whatever its name.
    """
    if isinstance(model, Several):
        return fit_effects(model, data, rng, _STATISTICS, **settings)
    share, part = 1.0, None
    if model.prior:
        if not (likeliest := _likeliest_part(model, data, rng)):
            return None
        share, part = likeliest
        model = replace(model, prior=Prior((1.0,), (part,)))  # type: ignore[type-var]

    conditioned = model.conditioned(part, data, outcomes)
    fit = sampling.sample_with_retry(conditioned, rng, **settings)
    names = [name for name in model.parameter_names if stored_name(name) in fit["posterior"]]
    sampled = fit["posterior"].to_dataset()[list(map(stored_name, names))].drop_attrs()
    draws = {name: np.concatenate(sampled[stored_name(name)].values) for name in names}
    posterior = _as_stored(sampled, stored_name(model.effect_name))

    log_priors = {"effect": part.log_density(draws[model.effect_name])} if part else {}
    groups = {
        "posterior": posterior,
        "sample_stats": fit["sample_stats"].to_dataset()[_STATISTICS].drop_attrs(),
        "log_prior": _by_draw(log_priors | model.log_priors(draws), posterior),
    }
    # Held once at the root, where the groups inherit them, coordinates are quicker to store.
    coordinates: dict[str, Any] = {dim: posterior[dim] for dim in SAMPLE}
    total = model.dataset_log_likelihood(data, draws) if model.observations <= MOST_UNITS else None
    if predictive := model.predictive(data, outcomes, draws, rng):
        replicates = replicate(predictive, rng)
        groups |= replicates.groups(posterior)
        coordinates["unit"] = replicates.kept
        if replicates.log_likelihood is not None and len(replicates.kept) == model.units:
            total = None  # the pointwise values add up to it
        elif total is None:
            total = replicates.total
    if total is not None:
        whole = _by_draw({"all": total}, posterior)
        groups["log_likelihood"] = whole.merge(groups.get("log_likelihood", {}))
    if other := _without_nuts(fastest_engine(model, Needs(), engine), data, rng):
        name, without_nuts = other
        cdf = distribution_function(without_nuts, posterior["effect"].values)
        groups["exact"] = xr.Dataset({"cdf": cdf}, attrs={"engine": name})

    if prior := _prior(model, sampled, rng):
        groups["prior"] = _as_stored(prior, stored_name(model.effect_name))

    tree = xr.DataTree.from_dict({"/": xr.Dataset(coords=coordinates)} | groups)
    estimate = float(model.classical(data).value[0])
    tree.attrs = {"share": float(share)} | ({} if np.isnan(estimate) else {"difference": estimate})
    return tree


def _prior(model: Model, sampled: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
    """As many draws from the prior as were `sampled`, of the parameters whose priors are proper."""
    drawn = model.draw_prior(rng, sampled.sizes["chain"] * sampled.sizes["draw"])
    draws = {stored_name(name): values for name, values in drawn.items()}
    shared = sampled[[name for name in sampled.data_vars if name in draws]]
    return shared.copy(
        data={name: draws[str(name)].reshape(each.shape) for name, each in shared.items()}
    )


def _as_stored(posterior: xr.Dataset, effect_name: str) -> xr.Dataset:
    """With long vectors cut short, and the effect under the name `effect`."""
    own_dims = [dim for dim in posterior.dims if dim not in SAMPLE]
    posterior = posterior.isel(dict.fromkeys(own_dims, slice(_MOST_ENTRIES)))
    if effect_name == "effect":
        return posterior
    taken = {"effect": "effect (the model's own)"} if "effect" in posterior else {}
    return posterior.rename({effect_name: "effect"} | taken)


def _by_draw(draws: Parameters, posterior: xr.Dataset) -> xr.Dataset:
    shape = posterior["effect"].shape
    variables = {stored_name(name): (SAMPLE, each.reshape(shape)) for name, each in draws.items()}
    return xr.Dataset(variables, {dim: posterior[dim] for dim in SAMPLE})


def _without_nuts(
    engine: Engine, data: Array, rng: np.random.Generator
) -> tuple[str, Posterior] | None:
    """The engine's name and posterior, unless it would use NUTS, which cannot check itself."""
    if isinstance(engine, Batched):
        attempts = (method.attempt(data, rng) for method in engine.methods)
        return next(((engine.name, found) for found, _, passed in attempts if passed[0]), None)
    return None if engine.name == "nuts" else (engine.name, engine.fit(data, rng))


def _likeliest_part(
    model: Model, data: Array, rng: np.random.Generator
) -> tuple[float, Component] | None:
    """The prior's likeliest continuous part given the data, and its probability."""
    assert model.prior is not None
    parts, shares = model.prior.parts, np.ones(1)
    if len(parts) > 1:
        shares = fastest_engine(model, Needs(), "quadrature").fit(data, rng).shares[0]
    pairs = zip(shares, parts, strict=True)
    continuous = [(share, part) for share, part in pairs if isinstance(part, Component)]
    return max(continuous, key=lambda pair: pair[0], default=None)
