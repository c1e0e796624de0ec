"""From a plain document to a cell, with pydantic's complaints put in a user's words."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from pydantic import BaseModel, ValidationError

from patro_sim import _limits as limits
from patro_sim._errors import InputError, brief, choices
from patro_sim._experiments.base import Experiment
from patro_sim._experiments.registry import EXPERIMENTS, OUTCOMES, kind_implied
from patro_sim._experiments.several import SeveralSpec
from patro_sim._payoffs.base import Payoff
from patro_sim._payoffs.registry import BUILT_IN
from patro_sim._priors.spec import PriorSpec
from patro_sim._rules.base import Rule
from patro_sim._rules.registry import KINDS, STANDARD
from patro_sim._scenario.editing import expand
from patro_sim._scenario.schema import SHARED_WITH_ANALYSIS, Cell, SimulationSpec

_TABLES = (
    "experiment",
    "analysis",
    "prior",
    "belief",
    "heterogeneity",
    "variants",
    "segments",
    "simulation",
    "payoff",
    "rules",
)
_CURRENCY = 20  # characters at most
_LEAVE_IT_OUT = "Leave it out, or set it to {}."


@dataclass(frozen=True)
class Kinds:
    """The classes that a `kind` can select: those built in, and any of the user's."""

    experiments: dict[str, type[Experiment]] = field(default_factory=EXPERIMENTS.copy)
    payoffs: dict[str, type[Payoff]] = field(default_factory=lambda: dict(BUILT_IN))
    rules: dict[str, type[Rule]] = field(default_factory=KINDS.copy)


def validate_all(document: dict[str, Any], kinds: Kinds, overridden: Iterable[str]) -> list[Cell]:
    """Every cell of the sweep. A fault that only some of them have is given with its cell."""
    cells: list[Cell] = []
    fault = None
    for settings, tables in expand(document):
        try:
            cells.append(Cell(settings, **_validate(tables, kinds), overridden=tuple(overridden)))
        except InputError as error:
            fault = fault or (error, settings)
        if fault and cells:
            where = ", ".join(f"{key} = {brief(value)}" for key, value in fault[1].items())
            raise InputError(f"{fault[0]}\nThis is in the sweep's cell with {where}.")
    if fault:
        raise fault[0]
    return cells


def _validate(document: dict[str, Any], kinds: Kinds) -> dict[str, Any]:
    """One cell's tables, by name."""
    currency = document.pop("currency", "")
    if not (isinstance(currency, str) and currency.isprintable() and len(currency) <= _CURRENCY):
        raise InputError(f'currency: must be a short text, such as "EUR", not {brief(currency)}.')
    for name, table in document.items():
        if name not in _TABLES:
            allowed = choices(name, ["title", "currency", *_TABLES, "sweep"])
            raise InputError(f"{brief(name)}: unknown table or key. {allowed}")
        if not isinstance(table, dict):
            raise InputError(f"{name}: must be a table, not {brief(table)}.")
    given = {name: _given(document.get(name, {})) for name in _TABLES}
    tables: dict[str, Any] = {
        "experiment": _experiment(given["experiment"], given["heterogeneity"], kinds.experiments)
    }
    if given["analysis"]:
        tables["analysis"] = _analysis(given["analysis"], tables["experiment"], kinds.experiments)
    for name in "prior", "belief":
        tables[name] = _table(name, PriorSpec, given[name]) if document.get(name) else None
    for name in "variants", "segments":
        tables[name] = _table(name, SeveralSpec, given[name]) if given[name] else None
    tables["simulation"] = _table("simulation", SimulationSpec, given["simulation"])
    tables["payoff"] = _of_kind("payoff", "payoff", document.get("payoff", {}), kinds.payoffs)
    tables["rules"] = _rules(given["rules"], kinds.rules)
    return tables | {"currency": currency.strip()}


def _given(table: dict[str, Any]) -> dict[str, Any]:
    """An empty table means "left out", so that a sweep or an override can switch a key off."""
    return {key: value for key, value in table.items() if not isinstance(value, dict) or value}


def _analysis(
    keys: dict[str, Any], experiment: Experiment, kinds: dict[str, type[Experiment]]
) -> Experiment:
    if "heterogeneity" in keys or keys.get("kind") == "heterogeneous":
        raise InputError(
            "analysis: it knows nothing of [heterogeneity], which is the world's. Leave "
            "[analysis] out for a firm that allows for it."
        )
    shared = {key: getattr(experiment, key) for key in SHARED_WITH_ANALYSIS}
    for key, value in shared.items():
        if keys.get(key, value) != value:
            raise InputError(
                f"analysis.{key}: leave it out, since the analysis is of the experiment's own "
                f"units, whose {key} is {value}."
            )
    return _experiment(_given_keys(shared) | keys, {}, kinds, "analysis")


def _given_keys(keys: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in keys.items() if value is not None}


def _experiment(
    keys: dict[str, Any],
    heterogeneity: dict[str, Any],
    kinds: dict[str, type[Experiment]],
    table: str = "experiment",
) -> Experiment:
    """`kind` selects the class. Without one, `outcome` does, and the default is normal."""
    kind = keys.get("kind", keys.get("outcome") or "normal")
    if "kind" not in keys and kind not in OUTCOMES:
        raise InputError(
            f"{table}.outcome: {brief(kind)} is not allowed. {choices(kind, OUTCOMES)}"
        )
    keys = keys | ({"heterogeneity": heterogeneity} if heterogeneity else {})
    chosen = kinds.get(kind) if isinstance(kind, str) else None
    if chosen in EXPERIMENTS.values():
        kind = kind_implied(kind, keys)
        chosen = EXPERIMENTS[kind]
        _refuse_keys_of_other_outcomes(table, keys, chosen)
    if heterogeneity and chosen and "heterogeneity" not in getattr(chosen, "own_tables", ()):
        raise InputError(
            "heterogeneity: it needs a normal outcome whose experiment.sigma is a number. "
            "Leave it out for any other."
        )
    return _of_kind(table, "experiment", keys | {"kind": kind}, kinds)


def _refuse_keys_of_other_outcomes(
    table: str, keys: dict[str, Any], chosen: type[Experiment]
) -> None:
    for key in sorted(keys.keys() - chosen.model_fields.keys()):
        if owners := [name for name in OUTCOMES if key in EXPERIMENTS[name].model_fields]:
            belongs = " or ".join(f'"{name}"' for name in owners)
            raise InputError(
                f'{table}.{key}: outcome = "{keys.get("outcome") or chosen.kind}" has none; '
                f"it belongs to {belongs}. "
                + "The payoff's is payoff.sigma. " * (key == "sigma")
                + _LEAVE_IT_OUT
            )


def _rules(tables: dict[str, Any], kinds: dict[str, type[Rule]]) -> dict[str, Rule]:
    if isinstance(tables.get("kind"), str):
        raise InputError("rules: give each rule a table of its own, headed [rules.NAME].")
    if len(tables) > limits.RULES:
        raise InputError(f"rules: {len(tables):,} is past the limit of {limits.RULES}.")
    for name in tables:
        _check_rule_name(name)
    return {name: _of_kind(f"rules.{name}", "rule", table, kinds) for name, table in tables.items()}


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


def _of_kind[T: BaseModel](name: str, noun: str, table: Any, kinds: dict[str, type[T]]) -> T:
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
    own_tables = getattr(schema, "own_tables", ())
    fields = {key: each for key, each in schema.model_fields.items() if key not in own_tables}
    if path[1:] and path[1] in own_tables:  # a scenario writes it as a table of its own
        path = path[1:]
        fields = getattr(schema.model_fields[path[0]].annotation, "model_fields", {})
    if error["type"] == "extra_forbidden":
        fault = f"unknown key. {choices(path[-1], fields)}"
    elif error["type"] == "missing":
        meaning = fields[path[-1]].description if path[-1] in fields else None
        fault = f"missing; it is {meaning}." if meaning else "missing; this key is required."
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
