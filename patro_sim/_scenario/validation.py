"""From a plain document to a cell, with pydantic's complaints put in a user's words."""

from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel, ValidationError

from patro_sim import _limits as limits
from patro_sim._errors import InputError, brief, choices
from patro_sim._payoffs.base import Payoff
from patro_sim._priors.spec import PriorSpec
from patro_sim._rules.base import Rule
from patro_sim._rules.registry import KINDS, STANDARD
from patro_sim._scenario.editing import expand
from patro_sim._scenario.schema import Cell, ExperimentSpec, HeterogeneitySpec, SimulationSpec

_SCHEMAS: dict[str, type[BaseModel]] = {
    "experiment": ExperimentSpec,
    "prior": PriorSpec,
    "belief": PriorSpec,
    "heterogeneity": HeterogeneitySpec,
    "simulation": SimulationSpec,
}
_TABLES = (*_SCHEMAS, "payoff", "rules")
_OPTIONAL = ("prior", "belief", "heterogeneity")


def validate_all(
    document: dict[str, Any],
    payoff_kinds: Mapping[str, type[Payoff]],
    rule_kinds: Mapping[str, type[Rule]],
) -> list[Cell]:
    """Every cell of the sweep. A fault that only some of them have is given with its cell."""
    cells: list[Cell] = []
    fault = None
    for settings, tables in expand(document):
        try:
            cells.append(validate(tables, settings, payoff_kinds, rule_kinds))
        except InputError as error:
            fault = fault or (error, settings)
        if fault and cells:
            where = ", ".join(f"{key} = {brief(value)}" for key, value in fault[1].items())
            raise InputError(f"{fault[0]}\nThis is in the sweep's cell with {where}.")
    if fault:
        raise fault[0]
    return cells


def validate(
    document: dict[str, Any],
    settings: dict[str, Any],
    payoff_kinds: Mapping[str, type[Payoff]],
    rule_kinds: Mapping[str, type[Rule]] = KINDS,
) -> Cell:
    for name, table in document.items():
        if name not in _TABLES:
            allowed = choices(name, ["title", *_TABLES, "sweep"])
            raise InputError(f"{brief(name)}: unknown table or key. {allowed}")
        if not isinstance(table, dict):
            raise InputError(f"{name}: must be a table, not {brief(table)}.")
    # An empty table means "left out", so that a sweep or an override can switch a key off.
    tables: dict[str, Any] = {
        name: _table(name, schema, _given(document.get(name, {})))
        for name, schema in _SCHEMAS.items()
        if document.get(name) or name not in _OPTIONAL
    }
    payoff = _of_kind("payoff", "payoff", document.get("payoff", {}), payoff_kinds)
    rules = _given(document.get("rules", {}))
    if isinstance(rules.get("kind"), str):
        raise InputError("rules: give each rule a table of its own, headed [rules.NAME].")
    if len(rules) > limits.RULES:
        raise InputError(f"rules: {len(rules):,} is past the limit of {limits.RULES}.")
    for name, table in rules.items():
        _check_rule_name(name)
        rules[name] = _of_kind(f"rules.{name}", "rule", table, rule_kinds)
    return Cell(settings=settings, payoff=payoff, rules=rules, **tables)


def _given(table: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in table.items() if value != {}}


def validate_prior(table: dict[str, Any]) -> PriorSpec:
    return _table("prior", PriorSpec, table)


def _check_rule_name(name: str) -> None:
    if name in STANDARD:
        raise InputError(
            f"rules.{name}: a built-in rule has the name {name!r}, and its keys are fixed. "
            "Choose another name, and give it a `kind`."
        )
    if not (name.strip() and name.isprintable() and len(name) <= 100):
        raise InputError(f"rules: the name {brief(name)} must be 1 to 100 printable characters.")


def _of_kind[T: BaseModel](name: str, noun: str, table: Any, kinds: Mapping[str, type[T]]) -> T:
    """A table whose `kind` selects its class."""
    if not isinstance(table, dict):
        raise InputError(f"{name}: must be a table with a `kind`, not {brief(table)}.")
    keys = dict(table)
    kind = keys.pop("kind", None)
    if not isinstance(kind, str) or kind not in kinds:
        fault = "missing" if kind is None else f"{brief(kind)} is not a known {noun}"
        raise InputError(
            f"{name}.kind: {fault}. {choices(kind, kinds)} Load your own with --plugin FILE.py."
        )
    return _table(name, kinds[kind], keys)


def _table[T: BaseModel](name: str, schema: type[T], keys: dict[str, Any]) -> T:
    try:
        return schema.model_validate(keys, strict=True)
    except ValidationError as failure:
        errors = sorted(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
        lines = [_explain(name, schema, error) for error in errors[:5]]
        raise InputError("\n".join(lines)) from None


def _explain(table: str, schema: type[BaseModel], error: Any) -> str:
    path = [table, *(str(key) for key in error["loc"] if key not in ("[number]", "[prior]"))]
    context = error.get("ctx", {})
    if error["type"] == "extra_forbidden":
        fault = f"unknown key. {choices(path[-1], schema.model_fields)}"
    elif error["type"] == "missing":
        fault = "missing; this key is required."
    elif error["type"] == "value_error":
        path += [key] if (key := getattr(context["error"], "key", None)) else []
        fault = str(context["error"])
    elif error["type"] == "literal_error":
        allowed = context["expected"].replace(" or ", ", ").replace("'", "").split(", ")
        fault = f"{brief(error['input'])} is not allowed. {choices(error['input'], allowed)}"
    elif error["type"] == "bool_type":
        fault = f"must be true or false, without quotes, not {brief(error['input'])}."
    elif error["type"] in ("float_type", "int_type") and issubclass(schema, Rule):
        number = "a whole number" if error["type"] == "int_type" else "a number"
        fault = f'must be {number} or "tune", not {brief(error["input"])}.'
    else:
        rule = error["msg"].replace("Input should", "must")
        for bound in context.values():
            if isinstance(bound, int | float) and abs(bound) >= 1e6:
                rule = f"{rule.rsplit(' ', 1)[0]} {bound:g}"
        fault = f"{rule}, not {brief(error['input'])}."
    return f"{'.'.join(path)[:200]}: {fault}"
