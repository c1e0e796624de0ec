"""A conditioned model's graphs as functions of one flat point."""

from collections.abc import Sequence
from math import prod
from typing import Any

import pytensor.tensor as pt
from pytensor.graph import graph_replace

from patro_sim._compiling import parameter_shapes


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
