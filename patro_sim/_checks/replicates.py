"""What a fit predicts for its own outcomes, and how likely it finds them: ArviZ's groups."""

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
from patro_sim._experiments.base import Truth
from patro_sim._experiments.binary import Binary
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


def of_users_model(
    user: UserModel, outcome: Array, draws: Draws, rng: np.random.Generator
) -> Replicates:
    """Outcomes that are not independent given the parameters get no pointwise likelihood."""
    variable, kept = user.model[user.outcome], _some(outcome.size, rng)
    inputs = {p: pt.tensor(dtype=p.dtype, shape=(None, *p.type.shape)) for p in user.parameters}
    columns = [draws[p.name].astype(p.dtype) for p in inputs]
    blocks = np.array_split(
        np.arange(len(columns[0])), 1 + len(columns[0]) * outcome.size // _MOST_NUMBERS
    )
    with compiler_settings(), pm.Model(model=None):
        log_density = vectorize_graph(pm.logp(variable, outcome, warn_rvs=False), inputs)
        density = compile_graph(list(inputs.values()), log_density, INTERPRETED)
        draw = _outcome_sampler(variable, inputs)
    replicated, pointwise, total = [], [], []
    for block in blocks:
        given = [column[block] for column in columns]
        replicated.append(draw(rng, given).reshape(len(block), -1)[:, kept])
        logs = density(*given).reshape(len(block), -1)
        pointwise += [logs[:, kept]] if logs.shape[1] == outcome.size else []
        total.append(logs.sum(axis=1))
    return Replicates(
        kept,
        outcome.ravel()[kept],
        np.concatenate(replicated),
        np.concatenate(pointwise) if pointwise else None,
        None if pointwise and len(kept) == outcome.size else np.concatenate(total),
    )


def _outcome_sampler(variable: Any, inputs: dict[Any, Any]) -> Any:
    """Only a plain variable is sure to draw afresh for each entry of a batch of parameters."""
    if isinstance(variable.owner.op, RandomVariable):
        together = Sampler(list(inputs.values()), [vectorize_graph(variable, inputs)])
        return lambda rng, given: together(rng, *given)[0]
    singles = {parameter: parameter.type() for parameter in inputs}
    alone = Sampler(list(singles.values()), [graph_replace(variable, singles, strict=False)])

    def in_turn(rng: np.random.Generator, given: list[Array]) -> Array:
        alone.seed(rng)
        return np.array([alone(None, *row)[0].copy() for row in zip(*given, strict=True)])

    return in_turn


def top_level_log_priors(user: UserModel, draws: Draws) -> Draws:
    """Of the parameters that depend on no other: the rest are the model's structure."""
    found = {}
    for parameter in user.parameters:
        if not set(ancestors(parameter.owner.inputs)) & set(user.parameters):
            value = pt.tensor(dtype=parameter.dtype, shape=(None, *parameter.type.shape))
            with compiler_settings():
                density = compile_graph([value], pm.logp(parameter, value), INTERPRETED)
            logs = density(draws[parameter.name].astype(parameter.dtype))
            found[parameter.name] = logs.reshape(len(logs), -1).sum(axis=1)
    return found
