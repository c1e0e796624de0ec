"""What a fit predicts for its own outcomes, and how likely it finds them: ArviZ's groups."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import graph_replace, vectorize_graph

from patro_sim._compiling import INTERPRETED, Sampler, compile_graph, compiler_settings
from patro_sim._models.base import Predictive, checked_units
from patro_sim._numerics.arrays import Array

SAMPLE = ("chain", "draw")
_MOST_NUMBERS = 2**22  # at once


@dataclass(frozen=True)
class Replicates:
    """`replicated` and `log_likelihood` are by draw and unit, for the units that are `kept`."""

    kept: Array
    observed: Array
    replicated: Array
    log_likelihood: Array | None
    total: Array  # by draw, the log likelihood of all the outcomes, kept or not
    constants: dict[str, Array]

    def groups(self, posterior: xr.Dataset) -> dict[str, xr.Dataset]:
        shape, units = [posterior.sizes[dim] for dim in SAMPLE], {"unit": self.kept}

        def by_draw(**arrays: Array | None) -> xr.Dataset:
            variables = {
                name: ((*SAMPLE, "unit")[: 1 + v.ndim], v.reshape(*shape, *v.shape[1:]))
                for name, v in arrays.items()
                if v is not None
            }
            return xr.Dataset(variables, {dim: posterior[dim] for dim in SAMPLE} | units)

        groups = {
            "observed_data": xr.Dataset({"outcome": ("unit", self.observed)}, units),
            "posterior_predictive": by_draw(outcome=self.replicated),
            "log_likelihood": by_draw(outcome=self.log_likelihood),
            "constant_data": xr.Dataset({k: ("unit", v) for k, v in self.constants.items()}, units),
        }
        return {name: group for name, group in groups.items() if group.data_vars}


def replicate(predictive: Predictive, rng: np.random.Generator) -> Replicates:
    """Outcomes that are not independent given the parameters get no pointwise likelihood.

    An outcome that depends on another is replicated given what was observed of that one.
    """
    model, draws = predictive.model, predictive.draws
    observed = np.concatenate([np.ravel(values) for values in predictive.observed.values()])
    kept = checked_units(len(observed), rng)
    # Each parameter becomes an input, and then a batch of inputs.
    singles = {model[name]: model[name].type(name) for name in draws}
    batches = {single: _batch_of(single) for single in singles.values()}
    seen = {
        model[name]: pt.as_tensor(np.asarray(values, model[name].dtype))
        for name, values in predictive.observed.items()
    }
    with compiler_settings(), pm.Model(model=None):
        variables = [
            graph_replace(v, singles | {u: x for u, x in seen.items() if u is not v}, strict=False)
            for v in seen
        ]
        pairs = zip(variables, seen.values(), strict=True)
        terms = vectorize_graph([pm.logp(*pair, warn_rvs=False) for pair in pairs], batches)
        density = compile_graph(list(batches.values()), terms, INTERPRETED)
        samplers = [Sampler(list(batches), [variable]) for variable in variables]

    count = len(next(iter(draws.values())))
    replicated, pointwise, total = [], [], []
    for block in np.array_split(np.arange(count), 1 + count * len(observed) // _MOST_NUMBERS):
        given = [draws[single.name][block].astype(single.dtype) for single in batches]
        drawn = np.hstack([_draw_in_turn(sampler, rng, given) for sampler in samplers])
        logs = np.hstack([values.reshape(len(block), -1) for values in density(*given)])
        replicated.append(drawn[:, kept])
        total.append(logs.sum(axis=1))
        if predictive.pointwise and logs.shape[1] == len(observed):
            pointwise.append(logs[:, kept])
    return Replicates(
        kept if predictive.units is None else predictive.units[kept],
        observed[kept],
        np.concatenate(replicated),
        np.concatenate(pointwise) if pointwise else None,
        np.concatenate(total),
        {name: values[kept] for name, values in predictive.constants.items()},
    )


def _batch_of(variable: Any) -> Any:
    return pt.tensor(dtype=variable.dtype, shape=(None, *variable.type.shape))


def _draw_in_turn(sampler: Sampler, rng: np.random.Generator, given: list[Array]) -> Array:
    """By draw of the parameters and entry of the outcome."""
    sampler.seed(rng)
    return np.array([sampler(None, *row)[0].flatten() for row in zip(*given, strict=True)])
