"""A full NUTS fit of one dataset that has several effects, to set beside their engine."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from patro_sim._checks.agreement import distribution_functions
from patro_sim._checks.replicates import SAMPLE
from patro_sim._engines.choice import fastest_engine
from patro_sim._engines.nuts import sampling
from patro_sim._engines.several.lattices import GRADES
from patro_sim._engines.several.segment_curves import SegmentCurves
from patro_sim._models.several.base import Several
from patro_sim._numerics.arrays import Array
from patro_sim._posteriors.base import Needs
from patro_sim._priors.prior import Part, Prior

WHICH = "which"  # the dimension of the effects
_SHARED = "mean_effect", "effect_variance", "sigma", "baseline"
_FINELY = Needs(resolution=64)  # as when one dataset is decided
_ONE_PART = (
    "NUTS cannot sample a point mass or cross between modes, so this fit and the engine's are both "
    "under the prior's heaviest continuous part alone."
)


def fit_effects(
    model: Several, data: Array, rng: np.random.Generator, statistics: list[str], **settings: Any
) -> xr.DataTree | None:
    """None where NUTS has nothing to sample. `statistics` are the sampler's, to be kept."""
    parts: list[tuple[float, Part]] = [*model.prior.components]
    parts = parts or [*model.prior.atoms] * (model.variance is not None)
    if not parts:
        return None
    _, part = max(parts, key=lambda pair: pair[0])
    about = {"about": _ONE_PART} if len(model.prior.parts) > 1 else {}
    model = replace(model, prior=Prior((1.0,), (part,)))

    def curves(data: Array) -> tuple[Array, Array]:
        return SegmentCurves.of(model, data, Needs(), GRADES[-1], rng).tables()  # type: ignore[arg-type]

    if (stated := model.stated(part, data, curves)) is None:
        return None
    fit = sampling.sample_with_retry(stated, rng, **settings)
    sampled = fit["posterior"].to_dataset()
    shape = *(sampled.sizes[dim] for dim in SAMPLE), -1
    effects = sampled["effect"].values.reshape(shape)
    variables: dict[str, Any] = {"effect": ((*SAMPLE, WHICH), effects)}
    for name in _SHARED:
        if name in sampled:  # each segment has its own, where it has variants
            values = sampled[name].values.reshape(shape)
            variables[name] = (*SAMPLE, f"{name}_segment"), values
    coordinates = {dim: sampled[dim] for dim in SAMPLE}
    posterior = xr.Dataset(variables, coordinates | {WHICH: 1 + np.arange(effects.shape[2])})
    lone = [dim for dim, size in posterior.sizes.items() if size == 1 and dim != WHICH]
    engine = fastest_engine(model, _FINELY)
    exact = distribution_functions(engine.fit(data, rng), effects, WHICH)
    tree = xr.DataTree.from_dict(
        {
            "posterior": posterior.squeeze(lone, drop=True),
            "sample_stats": fit["sample_stats"].to_dataset()[statistics].drop_attrs(),
            "exact": exact.assign_attrs(engine=engine.name),
        }
    )
    tree.attrs = about
    return tree
