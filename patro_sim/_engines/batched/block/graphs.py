"""Which of a model's variables are jointly normal, read from the graph of its log density.

Each variable of the graph gets its degree as a polynomial in some parameters. A normal prior has
degree 2, and a linear predictor degree 1. An operation on whole arrays, such as a cumulative sum,
is presumed linear here, which `finding` then tests with numbers.
"""

from collections.abc import Collection, Sequence
from math import inf
from typing import Any

import numpy as np
from pytensor import scalar
from pytensor.graph import Constant, ancestors
from pytensor.graph.traversal import explicit_graph_inputs, toposort
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.shape import Shape, Shape_i

_ADDITIVE = scalar.Add | scalar.Sub | scalar.Neg | scalar.Identity


def degrees(outputs: Sequence[Any], parameters: Collection[Any]) -> dict[Any, float]:
    """Of the variables that depend on the parameters; infinite for what is no polynomial."""
    found = dict.fromkeys(parameters, 1.0)
    for node in toposort(outputs):
        given = [found.get(variable, 0.0) for variable in node.inputs]
        if any(given) and (degree := _degree(node, given)):
            found |= dict.fromkeys(node.outputs, degree)
    return found


def _degree(node: Any, given: list[float]) -> float:
    if not isinstance(node.op, Elemwise):
        return 0.0 if isinstance(node.op, Shape | Shape_i) else max(given)
    operation = node.op.scalar_op
    if isinstance(operation, _ADDITIVE):
        return max(given)
    if isinstance(operation, scalar.Cast) and node.outputs[0].dtype == "float64":
        return given[0]
    if isinstance(operation, scalar.Second):  # takes only its first input's shape
        return given[1]
    if isinstance(operation, scalar.Mul):
        return sum(given)
    if isinstance(operation, scalar.TrueDiv) and not given[1]:
        return given[0]
    if isinstance(operation, scalar.Switch) and not given[0]:
        return max(given)
    squares = isinstance(operation, scalar.Pow) and _is_two(node.inputs[1])
    return 2 * given[0] if squares or isinstance(operation, scalar.Sqr) else inf


def _is_two(variable: Any) -> bool:
    while variable.owner and isinstance(variable.owner.op, DimShuffle):
        (variable,) = variable.owner.inputs
    return isinstance(variable, Constant) and bool(np.all(variable.data == 2))


def linear_predictors(
    outcomes: Sequence[Any], parameters: Collection[Any], excluded: Collection[Any]
) -> list[Any] | None:
    """For each outcome's terms, the last linear function through which they see the parameters.

    It may not depend on what is `excluded`, such as the data. None if some outcome has no single
    one. An outcome that sees none of the parameters adds nothing.
    """
    degree = degrees(outcomes, parameters)
    of_excluded = degrees(outcomes, excluded)
    found = []
    for outcome in outcomes:
        paths = {outcome} & degree.keys()  # every path from a parameter passes one of these
        for node in reversed(list(toposort([outcome]))):
            if len(paths) == 1 and all(
                degree[each] == 1 and each not in of_excluded for each in paths
            ):
                break
            if paths & set(node.outputs):
                paths = (paths - set(node.outputs)) | (set(node.inputs) & degree.keys())
        if len(paths) > 1:
            return None
        found += [_before_the_noise(each, outcome, degree) for each in paths]
    return list(dict.fromkeys(found))


def _before_the_noise(predictor: Any, outcome: Any, degree: dict[Any, float]) -> Any:
    """Without last steps that involve only what the outcome depends on anyway.

    A negative binomial's density has log(dispersion) − η, but η is what its data pin down.
    """
    direct = set(ancestors([outcome], blockers=[predictor]))
    while predictor.owner and isinstance(predictor.owner.op, Elemwise):
        inner = [each for each in predictor.owner.inputs if each in degree]
        others = [each for each in predictor.owner.inputs if each not in degree]
        if len(inner) > 1 or not direct.issuperset(explicit_graph_inputs(others)):
            break
        (predictor,) = inner
    return predictor


def normal_block(
    priors: dict[Any, Any],
    candidates: list[Any],
    outcomes: Sequence[Any],
    linear: list[Any],
    excluded: list[Any],
) -> list[Any]:
    """As many `candidates` as can be taken, in their order, given every parameter's prior terms.

    They must be jointly normal, no other prior may depend on them, and the outcomes must have
    linear predictors. Their mean and the predictors may be `linear` in some further inputs, and
    must not depend on the `excluded` ones.
    """
    terms = list(priors.values())

    def others_ignore(block: list[Any], inputs: list[Any]) -> bool:
        degree = degrees(terms, inputs)
        return not any(term in degree for value, term in priors.items() if value not in block)

    def holds(block: list[Any]) -> bool:
        degree = degrees(terms, block + linear)
        normal = all(degree.get(priors[value]) == 2 for value in block)
        if not (normal and others_ignore(block, block)):
            return False
        return linear_predictors(outcomes, block + linear, excluded) is not None

    block: list[Any] = []
    for value in 2 * candidates:  # a parent that came before its child gets a second chance
        if value not in block and holds([*block, value]):
            block.append(value)
    return block if others_ignore(block, linear) and others_ignore([], excluded) else []
