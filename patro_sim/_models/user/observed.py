"""A user's observed arrays as one dataset of their model."""

from typing import Any

import numpy as np

from patro_sim._compiling import INTERPRETED, compile_graph, compiler_settings, of_a_point
from patro_sim._errors import InputError
from patro_sim._models.user.stated import StatedModel
from patro_sim._numerics.arrays import Array

_MOST_TRIALS = 512  # draws of the parameters, under all of which a value must be impossible


def as_dataset(stated: StatedModel, observed: Any, points: Array | None) -> Array:
    """A batch of one. `points` are draws from the prior, which show what is possible."""
    names = stated.outcomes
    if len(names) == 1:
        is_wrapped = isinstance(observed, tuple) and len(observed) == 1
        arrays = list(observed) if is_wrapped else [observed]
    elif isinstance(observed, tuple | list) and len(observed) == len(names):
        arrays = list(observed)
    else:
        raise InputError(
            f"observed must be a tuple of {len(names)} arrays, one for each outcome that the "
            f"model returns: {', '.join(names)}."
        )
    outcomes = [_checked(stated, *pair) for pair in zip(names, arrays, strict=True)]
    data = stated.pack([values[None] for values in outcomes])
    if points is not None:
        _check_support(stated, data[0], points[:_MOST_TRIALS])
    return data


def _checked(stated: StatedModel, name: str, given: Any) -> Array:
    """The array, in the outcome's own type."""
    try:
        values = np.ma.filled(np.ma.asarray(given, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"observed: {name!r} must be an array of numbers ({error}).") from error
    shape = stated.shapes[name]
    if values.shape != shape:
        transposed = values.shape == shape[::-1]
        advice = "Transpose it" if transposed else "Check the experiment's n and its other keys"
        raise InputError(
            f"observed has the shape {values.shape}, but the model's {name!r} has {shape}. "
            f"{advice}: the first axis is the units, in the order of `treated`."
        )
    _refuse(name, values, ~np.isfinite(values), "is missing or infinite")
    dtype = stated.model[name].dtype
    if not dtype.startswith("float"):
        _refuse(name, values, values != np.round(values), "must be a whole number")
    return values.astype(dtype)


def _check_support(stated: StatedModel, dataset: Array, points: Array) -> None:
    model = stated.arranged(stated.observing(dataset))
    with compiler_settings():
        terms = model.logp([model[name] for name in stated.outcomes], sum=False)
        point, terms = of_a_point(model, terms)
        log_likelihood = compile_graph([point], terms, INTERPRETED)
        possible = [np.array(False)] * len(terms)
        for each in points:
            logs = log_likelihood(each)
            possible = [was | np.isfinite(log) for was, log in zip(possible, logs, strict=True)]
            if all(entries.all() for entries in possible):
                return
    cause = f"is impossible under the model, at each of {len(points)} draws from its prior"
    for (name, values), entries in zip(stated.unpack(dataset).items(), possible, strict=True):
        _refuse(name, values, ~entries, cause)


def _refuse(name: str, values: Array, wrong: Array, cause: str) -> None:
    """Name the first wrong entry. For a multivariate outcome, an entry is a whole vector."""
    if not wrong.any():
        return
    index = tuple(np.argwhere(wrong)[0])
    place = f"[{', '.join(map(str, index))}]" if index else ""
    value = np.array2string(np.asarray(values[index]), threshold=6)
    more = f" The same holds for {wrong.sum() - 1} more." if wrong.sum() > 1 else ""
    raise InputError(f"observed: {name}{place} = {value} {cause}.{more}")
