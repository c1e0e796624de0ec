"""Named scalars of a user's model, as functions of its parameters."""

from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
from pytensor.graph import ancestors, vectorize_graph

from patro_sim._compiling import INTERPRETED, compile_graph, compiler_settings
from patro_sim._models.base import Parameters
from patro_sim._models.user.stated import StatedModel
from patro_sim._numerics.arrays import Array, cut

_compiled: dict[tuple[str, tuple[str, ...]], Any] = {}


def offered_in(stated: StatedModel) -> dict[str, str | None]:
    """Each named variable, with why a payoff cannot take it; None if it can."""
    model = stated.model
    outcomes = {model[name] for name in stated.outcomes}
    found: dict[str, str | None] = {}
    for variable in *model.free_RVs, *model.observed_RVs, *model.deterministics:
        found[variable.name] = None
        if variable.name == stated.effect_name:
            found[variable.name] = "is the effect, which the payoff has already"
        elif outcomes & set(ancestors([variable])):
            found[variable.name] = "is an outcome or depends on one, and so is no parameter"
        elif variable.ndim:
            found[variable.name] = (
                "is not a scalar. Add a pm.Deterministic of the one number that the payoff needs"
            )
    return found


@dataclass(frozen=True)
class Variables:
    stated: StatedModel
    names: tuple[str, ...]

    @cached_property
    def parameters(self) -> list[str]:
        """Those that they are made of: not the ones that are only in those parameters' priors."""
        model = self.stated.model
        inputs = {each.name for each in ancestors(self._graphs) if not each.owner}
        return [n for n in self.stated.parameters if model.rvs_to_values[model[n]].name in inputs]

    @cached_property
    def columns(self) -> Array:
        """The coordinates of those parameters, in a whole point."""
        sizes = [prod(shape) for shape in self.stated.coordinates.values()]
        used = [name in self.parameters for name in self.stated.parameters]
        return np.flatnonzero(np.repeat(used, sizes))

    @property
    def shapes(self) -> dict[Any, tuple[int, ...]]:
        """Of those parameters, by their value variables."""
        model = self.stated.model
        values = [model.rvs_to_values[model[name]] for name in self.parameters]
        return {value: self.stated.coordinates[value.name] for value in values}

    @property
    def _graphs(self) -> list[Any]:
        model = self.stated.model
        return model.replace_rvs_by_values([model[name] for name in self.names])

    def __call__(self, points: Array) -> Parameters:
        """From the `columns` of any points, which lie along the first axis."""
        if not self.names:
            return {}
        if (key := (self.stated.token, self.names)) not in _compiled:
            with compiler_settings():
                _compiled[key] = self._compile()
        flat = points.reshape(len(points), prod(points.shape[1:])).T
        with np.errstate(all="ignore"):
            found = _compiled[key](*cut(flat, self.shapes.values()))
        rows = (np.broadcast_to(values, len(flat)).astype(float) for values in found)
        return {n: row.reshape(points.shape[1:]) for n, row in zip(self.names, rows, strict=True)}

    def _compile(self) -> Any:
        batched = {v: v.type.clone(shape=(None, *shape))() for v, shape in self.shapes.items()}
        graphs = vectorize_graph(self._graphs, batched)
        return compile_graph([*batched.values()], graphs, INTERPRETED)
