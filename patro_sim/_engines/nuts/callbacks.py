"""A PyMC model for nutpie that is ready at once, for when only a few datasets are fitted.

`nutpie.compile_pymc_model` wraps the density in C functions that numba cannot cache, which takes
seconds in every process. PyTensor's own functions are cached, so here nutpie calls those, through
Python. That makes each fit slower, and so suits tens of fits, not hundreds.
"""

import ctypes
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from nutpie.compiled_pyfunc import from_pyfunc
from pymc.initial_point import make_initial_point_fn
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import clone_replace, graph_inputs, rewrite_graph

from patro_sim._compiling import compile_graph, compiler_settings
from patro_sim._numerics.arrays import Array


class CallbackModel:
    """The model's `pm.Data` can be swapped, so long as its variables keep their shapes."""

    def __init__(self, model: Any) -> None:
        with compiler_settings():
            self._jittered = make_initial_point_fn(model=model, jitter_rvs=set(model.free_RVs))
            point, values = self._jittered(0), model.value_vars
            self._order = [value.name for value in values]
            log_density = rewrite_graph(model.logp(), include=["canonicalize", "stabilize"])
            gradient = pt.concatenate([part.ravel() for part in pt.grad(log_density, values)])
            kept = model.unobserved_value_vars
            outputs = [log_density, gradient, *(pt.as_tensor(v).astype("float64") for v in kept)]

            shared = [v for v in graph_inputs(outputs) if isinstance(v, SharedVariable)]
            self._data = [(variable.name, variable.get_value()) for variable in shared]
            flat, data = pt.dvector(), [variable.type() for variable in shared]
            swaps, self._size = dict(zip(shared, data, strict=True)), 0
            for value in values:
                start, self._size = self._size, self._size + point[value.name].size
                piece = flat[start : self._size].reshape(point[value.name].shape)
                swaps[value] = piece.astype(value.dtype)
            outputs = clone_replace(outputs, swaps)
        self._names = [variable.name for variable in kept]
        self._density, self._expand = (
            compile_graph([*data, flat], part).vm.jit_fn for part in (outputs[:2], outputs[2:])
        )

    def holding(self, data: Mapping[str, Any], start: Callable[[int], Array] | None = None) -> Any:
        """What `nutpie.sample` takes. `start` maps a seed to a point on the unbounded scale."""
        arrays = [
            np.array(data.get(name, old), np.asarray(old).dtype, order="C")
            for name, old in self._data
        ]
        start = start or self._start

        density = partial(self._density, *arrays)

        def density_for_chain() -> Any:
            # Keeps the Python state of nutpie's thread, which is otherwise rebuilt for each call.
            ctypes.pythonapi.PyGILState_Ensure()
            return density

        def expand(point: Array) -> dict[str, Array]:
            return dict(
                zip(self._names, map(np.asarray, self._expand(*arrays, point)), strict=True)
            )

        with compiler_settings():  # numba compiles on the first call, which must be in this thread
            density(first := np.array(start(0), dtype=float))
            shapes = [values.shape for values in expand(first).values()]
        return from_pyfunc(
            self._size,
            density_for_chain,
            lambda *seeds: expand,
            [np.dtype(float)] * len(shapes),
            shapes,
            self._names,
            make_initial_point_fn=start,
        )

    def _start(self, seed: int) -> Array:
        point = self._jittered(seed)
        return np.concatenate([np.ravel(point[name]) for name in self._order])
