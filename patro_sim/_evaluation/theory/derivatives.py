"""Derivatives of the surrogate reward Π(e | τ) along e = τ, for one unit."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from numpy.lib.mixins import NDArrayOperatorsMixin
from pytensor.compile.mode import Mode

from patro_sim._numerics.arrays import Array
from patro_sim._payoffs.base import Payoff
from patro_sim._payoffs.problem import Problem

_OPERATIONS = {
    "subtract": pt.sub,
    "multiply": pt.mul,
    "divide": pt.true_div,
    "power": pt.pow,
    "negative": pt.neg,
    "absolute": pt.abs,
    "less": pt.lt,
    "less_equal": pt.le,
    "greater": pt.gt,
    "greater_equal": pt.ge,
    "ndtr": lambda x: pt.erfc(-x / np.sqrt(2)) / 2,
}


@dataclass(frozen=True)
class Derivatives:
    """`dij` is Π differentiated i times in e and j times in τ."""

    d10: Array
    d20: Array
    d01: Array
    d02: Array
    d12: Array
    method: str


def differentiate(problem: Problem, effect: Array, step: float) -> Derivatives:
    """By PyTensor where G is made of NumPy ufuncs; else by central differences of size `step`."""
    try:
        return _automatically(problem, effect)
    except Exception:  # whatever a user's G does with a symbol, differences still work
        return _by_differences(problem, effect, step)


class _Symbol(NDArrayOperatorsMixin):
    """Passes for an array in NumPy code, and records that code as a PyTensor graph."""

    def __init__(self, variable: Any) -> None:
        self.variable = variable

    @staticmethod
    def _apply(name: str, arguments: Any) -> "_Symbol":
        operation = _OPERATIONS.get(name) or getattr(pt, name)
        inputs = [a.variable if isinstance(a, _Symbol) else np.float64(a) for a in arguments]
        return _Symbol(operation(*inputs))

    def __array_ufunc__(self, ufunc: Any, method: str, *arguments: Any, **options: Any) -> Any:
        plain = method == "__call__" and not options
        return self._apply(ufunc.__name__, arguments) if plain else NotImplemented

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        elementwise = function in (np.where, np.clip) and not options
        return self._apply(function.__name__, arguments) if elementwise else NotImplemented

    def __bool__(self) -> bool:
        raise TypeError("a symbol has no truth value")


def _compile(payoff: Payoff, parameters: list[Any]) -> Any:
    action, effect, sigma = pt.dvector(), pt.dvector(), pt.dscalar()
    symbols: list[Any] = [_Symbol(variable) for variable in (action, effect, sigma)]
    value = payoff.expected_payoff(*symbols).variable  # type: ignore[attr-defined]

    def by(expression: Any, variable: Any) -> Any:
        return pt.grad(expression.sum(), variable, disconnected_inputs="ignore")

    g_u, g_t = by(value, action), by(value, effect)
    g_ut = by(g_u, effect)
    outputs = [g_u, by(g_u, action), g_t, by(g_t, effect), g_ut, by(g_ut, effect)]
    # It is called once on a hundred points, so any rewriting would cost more than it saves.
    inputs, mode = [action, effect, sigma, *parameters], Mode(linker="py", optimizer=None)
    return pytensor.function(inputs, outputs, mode, on_unused_input="ignore")


@cache
def _compile_built_in(kind: type[Payoff], names: tuple[str, ...]) -> Any:
    parameters = [pt.dscalar() for _ in names]
    payoff = _blank(kind, dict(zip(names, map(_Symbol, parameters), strict=True)))
    return _compile(payoff, parameters)


def _blank(kind: type[Payoff], fields: dict[str, Any]) -> Payoff:
    payoff = object.__new__(kind)  # symbols would not pass validation
    payoff.__dict__.update(fields)
    return payoff


def _automatically(problem: Problem, effect: Array) -> Derivatives:
    payoff, action = problem.payoff, problem.best_action(effect)
    inputs = [action, effect, problem.control_sigma]
    if problem.has_closed_forms:
        own = payoff.model_dump(exclude=set(Payoff.model_fields))
        function, inputs = _compile_built_in(type(payoff), tuple(own)), [*inputs, *own.values()]
    else:
        function = _compile(payoff, [])
    with np.errstate(all="ignore"):
        g_u, g_uu, g_t, g_tt, g_ut, g_utt = np.broadcast_arrays(*function(*inputs))
        free = (action > payoff.action_bounds()[0]) & (action < payoff.action_bounds()[1])
        slope = np.where(free & (g_uu != 0), -g_ut / g_uu, 0)  # of u#, by the implicit function
    return Derivatives(
        g_u * slope, g_uu * slope**2, g_t, g_tt, g_utt * slope, "automatic differentiation"
    )


def _by_differences(problem: Problem, effect: Array, step: float) -> Derivatives:
    nearby = effect + step * np.array([[-1.0], [0], [1]])
    reward = problem.unit_payoff(problem.best_action(nearby)[:, None], nearby[None])
    stencils = np.array([[0, 1, 0], [-0.5 / step, 0, 0.5 / step], np.array([1, -2, 1]) / step**2])
    d = np.einsum("ia,jb,abn->ijn", stencils, stencils, reward)
    return Derivatives(d[1, 0], d[2, 0], d[0, 1], d[0, 2], d[1, 2], "central differences")
