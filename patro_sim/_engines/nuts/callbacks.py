"""A PyMC model for nutpie that is ready at once, for when only a few datasets are fitted.

`nutpie.compile_pymc_model` wraps the density in C functions that numba cannot cache, which takes
seconds in every process. PyTensor's own functions are cached, so here nutpie calls those, through
Python. That makes each fit about twice as slow, and so suits tens of fits, not hundreds.
"""

import ctypes
import threading
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from nutpie.compiled_pyfunc import from_pyfunc
from pymc.initial_point import make_initial_point_fn
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import clone_replace, graph_inputs, rewrite_graph

from patro_sim._compiling import compile_graph, compiler_settings, of_a_point
from patro_sim._models.base import stored_name
from patro_sim._numerics.arrays import Array


class CallbackModel:
    """The model's `pm.Data` can be swapped, so long as its variables keep their shapes."""

    def __init__(self, model: Any) -> None:
        recorded = model.unobserved_value_vars
        self._names = [stored_name(variable.name) for variable in recorded]
        self._order = [value.name for value in model.value_vars]
        with compiler_settings():
            self._jittered = make_initial_point_fn(model=model, jitter_rvs=set(model.free_RVs))
            log_density = rewrite_graph(model.logp(), include=["canonicalize", "stabilize"])
            slopes = pt.grad(log_density, model.value_vars, disconnected_inputs="ignore")
            gradient = pt.concatenate([slope.ravel() for slope in slopes])
            values = [pt.as_tensor(variable).astype("float64") for variable in recorded]
            point, outputs = of_a_point(model, [log_density, gradient, *values])

            # The data become arguments, since numba's own function cannot read shared variables.
            shared = [v for v in graph_inputs(outputs) if isinstance(v, SharedVariable)]
            self._data = [(variable.name, variable.get_value()) for variable in shared]
            data = [variable.type() for variable in shared]
            outputs = clone_replace(outputs, dict(zip(shared, data, strict=True)))
        self._density = compile_graph([*data, point], outputs[:2]).vm.jit_fn
        self._expand = compile_graph([*data, point], outputs[2:]).vm.jit_fn

    def holding(
        self, data: Mapping[str, Any], chain_length: int, start: Callable[[int], Array] | None
    ) -> Any:
        """What `nutpie.sample` takes, for chains of `chain_length` draws, warm-up included.

        `start` maps a seed to a point in unbounded coordinates.
        """
        arrays = [
            np.array(data.get(name, old), np.asarray(old).dtype, order="C")
            for name, old in self._data
        ]
        start = start or self._start
        density = partial(self._density, *arrays)

        def expand(point: Array) -> dict[str, Array]:
            values = map(np.asarray, self._expand(*arrays, point))
            return dict(zip(self._names, values, strict=True))

        first = np.array(start(0), dtype=float)
        with compiler_settings():  # numba compiles on the first call, which must be in this thread
            density(first)
            shapes = [values.shape for values in expand(first).values()]
        return from_pyfunc(
            len(first),
            lambda: density,
            lambda *seeds: _KeepingThreadState(expand, chain_length),
            [np.dtype(float)] * len(shapes),
            shapes,
            self._names,
            make_initial_point_fn=start,
        )

    def _start(self, seed: int) -> Array:
        point = self._jittered(seed)
        return np.concatenate([np.ravel(point[name]) for name in self._order])


class _KeepingThreadState:
    """A function that nutpie calls once a draw, and that keeps its thread's Python state alive.

    Python builds and destroys a state for each call from a thread that it does not own, which
    costs several times a small model's density. So the chain's first draw takes one more reference
    to the state, and its last gives that back. Both run inside a callback, which already holds the
    GIL, so neither acquires or releases the lock: it is free between callbacks, as ever. A chain
    that is cut short leaves an idle state behind.
    """

    def __init__(self, function: Callable[[Array], dict[str, Array]], calls: int) -> None:
        self._function = function
        self._calls_left = calls
        self._thread: int | None = None
        self._handle = 0

    def __call__(self, point: Array) -> dict[str, Array]:
        if self._thread is None:
            self._thread = threading.get_ident()
            self._handle = ctypes.pythonapi.PyGILState_Ensure()
        self._calls_left -= 1
        if self._calls_left == 0 and self._thread == threading.get_ident():
            ctypes.pythonapi.PyGILState_Release(self._handle)
        return self._function(point)
