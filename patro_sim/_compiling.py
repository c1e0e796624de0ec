"""Compiling PyMC graphs. Parameters are inputs, so that each graph is compiled once."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.custom import CustomDistRV
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import change_dist_size
from pytensor.compile.mode import Mode
from pytensor.graph import (
    clone_replace,
    graph_replace,
    node_rewriter,
    rewrite_graph,
    vectorize_graph,
)
from pytensor.graph.rewriting.basic import dfs_rewriter
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from patro_sim._numerics.arrays import Array

# NumPy's own samplers are already vectorised: compiling them further would gain nothing.
INTERPRETED = Mode(linker="py", optimizer="fast_compile")
# Finds a variable's shape without drawing it, which an improper prior would not allow.
SHAPES_ONLY = INTERPRETED.including("ShapeOpt", "canonicalize")
_FEW_DRAWS = 8  # for which compiling does not pay


@contextmanager
def compiler_settings() -> Iterator[None]:
    """Quiet, and without fast-math, whose rounding varies from one process to the next."""
    with warnings.catch_warnings(), pytensor.config.change_flags(numba__fastmath=False):
        warnings.simplefilter("ignore")
        yield


def compile_graph(inputs: Sequence[Any], outputs: Any, mode: Any = "NUMBA") -> Any:
    """A function in which an invalid point gives −inf for itself, not for the whole batch."""
    with compiler_settings(), pm.Model(model=None):
        return pm.compile(list(inputs), outputs, mode=mode, on_unused_input="ignore")


def parameter_shapes(model: Any) -> list[tuple[int, ...]]:
    """Of the model's value variables, which are in unbounded coordinates."""
    shapes = [value.type.shape for value in model.value_vars]
    if any(None in shape for shape in shapes):
        with compiler_settings():
            found = model.eval_rv_shapes()
        shapes = [tuple(map(int, found[value.name])) for value in model.value_vars]
    return shapes


def of_a_point(model: Any, graphs: Sequence[Any]) -> tuple[Any, list[Any]]:
    """A vector that stands for the model's value variables end to end, and the graphs of it."""
    point = pt.dvector("point")
    pieces = {}
    start = 0
    for value, shape in zip(model.value_vars, parameter_shapes(model), strict=True):
        stop = start + prod(shape)
        pieces[value] = point[start:stop].reshape(shape).astype(value.dtype)
        start = stop
    return point, graph_replace(list(graphs), pieces, strict=False)


def first_line(error: Exception) -> str:
    """An error in a few words. PyTensor appends pages about the graph."""
    message, *_ = str(error).strip().splitlines() or [""]
    return f"{type(error).__name__}: {message}"


class Sampler:
    """Draws from random variables of a model, with the randomness passed in."""

    def __init__(
        self, inputs: Sequence[Any], outputs: Sequence[Any], mode: Any = INTERPRETED
    ) -> None:
        self._function, updates = pm.compile(
            list(inputs),
            list(outputs),
            mode=mode,
            on_unused_input="ignore",
            random_seed=False,
            return_updates=True,
        )
        self._streams = list(updates)
        # A later compilation locks scalar constants, and NumPy then rejects unlocked views of them.
        for variable in self._function.maker.fgraph.variables:
            if isinstance(variable, pt.TensorConstant) and variable.data.size == 1:
                variable.data.flags.writeable = False

    def seed(self, rng: np.random.Generator) -> None:
        for stream, child in zip(self._streams, rng.spawn(len(self._streams)), strict=True):
            stream.set_value(child, borrow=True)

    def __call__(self, rng: np.random.Generator | None, *inputs: Any) -> list[Array]:
        """Without `rng`, the streams go on from the last call."""
        if rng:
            self.seed(rng)
        with np.errstate(all="ignore"):
            return self._function(*inputs)


class BatchSampler:
    """Many joint draws from a model that was written for one.

    `given` is a variable among the outputs whose values are passed in, not drawn.
    """

    def __init__(self, outputs: Sequence[Any], given: Any = None) -> None:
        self._outputs = list(outputs)
        self._given = given
        self.vectorised = True  # until a batch fails
        try:
            with compiler_settings(), pm.Model(model=None):
                size = pt.lscalar("size")
                values = pt.tensor("given", shape=(None, *_shape_of(given)))
                batched = _batched(self._outputs, size, given, values)
                self._together = Sampler([size, values], batched)
        except Exception:  # whatever cannot be batched is drawn one dataset at a time
            self.vectorised = False

    @cached_property
    def _alone(self) -> Sampler:
        return self._one_at_a_time(INTERPRETED)

    @cached_property
    def _often_alone(self) -> Sampler:
        """A loop, as in an autoregression, takes a hundred times as long unless it is compiled."""
        if _has_loop(self._outputs):
            with suppress(Exception):
                compiled = self._one_at_a_time("NUMBA")
                with compiler_settings():
                    compiled(np.random.default_rng(0), np.zeros(_shape_of(self._given)))
                return compiled
        return self._alone

    def _one_at_a_time(self, mode: Any) -> Sampler:
        value = pt.tensor("given", shape=_shape_of(self._given))
        outputs = self._outputs
        with compiler_settings(), pm.Model(model=None):
            if self._given is not None:
                outputs = clone_replace(outputs, {self._given: value})
            return Sampler([value], outputs, mode)

    def __call__(self, rng: np.random.Generator, size: int, given: Array | None) -> list[Array]:
        given = np.zeros(size) if given is None else given
        if self.vectorised:
            with suppress(Exception):  # a fault of the model's own is raised again below
                draws = [np.array(values) for values in self._together(rng, size, given)]
                if all(values.shape[:1] == (size,) for values in draws):
                    return draws
        alone = self._often_alone if size > _FEW_DRAWS else self._alone
        alone.seed(rng)
        rows = [[np.array(drawn) for drawn in alone(None, value)] for value in given]
        self.vectorised = False
        return [np.array(values) for values in zip(*rows, strict=True)]


def _shape_of(given: Any) -> tuple[int, ...]:
    return () if given is None else given.type.shape


def _has_loop(outputs: Sequence[Any]) -> bool:
    operations = [node.op for node in toposort(outputs)]
    return any(
        isinstance(op, Scan) or _has_loop(getattr(op, "inner_outputs", [])) for op in operations
    )


def _batched(outputs: list[Any], size: Any, given: Any, values: Any) -> list[Any]:
    """The graph with a leading dimension, along which every variable is drawn afresh."""
    place = None if given is None else outputs.index(given)
    outputs = rewrite_graph(
        outputs,
        include=(),
        custom_rewrite=dfs_rewriter(_inlined, ignore_newtrees=False),
        clone=True,
    )
    resized: dict[Any, Any] = {} if place is None else {outputs[place]: values}
    for variable in _random_variables(outputs):
        if variable in resized:
            continue
        op, inputs = variable.owner.op, variable.owner.inputs
        if not _random_variables(inputs):
            resized[variable] = change_dist_size(variable, (size,), expand=True)
        # A user's own `random` function may not allow for a batch.
        elif isinstance(op, RandomVariable) and not isinstance(op, CustomDistRV):
            shape, *parameters = vectorize_graph(inputs[1:], resized)
            # PyTensor would take the new dimension from the first parameter alone.
            if isinstance(shape.type, pt.TensorType):
                shape = pt.concatenate([[size], shape])
            stream = pytensor.shared(np.random.default_rng(0))
            draw = op.make_node(stream, shape, *parameters).default_output()
            grown = draw.ndim > variable.ndim
            resized[variable] = draw if grown else change_dist_size(draw, (size,), expand=True)
        else:
            raise NotImplementedError
    return vectorize_graph(list(outputs), resized)


@node_rewriter([SymbolicRandomVariable])
def _inlined(graph: Any, node: Any) -> list[Any] | None:
    """A compound distribution with random parameters, as the plain variables that make it up."""
    return node.op.fgraph.bind(node.inputs) if _random_variables(node.inputs) else None


def _random_variables(outputs: Sequence[Any]) -> list[Any]:
    """Whatever takes a random generator. Each comes after those that it depends on."""
    return [
        variable
        for node in toposort(outputs)
        if any(isinstance(each.type, RandomType) for each in node.inputs)
        for variable in node.outputs
        if isinstance(variable.type, pt.TensorType)
    ]
