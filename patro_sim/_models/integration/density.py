"""A PyMC model's log density, compiled once, at many points for each of many datasets."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue, local_remove_check_parameter
from pytensor.compile import SharedVariable
from pytensor.graph import ancestors, node_rewriter, rewrite_graph, vectorize_graph
from pytensor.graph.rewriting.basic import in2out
from pytensor.tensor.basic import MakeVector, ScalarFromTensor
from pytensor.tensor.math import All

from patro_sim._compiling import compile_graph, compiler_settings, first_line, parameter_shapes
from patro_sim._errors import InputError
from patro_sim._models.base import DATASET, Conditioned
from patro_sim._numerics.arrays import Array, cut

_BLOCK = 2**17  # numbers evaluated together, so that they stay in the cache
_compiled: dict[Hashable, "_Graph"] = {}


@dataclass(frozen=True)
class _Graph:
    """`function` takes each parameter, the datasets, and then the `constants`."""

    function: Any
    shapes: dict[str, tuple[int, ...]]  # of the parameters, in unbounded coordinates
    constants: list[str]  # the model's other data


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
        return [values[name] for name in self._graph.constants]

    def __call__(self, points: Array, data: Array) -> Array:
        """The joint log density; or, stacked, that with the log prior and the effect."""
        size, count, draws = points.shape
        function = self._graph.function
        results = np.empty((3 if self.effect_name else 1, count, draws))
        width = max(_BLOCK // (data[0].size + size), 1)  # draws in a block
        height = max(width // draws, 1)  # datasets in a block
        for top in range(0, count, height):
            rows = slice(top, top + height)
            for left in range(0, draws, width):
                columns = slice(left, left + width)
                parameters = self._parameters(points[:, rows, columns])
                with np.errstate(all="ignore"):
                    outputs = function(*parameters, data[rows, None], *self._constants)
                for result, output in zip(results, outputs, strict=True):
                    result[rows, columns] = output
        log_densities = results[:2]
        log_densities[~np.isfinite(log_densities)] = -np.inf
        return results if self.effect_name else results[0]

    def _parameters(self, points: Array) -> list[Array]:
        """Each by dataset and draw, and then its own axes."""
        pieces = cut(np.moveaxis(points, 0, -1), self.shapes.values())
        return [np.ascontiguousarray(piece) for piece in pieces]


def batchable(outputs: list[Any], checked: bool) -> list[Any]:
    """Graphs of log densities, rewritten so that they can be vectorised.

    If `checked`, an invalid parameter gives −inf for its own point and term, where PyMC's check
    would give it for all units and the whole batch. Otherwise the checks are dropped.
    """
    checks = _check_each_term if checked else local_remove_check_parameter
    outputs = rewrite_graph(outputs, include=(), custom_rewrite=in2out(checks), clone=True)
    # This folds away operations on shapes, which would be batched as loops in Python.
    return rewrite_graph(outputs, include=("ShapeOpt", "useless", "canonicalize"))


@node_rewriter([CheckParameterValue])
def _check_each_term(graph: Any, node: Any) -> list[Any] | None:
    if not node.op.can_be_replaced_by_ninf:
        return None
    terms, *conditions = node.inputs
    checked = terms
    for condition in conditions:  # grows by those that PyMC has joined with `all`
        if condition.owner and isinstance(condition.owner.op, All | MakeVector | ScalarFromTensor):
            conditions += condition.owner.inputs
        else:  # a vector parameter has axes beyond those of its terms
            holds = pt.all(condition, axis=tuple(range(terms.ndim, condition.ndim)))
            checked = pt.switch(holds, checked, -np.inf)
    return [pt.specify_shape(checked, terms.type.shape).astype(terms.dtype)]


def _compile(example: Conditioned, effect_name: str | None) -> _Graph:
    model = example.model()
    if effect_name:
        (effect,) = model.replace_rvs_by_values([model[effect_name]])
        variables = [*model.free_RVs, *model.observed_RVs, *model.potentials]
        terms = [term.sum() for term in model.logp(variables, sum=False)]
        prior = pt.add(*terms[: len(model.free_RVs)], 0.0)
        joint = pt.add(prior, *terms[len(model.free_RVs) :])
        outputs = batchable([joint, prior, effect.astype("float64")], checked=True)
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
    constants = [name for name in example.values if name in shared and name != DATASET]
    batched |= {shared[name]: shared[name].type() for name in constants}
    function = compile_graph([*batched.values()], vectorize_graph(outputs, batched))
    names = [variable.name for variable in model.free_RVs]
    return _Graph(function, dict(zip(names, shapes, strict=True)), constants)
