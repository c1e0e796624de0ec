"""Keys of a payoff that come from a variable of the experiment's model."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any, Self

from pydantic import BaseModel, ValidationError

from patro_sim._errors import brief, choices

ROLLOUT_COST = "rollout_cost"

_OPTIONS = "from", "status_quo"
_STAND_INS = 1.0, 0.5, 1, 0.1, 0.9, 0.01, 2.0, 10.0, 100.0, 1e4, -1.0, 0.0, 0


class Learned(float):
    """`{ from = "variable", status_quo = number }`, as the value of a key.

    As a number it only stands in, so that a payoff's own checks of its other keys can run before
    there is a model. Without a `variable` it has been settled, and is that number.
    """

    variable: str | None
    status_quo: float | None

    def __new__(
        cls, value: float, variable: str | None = None, status_quo: float | None = None
    ) -> Self:
        key = super().__new__(cls, value)
        key.variable = variable
        key.status_quo = status_quo
        return key

    @classmethod
    def read(
        cls, key: str, table: Mapping[str, Any], default: Any, checked: Callable[[Any], Any]
    ) -> Self:
        """`checked` validates one value of the key."""
        for option in table.keys() - _OPTIONS:
            raise ValueError(f"{brief(option)} is not known. {choices(option, _OPTIONS)}")
        variable, before = table.get("from"), table.get("status_quo")
        if not (isinstance(variable, str) and variable):
            raise ValueError('must be a number, or name a variable, as in { from = "sigma" }.')
        if key == "rollout_units":
            raise ValueError("must be a number: it is the one key that cannot be learned.")
        if before is not None:
            before = _status_quo(key, before, checked)
        candidates: list[Any] = [before, default, *_STAND_INS]
        for value in candidates:
            with suppress(ValidationError):
                if _is_number(value) and _is_number(checked(value)):
                    return cls(value, variable, before)
        raise ValueError("only a key that takes a number can come from a variable.")

    @property
    def table(self) -> dict[str, Any]:
        """As a scenario writes it."""
        options = zip(_OPTIONS, (self.variable, self.status_quo), strict=True)
        return {option: value for option, value in options if value is not None}


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _status_quo(key: str, value: Any, checked: Callable[[Any], Any]) -> float:
    if key == ROLLOUT_COST:
        raise ValueError("it has no status_quo, since it is paid only on rolling out.")
    if not _is_number(value):
        raise ValueError(f"its status_quo must be a number, not {brief(value)}.")
    try:
        return float(checked(value))
    except ValidationError as failure:
        rule = failure.errors()[0]["msg"].replace("Input should", "must")
        raise ValueError(f"its status_quo {rule}, not {value}.") from None


def learned_keys(payoff: BaseModel) -> dict[str, Learned]:
    return {key: value for key, value in vars(payoff).items() if isinstance(value, Learned)}


def as_tables(payoff: BaseModel) -> dict[str, dict[str, Any]]:
    """The learned keys, as a scenario writes them."""
    return {key: value.table for key, value in learned_keys(payoff).items()}


def with_keys[P: BaseModel](payoff: P, keys: Mapping[str, Any]) -> P:
    """A copy with these values, unchecked so that they may be arrays."""
    if not keys:
        return payoff
    copy = payoff.model_copy(update=keys)
    for name in vars(copy).keys() - type(copy).model_fields.keys():
        if isinstance(getattr(type(copy), name, None), cached_property):  # from the old values
            del vars(copy)[name]
    return copy
