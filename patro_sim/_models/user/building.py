"""From a user's `Experiment` to its PyMC model, with a message for each usual mistake."""

import hashlib
import traceback
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.continuous import FlatRV, HalfFlatRV
from pytensor.graph import Constant, Variable, ancestors

from patro_sim._compiling import first_line
from patro_sim._errors import InputError, brief
from patro_sim._models.user.stated import StatedModel

EFFECT = "effect"


def stated_model_of(experiment: Any, known: dict[object, StatedModel]) -> StatedModel:
    """The model with a flat effect. Equal experiments share the one that is `known`, compiled."""
    stated = _build(experiment)
    # A long array's repr leaves out its middle, but the digest does not.
    key = type(experiment), repr(experiment), _digest(stated)
    if key not in known:
        if _digest(_build(experiment)) != key[-1]:
            raise InputError(
                f"{_label(experiment)} states a different model each time that it is called. "
                "Seed what it draws with NumPy, as in np.random.default_rng(1), or state it as a "
                "PyMC variable."
            )
        known[key] = stated
    return known[key]


def _label(experiment: Any) -> str:
    return f"{type(experiment).__name__}.model"


def _build(experiment: Any) -> StatedModel:
    label = _label(experiment)
    with pm.Model(model=None) as model:
        effect = pm.Flat(EFFECT)
        try:
            returned = experiment.model(effect)
        except Exception as error:
            raise InputError(f"{label} {_failure(experiment, error)}") from error
    if model.observed_RVs:
        raise InputError(
            f"{label} observes {model.observed_RVs[0].name!r}. Leave out `observed=` and give "
            "`shape=`: datasets are drawn from the model, and `decide` takes yours as `observed`."
        )
    outcomes = _outcomes(label, model, returned)
    if effect not in ancestors(outcomes):
        raise InputError(f"{label} does not use `effect`: no outcome depends on it.")
    if model.potentials:
        raise InputError(
            f"{label} has a Potential, {model.potentials[0].name!r}, which draws of datasets would "
            "ignore. State it as a prior, or as a pm.CustomDist that can be drawn from."
        )
    for variable in model.free_RVs:
        if variable is not effect and isinstance(variable.owner.op, FlatRV | HalfFlatRV):
            raise InputError(
                f"{label} gives {variable.name!r} an improper prior, from which no dataset can be "
                "drawn. Give it a proper one, which may be wide."
            )
    return StatedModel.of(model, EFFECT, [v.name for v in outcomes], effect_is_given=True)


def _failure(experiment: Any, error: Exception) -> str:
    """What went wrong, and on which line of the user's file."""
    if f"name {EFFECT} already exists" in str(error):
        return (
            f"makes a variable named {EFFECT!r}. Use the argument `effect`, whose prior is the "
            "scenario's [prior], and give yours another name."
        )
    _, *frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if frame.filename == frames[0].filename]
    place = f" at line {own[-1].lineno} of {Path(own[-1].filename).name}" if own else ""
    return f"failed{place}, with n = {experiment.n}: {first_line(error)}"


def _outcomes(label: str, model: Any, returned: Any) -> list[Any]:
    outcomes = list(returned) if isinstance(returned, tuple | list) else [returned]
    if returned is None or not outcomes:
        raise InputError(f"{label} returned nothing. Return the outcome variable, or a tuple.")
    for outcome in outcomes:
        if not isinstance(outcome, Variable):
            raise InputError(f"{label} must return PyMC variables, not {brief(outcome)}.")
        if outcome is model[EFFECT]:
            raise InputError(f"{label} returned the effect itself. Return the outcome variable.")
        if outcome not in model.free_RVs:
            what = repr(outcome.name) if outcome.name else "an expression"
            raise InputError(
                f"{label} returned {what}, which is not a named random variable, and so has no "
                'likelihood. Return one such as pm.Normal("outcome", ...).'
            )
    if len(set(outcomes)) < len(outcomes):
        raise InputError(f"{label} returned the same outcome twice.")
    return outcomes


def _digest(stated: StatedModel) -> str:
    """Of the operations and constants that lead to the outcomes."""
    digest = hashlib.sha256()
    graphs = [[stated.model[name] for name in stated.outcomes]]
    for outputs in graphs:  # grows by the inner graphs of loops and compound distributions
        for variable in ancestors(outputs):
            if variable.owner:
                operation = variable.owner.op
                digest.update(str(operation).encode())
                graphs.append(getattr(operation, "inner_outputs", []))
            elif isinstance(variable, Constant) and isinstance(variable.data, np.ndarray):
                digest.update(variable.data.tobytes())
    return digest.hexdigest()
