"""What a fit predicts for its own outcomes, and how likely it finds them: ArviZ's groups."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import ancestors, graph_replace, vectorize_graph
from pytensor.tensor.random.op import RandomVariable

from patro_sim._compiling import INTERPRETED, Sampler, compile_graph, compiler_settings
from patro_sim._experiments import forms
from patro_sim._experiments.binary import Binary
from patro_sim._experiments.joint import Truth
from patro_sim._experiments.normal import Normal
from patro_sim._experiments.totals import Totals
from patro_sim._experiments.two_arms import TwoArms
from patro_sim._experiments.user import UserModel
from patro_sim._numerics.arrays import Array

SAMPLE = ("chain", "draw")
_POINTWISE_UNITS = 100  # which keeps the stored fit small
_MOST_NUMBERS = 2**22  # at once

type Draws = dict[str, Array]
"""Parameters by name, with the chains end to end along the first axis."""


@dataclass(frozen=True)
class Replicates:
    """`replicated` and `log_likelihood` are by draw and unit, for the units that are `kept`."""

    kept: Array
    observed: Array
    replicated: Array
    log_likelihood: Array | None = None
    total: Array | None = None  # the log likelihood of the whole dataset, if that is more
    constants: dict[str, Array] = field(default_factory=dict)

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
            "log_likelihood": by_draw(outcome=self.log_likelihood, all=self.total),
            "constant_data": xr.Dataset({k: ("unit", v) for k, v in self.constants.items()}, units),
        }
        return {name: group for name, group in groups.items() if group.data_vars}


def _some(count: int, rng: np.random.Generator) -> Array:
    return np.sort(rng.permutation(count)[:_POINTWISE_UNITS])


def of_normal(
    experiment: Normal, outcomes: Array, draws: Draws, rng: np.random.Generator
) -> Replicates:
    sigma, kept = float(experiment.sigma), _some(len(outcomes), rng)
    variance = draws.get("treated_variance", np.full(len(draws["effect"]), sigma**2))
    given = [v[:, None] for v in (draws["baseline"], draws["effect"], variance)]
    treated = experiment.treated[kept]
    return Replicates(
        kept,
        outcomes[kept],
        forms.unit_sampler()(rng, *given, sigma, treated[None])[0],
        forms.unit_log_density()(outcomes[None, kept], *given, sigma, treated[None]),
        constants={"treated": treated},
    )


def of_two_arms(
    experiment: TwoArms, data: Array, outcomes: Array | None, draws: Draws, rng: np.random.Generator
) -> Replicates | None:
    """Of units where they tell more than the arms' totals, and otherwise of those totals."""
    count = len(draws["effect"])
    nuisance = {
        name: draws[name] if name in draws else np.full(count, part)
        for name, part in experiment.parameters.items()
    }
    if isinstance(experiment, Totals) and (outcomes is None or isinstance(experiment, Binary)):
        totals = experiment.draw_data(rng, Truth(draws["effect"], nuisance=nuisance))
        constants = {"treated": np.arange(2.0), "size": experiment.sizes}
        return Replicates(np.arange(2), data[0], totals, constants=constants)
    if outcomes is None:
        return None
    if "baseline" not in draws and "sigma" in draws:  # flat, and integrated out of a normal model
        centre = outcomes.mean() - draws["effect"] * experiment.treated.mean()
        nuisance["baseline"] = rng.normal(centre, draws["sigma"] / np.sqrt(len(outcomes)))
    kept, truth = _some(len(outcomes), rng), Truth(draws["effect"], nuisance=nuisance)
    treated = experiment.treated[kept]
    few = replace(experiment, n_control=int((treated == 0).sum()), n_treated=int(treated.sum()))
    columns = {"effect": truth.effect} | nuisance
    given = {name: pt.dcol() for name in columns}
    with pm.Model(model=None), compiler_settings():
        (units,) = few.observe_units(given | few.constants | {"treated": treated})
        density = compile_graph(list(given.values()), pm.logp(units, outcomes[kept]), INTERPRETED)
    return Replicates(
        kept,
        outcomes[kept],
        few.draw_units(rng, truth),
        density(*(values[:, None] for values in columns.values())),
        constants={"treated": treated},
    )


def parameters_of(user: UserModel) -> list[Any]:
    return [variable for variable in user.model.free_RVs if variable.name not in user.outcomes]


def of_users_model(
    user: UserModel, dataset: Array, draws: Draws, rng: np.random.Generator
) -> Replicates:
    """Outcomes that are not independent given the parameters get no pointwise likelihood.

    An outcome that depends on another is replicated given what was observed of that one.
    """
    observed, kept = user.unpack(dataset), _some(dataset.size, rng)
    singles = {p: p.type(p.name) for p in parameters_of(user)}
    inputs = {single: _batch_of(single) for single in singles.values()}
    columns, count = [draws[p.name].astype(p.dtype) for p in inputs], len(draws[user.effect_name])
    seen = {user.model[name]: pt.as_tensor(values) for name, values in observed.items()}
    with compiler_settings(), pm.Model(model=None):
        variables = [
            graph_replace(v, singles | {u: x for u, x in seen.items() if u is not v}, strict=False)
            for v in seen
        ]
        terms = [
            pm.logp(*pair, warn_rvs=False) for pair in zip(variables, seen.values(), strict=True)
        ]
        density = compile_graph(list(inputs.values()), vectorize_graph(terms, inputs), INTERPRETED)
        samplers = [_outcome_sampler(variable, inputs) for variable in variables]
    replicated, pointwise, total = [], [], []
    for block in np.array_split(np.arange(count), 1 + count * dataset.size // _MOST_NUMBERS):
        given = [column[block] for column in columns]
        drawn = [draw(rng, given).reshape(len(block), -1) for draw in samplers]
        replicated.append(np.hstack(drawn)[:, kept])
        logs = np.hstack([values.reshape(len(block), -1) for values in density(*given)])
        pointwise += [logs[:, kept]] if logs.shape[1] == dataset.size else []
        total.append(logs.sum(axis=1))
    names = np.repeat(list(observed), [values.size for values in observed.values()])
    return Replicates(
        kept,
        dataset.ravel()[kept],
        np.concatenate(replicated),
        np.concatenate(pointwise) if pointwise else None,
        None if pointwise and len(kept) == dataset.size else np.concatenate(total),
        {"variable": names[kept].astype(object)} if len(observed) > 1 else {},
    )


def _batch_of(variable: Any) -> Any:
    return pt.tensor(dtype=variable.dtype, shape=(None, *variable.type.shape))


def _outcome_sampler(variable: Any, inputs: dict[Any, Any]) -> Callable[..., Array]:
    """Only a plain variable is sure to draw afresh for each entry of a batch of parameters."""
    if isinstance(op := variable.owner.op, RandomVariable):
        stream, shape, *parameters = vectorize_graph(variable.owner.inputs, inputs)
        count = pt.lscalar()
        shape = pt.concatenate([[count], shape]) if isinstance(shape.type, pt.TensorType) else shape
        batch = op.make_node(stream, shape, *parameters).default_output()
        if batch.ndim == variable.ndim + 1:
            together = Sampler([count, *inputs.values()], [batch])
            return lambda rng, given: together(rng, len(given[0]), *given)[0]
    alone = Sampler(list(inputs), [variable])

    def in_turn(rng: np.random.Generator, given: list[Array]) -> Array:
        alone.seed(rng)
        return np.array([alone(None, *row)[0].copy() for row in zip(*given, strict=True)])

    return in_turn


def top_level_log_priors(user: UserModel, draws: Draws) -> Draws:
    """Of the parameters that depend on no other: the rest are the model's structure."""
    found, parameters = {}, parameters_of(user)
    for parameter in parameters:
        if not set(ancestors(parameter.owner.inputs)) & set(parameters):
            value = _batch_of(parameter)
            with compiler_settings():
                term = vectorize_graph(pm.logp(parameter, one := parameter.type()), {one: value})
            logs = compile_graph([value], term, INTERPRETED)(
                draws[parameter.name].astype(value.dtype)
            )
            found[parameter.name] = logs.reshape(len(logs), -1).sum(axis=1)
    return found
