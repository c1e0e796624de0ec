"""A model written with `pymc.dims`, restated in plain tensors, which can be batched."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions import transforms
from pytensor.graph import ancestors, clone_replace, graph_replace, rewrite_graph
from pytensor.graph.traversal import toposort
from pytensor.tensor.random.type import RandomType
from pytensor.xtensor import as_xtensor
from pytensor.xtensor.type import XTensorType

from patro_sim._errors import InputError

_SAME_FOR_TENSORS = {
    "log": transforms.log,
    "logodds": transforms.logodds,
    "circular": transforms.circular,
}


def has_named_dimensions(model: Any) -> bool:
    graph = ancestors(list(model.named_vars.values()))
    return any(isinstance(variable.type, XTensorType) for variable in graph)


def in_tensors(frozen: Any) -> Any:
    """The same variables under the same names, each with its axes in the order of its `dims`."""
    stated = [*frozen.basic_RVs, *frozen.deterministics, *frozen.potentials]
    random = set(frozen.basic_RVs)
    order = [v for node in toposort(stated) for v in node.outputs]
    restated: dict[Any, Any] = {}
    with pm.Model(model=None) as model:
        for variable in filter(random.__contains__, order):
            tensor = _lowered(variable, restated)
            if variable in frozen.observed_RVs:
                observed = _lowered(frozen.rvs_to_values[variable], {}).eval(mode="FAST_COMPILE")
                model.register_rv(tensor, variable.name, observed=observed)
            else:
                transform = _transform(variable, frozen.rvs_to_transforms[variable])
                model.register_rv(tensor, variable.name, default_transform=transform)
            restated[variable] = tensor
        for variable in frozen.deterministics:
            pm.Deterministic(variable.name, _lowered(variable, restated))
        for variable in frozen.potentials:
            pm.Potential(variable.name, _lowered(variable, restated))
    return model


def _lowered(variable: Any, restated: dict[Any, Any]) -> Any:
    """The variable as a tensor, in terms of its `restated` parents.

    Placeholders stand for the parents meanwhile, so that PyTensor's rewrites leave them alone.
    """
    placeholders = {old: new.type() for old, new in restated.items()}
    swaps = {
        old: as_xtensor(new, dims=old.type.dims) if isinstance(old.type, XTensorType) else new
        for old, new in placeholders.items()
    }
    graph = variable.values if isinstance(variable.type, XTensorType) else variable
    graph = clone_replace(graph, swaps)
    graph = rewrite_graph(graph, include=("inline_ofg_expansion", "lower_xtensor"), clone=False)
    back = {placeholders[old]: new for old, new in restated.items()}
    # A generator of `pymc.dims` has a type of its own, and is cast where it is used.
    for each in ancestors([graph]):
        if each.owner and isinstance(each.type, RandomType) and len(each.owner.inputs) == 1:
            back[each] = pytensor.shared(np.random.default_rng(0))
    return graph_replace(graph, back, strict=False)


def _transform(variable: Any, transform: Any) -> Any:
    if transform is None or not isinstance(variable.type, XTensorType):
        return transform
    dims = variable.type.dims
    if transform.name in _SAME_FOR_TENSORS:
        return _SAME_FOR_TENSORS[transform.name]
    if transform.name == "interval":
        lower = _aligned(transform.lower, dims)
        upper = _aligned(transform.upper, dims)
        return transforms.Interval(bounds_fn=lambda *_: (lower, upper))
    if transform.name == "simplex" and transform.core_dim == dims[-1]:
        return transforms.simplex
    if transform.name == "zerosum":
        return transforms.ZeroSumTransform([dims.index(dim) - len(dims) for dim in transform.dims])
    raise InputError(
        f"The {transform.name} transform of {variable.name!r} cannot be restated without named "
        "dimensions. Put the dimension that it acts on last, or state it with plain PyMC."
    )


def _aligned(bound: Any, dims: tuple[str, ...]) -> Any:
    """A constant bound, with an axis for each of `dims`; None if it is infinite."""
    values = np.asarray(bound.data, dtype=float)
    if np.isinf(values).all():
        return None
    own = bound.type.dims
    return pt.as_tensor(values).dimshuffle([own.index(d) if d in own else "x" for d in dims])
