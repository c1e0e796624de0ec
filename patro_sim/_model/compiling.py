"""Compiling PyMC graphs. Parameters are inputs, so that each graph is compiled once."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from pytensor.compile.mode import Mode

from patro_sim._numerics.arrays import Array

# NumPy's own samplers are already vectorised: compiling them further would gain nothing.
INTERPRETED = Mode(linker="py", optimizer="fast_compile")


def compile_graph(inputs: Sequence[Any], outputs: Any, mode: Any = "NUMBA") -> Any:
    """A function in which an invalid point gives −inf for itself, not for the whole batch."""
    with warnings.catch_warnings(), pm.Model(model=None):
        warnings.simplefilter("ignore")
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

    def __call__(self, rng: np.random.Generator, *inputs: Any) -> list[Array]:
        for stream, child in zip(self._streams, rng.spawn(len(self._streams)), strict=True):
            stream.set_value(child, borrow=True)
        with np.errstate(all="ignore"):
            return self._function(*inputs)
