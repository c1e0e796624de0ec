"""A full NUTS fit of one dataset, with all the groups that ArviZ's diagnostics read."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from patro_sim._checks import replicates
from patro_sim._checks.agreement import distribution_function
from patro_sim._checks.replicates import SAMPLE, Draws, Replicates
from patro_sim._engines.base import Engine, Integrand, Posterior
from patro_sim._engines.batched.escalation import Batched
from patro_sim._engines.choice import fastest_engine
from patro_sim._engines.nuts import sampling
from patro_sim._experiments.joint import Conditioned, Datasets, JointModel
from patro_sim._experiments.normal import Normal, Summaries
from patro_sim._experiments.two_arms import TwoArms
from patro_sim._experiments.user import UserModel
from patro_sim._numerics.arrays import Array
from patro_sim._priors.component import Component
from patro_sim._priors.prior import Prior

MOST_UNITS = 20_000  # above this NUTS runs on the summaries, which give the same posterior
_MOST_ENTRIES = 24  # kept along each dimension of a parameter
_STATISTICS = ["diverging", "energy", "depth", "step_size", "logp"]


def fit_dataset(
    experiment: JointModel,
    data: Datasets,
    outcomes: Array | None,
    rng: np.random.Generator,
    engine: str = "auto",
    **settings: Any,
) -> xr.DataTree | None:
    """The fit under the prior's likeliest continuous part; None if it has none.

    `data` is a batch of one. `outcomes` are its units, controls first, where they are at hand; a
    user's model needs none. The effect is stored as `effect`, whatever its name in the model.
    """
    share, part, alone = 1.0, None, experiment
    if isinstance(experiment, Normal | TwoArms):
        if not (likeliest := _likeliest_part(experiment, data, rng)):
            return None
        share, part = likeliest
        alone = replace(experiment, prior=Prior((1.0,), (part,)))
    conditioned: Conditioned
    if isinstance(experiment, Normal):
        conditioned = experiment.model_of(part, data, outcomes)
    else:
        conditioned = experiment.conditioned(part, data, rng)
    model = sampling.with_dataset(conditioned)
    fit = sampling.sample(model, rng, **settings)
    if fit["sample_stats"]["diverging"].any():
        fit = sampling.sample(model, rng, **sampling.CAREFUL | settings)

    names = [name for name in _names(experiment) if name in fit["posterior"]]
    posterior = fit["posterior"].to_dataset()[names].drop_attrs()
    draws = {str(k): v.values.reshape(-1, *v.shape[2:]) for k, v in posterior.items()}
    units, log_priors, total = _of_draws(alone, data, outcomes, draws, rng)
    posterior = posterior.isel({d: slice(_MOST_ENTRIES) for d in posterior.dims if d not in SAMPLE})
    if (name := experiment.effect_name) != "effect":
        taken = {"effect": "effect (the model's own)"} if "effect" in posterior else {}
        posterior = posterior.rename({name: "effect"} | taken)
    effect = posterior["effect"].values

    def by_draw(arrays: Draws) -> xr.Dataset:
        shaped = {name: (SAMPLE, values.reshape(effect.shape)) for name, values in arrays.items()}
        return xr.Dataset(shaped, {dim: posterior[dim] for dim in SAMPLE})

    groups = {
        "posterior": posterior,
        "sample_stats": fit["sample_stats"].to_dataset()[_STATISTICS].drop_attrs(),
        "log_prior": by_draw(log_priors),
    } | (units.groups(posterior) if units else {})
    if other := _without_nuts(fastest_engine(alone, Integrand(), engine), data, rng):
        cdf = distribution_function(other[1], effect)
        groups["exact"] = xr.Dataset({"cdf": cdf}, attrs={"engine": other[0]})
    if total is not None:
        groups["log_likelihood"] = by_draw({"all": total}).merge(groups.get("log_likelihood", {}))
    # Held once at the root, where the groups inherit them, they are quicker to store.
    shared = {dim: posterior[dim] for dim in SAMPLE} | ({"unit": units.kept} if units else {})
    tree = xr.DataTree.from_dict({"/": xr.Dataset(coords=shared)} | groups)
    estimate = float(experiment.classical(data).value[0])
    tree.attrs = {"share": float(share)} | ({} if np.isnan(estimate) else {"difference": estimate})
    return tree


def _without_nuts(
    engine: Engine, data: Datasets, rng: np.random.Generator
) -> tuple[str, Posterior] | None:
    """The engine's name and posterior, unless it would use NUTS, which cannot check itself."""
    if isinstance(engine, Batched):
        attempts = (method.attempt(data, rng) for method in engine.methods)
        return next(((engine.name, found) for found, _, passed in attempts if passed[0]), None)
    return None if engine.name == "nuts" else (engine.name, engine.fit(data, rng))


def _likeliest_part(
    experiment: Normal | TwoArms, data: Datasets, rng: np.random.Generator
) -> tuple[float, Component] | None:
    parts, shares = experiment.prior.parts, np.ones(1)
    if len(parts) > 1:
        shares = fastest_engine(experiment, Integrand(), "quadrature").fit(data, rng).shares[0]
    pairs = [
        (s, part) for s, part in zip(shares, parts, strict=True) if isinstance(part, Component)
    ]
    return max(pairs, key=lambda pair: pair[0], default=None)


def _names(experiment: JointModel) -> list[str]:
    if isinstance(experiment, UserModel):
        others = [variable.name for variable in replicates.parameters_of(experiment)]
        return list(dict.fromkeys([experiment.effect_name, *others]))
    return ["effect", "treated_variance", "sigma", "baseline"]


def _of_draws(
    experiment: JointModel,
    data: Datasets,
    outcomes: Array | None,
    draws: Draws,
    rng: np.random.Generator,
) -> tuple[Replicates | None, Draws, Array | None]:
    """Replicates, each parameter's log prior, and the log likelihood if replicates lack it."""
    units: Replicates | None
    if isinstance(experiment, UserModel):
        units = replicates.of_users_model(experiment, data[0], draws, rng)
        return units, replicates.top_level_log_priors(experiment, draws), None
    assert experiment.prior is not None
    log_priors = {"effect": experiment.prior.components[0][1].log_density(draws["effect"])}
    if isinstance(experiment, TwoArms):
        for name, part in experiment.parameters.items():
            if isinstance(part, Component) and name in draws and name not in experiment.flat:
                log_priors[name] = part.log_density(draws[name])
        return replicates.of_two_arms(experiment, data, outcomes, draws, rng), log_priors, None
    assert isinstance(experiment, Normal)
    if experiment.variance:
        free = draws["treated_variance"] - experiment.variance.offset
        log_priors["treated_variance"] = experiment.variance.component.log_density(free)
    drawn = None if outcomes is None else replicates.of_normal(experiment, outcomes, draws, rng)
    whole = drawn and len(drawn.kept) == len(experiment.treated)
    return drawn, log_priors, None if whole else _summaries_log_likelihood(experiment, data, draws)


def _summaries_log_likelihood(experiment: Normal, data: Summaries, draws: Draws) -> Array:
    effect = draws["effect"]
    variance = draws.get("treated_variance", np.full(len(effect), experiment.sigma**2))
    total = experiment.log_likelihood(
        data.difference.repeat(len(effect)), effect[:, None], variance
    )
    if data.sample_variance is not None:
        total += experiment.variance_log_likelihood(data.sample_variance, variance[None]).T
    return total.ravel()
