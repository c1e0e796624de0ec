"""Rewrites of PyTensor graphs that make a density cheaper to evaluate at millions of points.

Nearly all the time in a Student-t, Cauchy or logistic density goes to log(1 + x), once for each
observation. These take fewer logs, and quicker ones.
"""

from math import prod
from typing import Any

import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.mode import get_mode
from pytensor.graph import node_rewriter
from pytensor.graph.rewriting.basic import in2out
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import Sum

_SERIES_BELOW = 1e-4  # where three terms of log(1 + x), or else the log itself, give 12 digits
_BEFORE_FUSION = 48.6  # in PyTensor's order of rewrites, after all that would undo ours
_GROUP = 8  # terms under one log. It overflows only if residuals average 1e19 scales
_FEWEST_GROUPS = 2


def _log1p(x: Any) -> Any:
    series = x * (1 - x * (1 / 2 - x * (1 / 3)))
    return pt.switch(abs(x) < _SERIES_BELOW, series, pt.log(1 + x))


@node_rewriter([pt.log1p, pt.softplus])
def _through_log(graph: Any, node: Any) -> list[Any] | None:
    """The C library's log1p takes three times as long as its log."""
    (x,) = node.inputs
    if x.dtype != "float64":
        return None
    if node.op == pt.log1p:
        return [_log1p(x)]
    return [pt.maximum(x, 0) + _log1p(pt.exp(-abs(x)))]


FOR_MANY_POINTS = get_mode("NUMBA").register((in2out(_through_log), _BEFORE_FUSION))
"""The mode in which to compile a batched density."""


@node_rewriter([Sum])
def fewer_logs(graph: Any, node: Any) -> list[Any] | None:
    """Σ (a − b·log(1 + c·xᵢ²)) = n·a − b·log Π (1 + c·xᵢ²), with a product for each group."""
    (terms,) = node.inputs
    (total,) = node.outputs
    if total.ndim or None in terms.type.shape or terms.dtype != "float64":
        return None
    if prod(terms.type.shape) < _GROUP * _FEWEST_GROUPS:
        return None
    found = _sum_of_logs(terms)
    return None if found is None else [found.astype(total.dtype)]


def _operation(variable: Any) -> Any:
    node = variable.owner
    return node.op.scalar_op if node and isinstance(node.op, Elemwise) else None


def _varying(variable: Any) -> list[int]:
    """Which of its inputs differ from one observation to the next."""
    return [k for k, each in enumerate(variable.owner.inputs) if not all(each.type.broadcastable)]


def _sum_of_logs(terms: Any) -> Any:
    """The sum, if the terms are log(1 + c·x²) under a common linear map. Otherwise None."""
    operation = _operation(terms)
    if operation is None or len(varying := _varying(terms)) != 1:
        return None
    (place,) = varying
    inputs = terms.owner.inputs
    inner = inputs[place]
    if inner.type.shape != terms.type.shape:
        return None
    if isinstance(operation, ps.Log1p):
        return _log_of_products(inner.ravel()) if _is_a_multiple_of_a_square(inner) else None
    linear = (
        isinstance(operation, ps.Add | ps.Sub | ps.Mul | ps.Neg)
        or (isinstance(operation, ps.TrueDiv) and place == 0)
        or (isinstance(operation, ps.Switch) and place > 0)
    )
    if not linear or (total := _sum_of_logs(inner)) is None:
        return None
    # A linear map of the mean is the mean of the map.
    count = prod(terms.type.shape)
    means = [total / count if k == place else each.squeeze() for k, each in enumerate(inputs)]
    return count * terms.owner.op(*means)


def _is_a_multiple_of_a_square(variable: Any) -> bool:
    """Such terms share one sign, so nothing cancels in their product."""
    operation = _operation(variable)
    if operation is None or len(varying := _varying(variable)) != 1:
        return False
    inputs = variable.owner.inputs
    if isinstance(operation, ps.Pow):
        exponent = pt.get_underlying_scalar_constant_value(inputs[1], raise_not_constant=False)
        return varying == [0] and not hasattr(exponent, "owner") and bool(exponent == 2)
    if isinstance(operation, ps.Mul) or (isinstance(operation, ps.TrueDiv) and varying == [0]):
        return _is_a_multiple_of_a_square(inputs[varying[0]])
    return isinstance(operation, ps.Sqr)


def _log_of_products(x: Any) -> Any:
    """Σ log(1 + xᵢ). Each product is kept less one, so that a tiny x is not rounded away."""
    (count,) = x.type.shape
    width = -(-count // _GROUP)
    whole = count // width
    excess = x[:width]
    for k in range(1, whole):
        factor = x[k * width : (k + 1) * width]
        excess = excess + factor + excess * factor
    total = pt.log1p(excess).sum()
    return total + pt.log1p(x[whole * width :]).sum() if count % width else total
