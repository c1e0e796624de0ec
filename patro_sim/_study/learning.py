"""Tying a payoff's learned keys to the variables of a model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pydantic import ValidationError

from patro_sim._errors import InputError, brief, choices
from patro_sim._experiments.base import keys_given
from patro_sim._models.base import Model
from patro_sim._numerics.arrays import NOISE, Array
from patro_sim._payoffs.base import ClosedForms, Payoff, shared_keys
from patro_sim._payoffs.learned import learned_keys
from patro_sim._payoffs.solver import Solver

_RARE = 1e-3  # of a variable's prior, which may lie outside its key's range unremarked
_ONE_SD = 0.16
_WHO_OFFERS = (
    "A prior on sigma offers sigma, and so does student_t; binary and count offer base_rate; and "
    "your own model offers its scalar parameters and Deterministics."
)


@dataclass(frozen=True)
class Learning:
    """A model that knows which variables are wanted, and the payoff at their typical values."""

    model: Any
    payoff: Payoff
    before: dict[str, float]  # see `Problem`
    doubts: list[str]

    @classmethod
    def of(
        cls, payoff: Payoff, model: Model, owner: str, assumed: dict[str, Any] | None = None
    ) -> "Learning":
        """`owner` names the model in messages. It takes any `assumed` number as known."""
        keys = learned_keys(payoff)
        if not keys:
            return cls(model, payoff, {}, [])
        values = {key: float(each) for key, each in keys.items()}
        wanted = {}
        for key, each in keys.items():
            known = (assumed or {}).get(str(each.variable))
            if isinstance(known, int | float) and each.variable not in model.offered:
                values[key] = known
            elif each.variable:
                _check_offered(key, each.variable, model, owner)
                wanted[key] = each.variable
        names = {key: quantity_name(payoff, key) for key in keys}
        model = _learning(model, {names[key]: variable for key, variable in wanted.items()})
        typical, (_, drawn) = model.typical_quantities, model.joint_draws if wanted else (0, {})
        draws = {key: drawn[names[key]] for key in wanted}
        if not model.generative:  # nothing is known of them before the data
            usual = _first_valid(payoff, values | {k: typical[names[k]] for k in wanted}, values)
            draws = {}
        else:
            usual = _with_values(payoff, values | {key: typical[names[key]] for key in wanted})
        constant = {names[key] for key, each in draws.items() if not np.ptp(each)}
        model = _learning(model, {n: v for n, v in model.learned.items() if n not in constant})
        before = {names[k]: v.status_quo for k, v in keys.items() if v.status_quo is not None}
        doubts = [_out_of_range(usual, key, wanted[key], each) for key, each in draws.items()]
        for key in draws:
            _check_as_array(
                usual, key, np.nanquantile(draws[key], [_ONE_SD, 1 - _ONE_SD]), model.se
            )
        return cls(model, usual, before, list(filter(None, doubts)))


def quantity_name(payoff: Payoff, key: str) -> str:
    return NOISE if key == "sigma" and key in shared_keys(type(payoff)) else key


def _learning(model: Any, learned: dict[str, str]) -> Model:
    return model if learned == model.learned else replace(model, learned=learned)


def _check_offered(key: str, variable: str, model: Model, owner: str) -> None:
    offered = model.offered
    if variable in offered and offered[variable] is None:
        return
    fault = offered.get(variable) or f"is no variable of {owner}"
    usable = [name for name, why_not in offered.items() if why_not is None]
    listing = choices(variable, usable, "It offers") if usable else f"It offers none. {_WHO_OFFERS}"
    raise InputError(f"payoff.{key}: {brief(variable)} {fault}. {listing}")


def _built(payoff: Payoff, values: dict[str, float]) -> Payoff:
    """Built anew and not copied, so that its own checks run."""
    fields = type(payoff).model_fields
    whole = {key: round(value) for key, value in values.items() if fields[key].annotation is int}
    return type(payoff)(**keys_given(payoff) | values | whole)


def _with_values(payoff: Payoff, values: dict[str, float]) -> Payoff:
    try:
        return _built(payoff, values)
    except ValidationError as failure:
        error = failure.errors()[0]
        key = str(error["loc"][0]) if error["loc"] else next(iter(values))
        rule = error["msg"].replace("Input should", "it must").removeprefix("Value error, ")
        raise InputError(
            f"payoff.{key}: the variable that it comes from is typically "
            f"{values.get(key, np.nan):.4g}, but {rule}. Check that they share a scale."
        ) from None


def _first_valid(payoff: Payoff, values: dict[str, float], otherwise: dict[str, float]) -> Payoff:
    try:
        return _built(payoff, values)
    except ValidationError:
        return _built(payoff, otherwise)


def _out_of_range(usual: Payoff, key: str, variable: str, draws: Array) -> str | None:
    for value in np.nanquantile(draws, [_RARE, 1 - _RARE]):
        try:
            _built(usual, {key: value})
        except ValidationError:
            return (
                f"The prior of {variable!r} reaches {value:.3g}, which payoff.{key} could not be "
                "as a number. The payoff's formula is used there all the same. Give that variable "
                "a prior within the key's range."
            )
    return None


def _check_as_array(usual: Payoff, key: str, values: Array, scale: float) -> None:
    """Refuse a user's payoff that does not follow a key which is swapped for an array."""
    if isinstance(usual, ClosedForms) or key in shared_keys(type(usual)):
        return
    solver = Solver(usual, scale)
    effect, sigma = np.array([scale]), np.ones(1)
    action = solver.best_action(effect, sigma)
    for value in values:
        own = Solver(other := _first_valid(usual, {key: value}, {}), scale)
        if own.bounds != solver.bounds:
            raise InputError(
                f"payoff.{key}: action_bounds depends on it, but the firm must know which actions "
                "it may take. Give fixed bounds, and put the limit into expected_payoff."
            )
        as_array = np.full(2, getattr(other, key))
        found = solver.expected_payoff(action, effect, sigma, **{key: as_array})
        if not np.allclose(found, own.expected_payoff(action, effect, sigma), equal_nan=True):
            raise InputError(
                f"payoff.{key}: {type(usual).__name__} gives other values when it is an array. "
                f"Work out whatever depends on self.{key} inside expected_payoff."
            )
