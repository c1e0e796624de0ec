"""Compiling PyMC graphs. Parameters are inputs, so that each graph is compiled once."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.custom import CustomDistRV
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import change_dist_size
from pytensor.compile.mode import Mode
from pytensor.graph import node_rewriter, rewrite_graph, vectorize_graph
from pytensor.graph.rewriting.basic import dfs_rewriter
from pytensor.graph.traversal import toposort
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from patro_sim._numerics.arrays import Array

# NumPy's own samplers are already vectorised: compiling them further would gain nothing.
INTERPRETED = Mode(linker="py", optimizer="fast_compile")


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


class Sampler:
    """Draws from random variables of a model, with the randomness passed in."""

    def __init__(self, inputs: Sequence[Any], outputs: Sequence[Any]) -> None:
        self._function, updates = pm.compile(
            list(inputs),
            list(outputs),
            mode=INTERPRETED,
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
    """Many joint draws from a model that was written for one."""

    def __init__(self, outputs: Sequence[Any]) -> None:
        with compiler_settings(), pm.Model(model=None):
            try:
                size = pt.lscalar("size")
                self._sampler = Sampler([size], _batched(outputs, size))
                trial = self._sampler(np.random.default_rng(0), 3)
                self.vectorised = all(np.shape(values)[:1] == (3,) for values in trial)
            except Exception:  # whatever cannot be batched is drawn one dataset at a time
                self.vectorised = False
            if not self.vectorised:
                self._sampler = Sampler([], outputs)

    def __call__(self, rng: np.random.Generator, size: int) -> list[Array]:
        if self.vectorised:
            return [np.array(values) for values in self._sampler(rng, size)]
        self._sampler.seed(rng)
        draws = [[np.array(value) for value in self._sampler(None)] for _ in range(size)]
        return [np.array(values) for values in zip(*draws, strict=True)]


def _batched(outputs: Sequence[Any], size: Any) -> list[Any]:
    """The graph with a leading dimension, along which every variable is drawn afresh."""
    outputs = rewrite_graph(
        outputs,
        include=(),
        custom_rewrite=dfs_rewriter(_inlined, ignore_newtrees=False),
        clone=True,
    )
    resized: dict[Any, Any] = {}
    for variable in _random_variables(outputs):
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
