"""Whether a model uses its observed outcomes as inputs too, as a lagged series does.

Its posterior for those data is right. But a dataset drawn from it would keep the inputs at the
observed values, and so come from another process than the one that the user means.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph import Constant, ancestors, clone_replace, graph_inputs
from pytensor.graph.traversal import toposort
from pytensor.tensor.random.type import RandomType

from patro_sim._compiling import SHAPES_ONLY, compile_graph
from patro_sim._numerics.arrays import Array

_LONGEST_LAG = 60  # covers a year of weeks
# Placeholders such as zeros, a range or the arms repeat themselves, and match regressors by
# chance. A series with this many different steps does not.
_FEWEST_STEPS = 5


def feedback_in(model: Any) -> str | None:
    """Why datasets cannot be drawn from the model, if that is so."""
    for outcome in model.observed_RVs:
        value = model.rvs_to_values[outcome]
        reader = _reading_the_source(model, value) or _holding_a_copy(model, outcome, value)
        if reader:
            return (
                f"The distribution of {reader!r} reads the observed data of {outcome.name!r}, "
                "which would stay fixed in every dataset drawn. State the dependence on the random "
                "variable itself: with pm.AR or a pm.CustomDist for a lag, or by passing one "
                "outcome's variable to the other."
            )
    return None


def _evaluated(graphs: list[Any], swaps: dict[Any, Array] | None = None) -> list[Array]:
    constants = {old: old.type.filter_variable(new) for old, new in (swaps or {}).items()}
    graphs = clone_replace(graphs, constants, rebuild_strict=False) if constants else graphs
    return [np.asarray(value) for value in compile_graph([], graphs, SHAPES_ONLY)()]


def _contents(variable: Any) -> Array | None:
    """The values of an array that the graph holds."""
    if isinstance(variable.type, RandomType) or not getattr(variable, "ndim", 0):
        return None
    if isinstance(variable, SharedVariable):
        return np.asarray(variable.get_value())
    return np.asarray(variable.data) if isinstance(variable, Constant) else None


def _fixed_inputs(model: Any, variable: Any) -> list[Any]:
    """The largest parts of a variable's own distribution that nothing random enters."""
    random = set(model.basic_RVs) - {variable}
    inputs = []
    for node in toposort([variable], blockers=random):
        if any(each in random or isinstance(each.type, RandomType) for each in node.inputs):
            random.update(node.outputs)
            inputs += [each for each in node.inputs if each not in random]
    return [each for each in inputs if hasattr(each.type, "dtype")]


def _reading_the_source(model: Any, value: Any) -> str | None:
    """The variable whose inputs change when the observed entries of the data's source do."""
    for source in graph_inputs([value]):
        contents = _contents(source)
        if contents is None:
            continue
        for variable in model.basic_RVs:
            inputs = [v for v in _fixed_inputs(model, variable) if source in ancestors([v])]
            # A prior centred on the data's mean is a fixed prior, like any other.
            inputs = [v for v in inputs if variable in model.observed_RVs or v.type.ndim]
            if not inputs:
                continue
            changed = _changed_where_observed(source, contents, value)
            pairs = zip(_evaluated(inputs), _evaluated(inputs, {source: changed}), strict=True)
            if any(not np.array_equal(*pair, equal_nan=True) for pair in pairs):
                return variable.name
    return None


def _changed_where_observed(source: Any, contents: Array, value: Any) -> Array:
    """A table may hold both outcome and regressors, so only the outcome's entries are changed."""
    (observed,) = _evaluated([value])
    changed = np.where(contents == 1, 0, contents + 1).astype(contents.dtype)
    if contents.ndim < 2 or observed.size >= contents.size:
        return changed
    result = contents.copy()
    for column in range(contents.shape[-1]):
        trial = contents.copy()
        trial[..., column] = changed[..., column]
        if not np.array_equal(_evaluated([value], {source: trial})[0], observed):
            result[..., column] = changed[..., column]
    return result


def _holding_a_copy(model: Any, outcome: Any, value: Any) -> str | None:
    """The outcome with an input that repeats this one's data, as `y[:-1]` in NumPy does."""
    (observed,) = _evaluated([value])
    if not observed.ndim or not _irregular(observed):
        return None
    for reader in model.observed_RVs:
        # Its own data, unshifted, may well be a regressor that was passed as a placeholder.
        least_lag = int(reader is outcome)
        for source in graph_inputs(_fixed_inputs(model, reader)):
            contents = _contents(source)
            columns = [] if contents is None else _shaped_like(observed, contents)
            if any(_lags(column, observed, least_lag) for column in columns):
                return reader.name
    return None


def _irregular(values: Array) -> bool:
    steps = np.diff(values.ravel().astype(float))
    return len(np.unique(steps.round(9))) >= _FEWEST_STEPS


def _shaped_like(observed: Array, contents: Array) -> Iterator[Array]:
    """The array itself, or each column of a design matrix."""
    if contents.shape == observed.shape:
        yield contents
    elif contents.shape[:-1] == observed.shape:
        yield from np.moveaxis(contents, -1, 0)


def _lags(regressor: Array, observed: Array, least_lag: int) -> bool:
    """Whether regressor[t + lag] = observed[t] throughout, along some axis."""
    for axis, length in enumerate(observed.shape):
        later = np.moveaxis(regressor, axis, 0)
        earlier = np.moveaxis(observed, axis, 0)
        for lag in range(least_lag, min(length // 2, _LONGEST_LAG) + 1):
            overlap = earlier[: length - lag]
            if np.array_equal(later[lag:], overlap) and _irregular(overlap):
                return True
    return False
