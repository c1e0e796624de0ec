"""A PyMC model's log density, compiled once, at many points for each of many datasets."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import local_check_parameter_to_ninf_switch, local_remove_check_parameter
from pytensor.compile import SharedVariable
from pytensor.graph import ancestors, rewrite_graph, vectorize_graph
from pytensor.graph.rewriting.basic import in2out

from patro_sim._compiling import compile_graph, compiler_settings, first_line, parameter_shapes
from patro_sim._errors import InputError
from patro_sim._experiments.joint import DATASET, Conditioned
from patro_sim._numerics.arrays import Array

_BLOCK = 2**17  # numbers evaluated together, so that they stay in the cache
_compiled: dict[Hashable, "_Graph"] = {}


@dataclass(frozen=True)
class _Graph:
    function: Any
    shapes: dict[str, tuple[int, ...]]  # of the parameters, in unbounded coordinates
    data: list[str]


@dataclass(frozen=True)
class Density:
    """Points are arrays by coordinate, dataset and draw, in the model's unbounded coordinates."""

    example: Conditioned
    effect_name: str | None = None  # to have the prior's density and the effect too

    @property
    def _graph(self) -> _Graph:
        key = self.example.structure, self.effect_name
        if key not in _compiled:
            try:
                with compiler_settings():
                    _compiled[key] = _compile(self.example, self.effect_name)
            except Exception as error:
                cause = first_line(error)
                raise InputError(f"The model's density cannot be batched ({cause}).") from error
        return _compiled[key]

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Of the parameters, in the order in which a point holds them."""
        return self._graph.shapes

    @cached_property
    def _constants(self) -> list[Array]:
        values = self.example.values
        return [values[name] for name in self._graph.data]

    def __call__(self, points: Array, data: Array) -> Array:
        """The joint log density; or, stacked, that with the log prior and the effect."""
        graph, (_, count, draws) = self._graph, points.shape
        ends = np.cumsum([0, *map(np.prod, graph.shapes.values())]).astype(int)
        results = np.empty((3 if self.effect_name else 1, count, draws))
        across = max(_BLOCK // (data[0].size + len(points)), 1)
        down = max(across // draws, 1)
        for i, j in np.ndindex(-(-count // down), -(-draws // across)):
            rows, columns = slice(i * down, (i + 1) * down), slice(j * across, (j + 1) * across)
            block = np.moveaxis(points[:, rows, columns], 0, -1)
            parameters = [
                np.ascontiguousarray(block[..., a:b]).reshape(*block.shape[:2], *shape)
                for a, b, shape in zip(ends, ends[1:], graph.shapes.values(), strict=False)
            ]
            with np.errstate(all="ignore"):
                outputs = graph.function(*parameters, data[rows, None], *self._constants)
            for result, output in zip(results, outputs, strict=True):
                result[rows, columns] = output
        results[:2][~np.isfinite(results[:2])] = -np.inf
        return results if self.effect_name else results[0]


def batchable(outputs: list[Any], checked: bool) -> list[Any]:
    """Graphs of log densities, rewritten so that they can be vectorised.

    If `checked`, an invalid parameter gives −inf for its own point, where PyMC's check would give
    it for the whole batch. Otherwise the checks are dropped.
    """
    checks = local_check_parameter_to_ninf_switch if checked else local_remove_check_parameter
    outputs = rewrite_graph(outputs, include=(), custom_rewrite=in2out(checks), clone=True)
    # This folds away operations on shapes, which would be batched as loops in Python.
    return rewrite_graph(outputs, include=("ShapeOpt", "useless", "canonicalize"))


def _compile(example: Conditioned, effect_name: str | None) -> _Graph:
    model = example.model()
    if effect_name:
        (effect,) = model.replace_rvs_by_values([model[effect_name]])
        variables = [*model.free_RVs, *model.observed_RVs, *model.potentials]
        terms = [term.sum() for term in model.logp(variables, sum=False)]
        prior = pt.add(*terms[: len(model.free_RVs)], 0.0)
        outputs = [pt.add(prior, *terms[len(model.free_RVs) :]), prior, effect.astype("float64")]
        outputs = batchable(outputs, checked=True)
    else:  # the built-in models keep their parameters valid
        outputs = batchable([model.logp()], checked=False)

    shared = {v.name: v for v in ancestors(outputs) if isinstance(v, SharedVariable)}
    shapes = parameter_shapes(model)
    batched = {
        value: pt.tensor(dtype=value.dtype, shape=(None, None, *shape))
        for value, shape in zip(model.value_vars, shapes, strict=True)
    }
    dataset = shared[DATASET]
    batched[dataset] = pt.tensor(dtype=dataset.dtype, shape=(None, 1, *dataset.type.shape))
    data = [name for name in example.values if name in shared and name != DATASET]
    batched |= {shared[name]: shared[name].type() for name in data}
    function = compile_graph([*batched.values()], vectorize_graph(outputs, batched))
    names = [variable.name for variable in model.free_RVs]
    return _Graph(function, dict(zip(names, shapes, strict=True)), data)
