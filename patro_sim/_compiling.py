"""Compiling PyMC graphs. Parameters are inputs, so that each graph is compiled once."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pytensor.compile.mode import Mode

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

    def __call__(self, rng: np.random.Generator, *inputs: Any) -> list[Array]:
        for stream, child in zip(self._streams, rng.spawn(len(self._streams)), strict=True):
            stream.set_value(child, borrow=True)
        with np.errstate(all="ignore"):
            return self._function(*inputs)
