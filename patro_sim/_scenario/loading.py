"""Finding, reading and validating a scenario."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from patro_sim._errors import InputError, brief, choices
from patro_sim._payoffs.base import Payoff, shared_keys
from patro_sim._payoffs.registry import BUILT_IN, RESERVED
from patro_sim._plugins import classes_in, kind_of, run_plugin
from patro_sim._rules.base import Rule
from patro_sim._rules.registry import KINDS
from patro_sim._scenario import editing
from patro_sim._scenario.reading import read_toml
from patro_sim._scenario.schema import Scenario
from patro_sim._scenario.validation import validate_all

type PathLike = str | os.PathLike[str]
type Source = PathLike | Mapping[str, Any]


def bundled_folder() -> Path:
    """A wheel has the bundled files inside the package; a checkout has them at its top."""
    here = Path(__file__).parent
    return here / "bundled" if (here / "bundled").is_dir() else here.parents[1] / "scenarios"


def bundled() -> dict[str, Path]:
    """The scenarios that ship with the package, by name."""
    return {path.stem: path for path in sorted(bundled_folder().glob("*.toml"))}


def load(
    source: Source,
    overrides: Mapping[str, Any] | None = None,
    payoff: Payoff | PathLike | None = None,
    rules: Mapping[str, Rule | Mapping[str, Any]] | None = None,
    plugin: PathLike | None = None,
) -> Scenario:
    """Validate every cell. `payoff` is a user's payoff, or a plugin file as `plugin` is."""
    if isinstance(source, Mapping):
        name, document = "scenario", editing.plain(source)
    else:
        path = _find(source)
        name, document = path.stem, editing.plain(read_toml(path))
    kinds, rule_kinds = dict(BUILT_IN), dict(KINDS)
    for file in plugin, payoff:
        if isinstance(file, str | os.PathLike):
            _add_plugin(Path(file), kinds, rule_kinds)
    _add_rules(document, rules or {}, rule_kinds)
    if isinstance(payoff, Payoff):
        kinds[kind := kind_of(type(payoff))] = type(payoff)
        table = document.get("payoff")
        shared = {
            k: table[k] for k in shared_keys(payoff) if isinstance(table, dict) and k in table
        }
        own = {key: getattr(payoff, key) for key in sorted(payoff.model_fields_set)}
        document["payoff"] = {"kind": kind, **shared, **own}
    elif not isinstance(payoff, str | os.PathLike | None):
        raise InputError(f"payoff must be a Payoff instance or a plugin's path: {brief(payoff)}.")
    for key, value in (overrides or {}).items():
        editing.override(document, key, editing.plain(value))
    title = document.get("title", name)
    if not isinstance(title, str) or len(title) > 500:
        raise InputError(f"title: must be text of at most 500 characters, not {brief(title)}.")
    title = "".join(c if c.isprintable() else " " for c in title)
    return Scenario(name, title, document, validate_all(document, kinds, rule_kinds))


def _add_plugin(path: Path, payoffs: dict[str, type[Payoff]], rules: dict[str, type[Rule]]) -> None:
    module = run_plugin(path)
    own_payoffs = {kind_of(cls): cls for cls in classes_in(module, Payoff)}
    own_rules = {kind_of(cls): cls for cls in classes_in(module, Rule)}
    if not (own_payoffs or own_rules):
        raise InputError(
            f"The plugin {path} defines no subclass of patro_sim.Payoff or patro_sim.Rule."
        )
    if taken := sorted((own_payoffs.keys() & RESERVED) | (own_rules.keys() & KINDS)):
        raise InputError(f"The plugin {path} reuses the built-in kind {taken[0]!r}: rename it.")
    payoffs |= own_payoffs
    rules |= own_rules


def _add_rules(document: dict[str, Any], rules: object, kinds: dict[str, type[Rule]]) -> None:
    """Enter rules given from Python as tables, so that their keys can be set and swept."""
    if not isinstance(rules, Mapping):
        raise InputError(f"rules must be a dict from names to Rule instances, not {brief(rules)}.")
    for name, rule in rules.items():
        if isinstance(rule, Rule):
            kind = kind_of(type(rule))
            while kinds.setdefault(kind, type(rule)) is not type(rule):
                kind += "'"  # a subclass may inherit its parent's kind
            keys = {key: getattr(rule, key) for key in sorted(rule.model_fields_set)}
            rule = {"kind": kind, **keys}
        elif isinstance(rule, Mapping):
            rule = editing.plain(rule)
        else:
            raise InputError(f"rules.{name}: must be an instance of a Rule, not {brief(rule)}.")
        if isinstance(document.setdefault("rules", {}), dict):
            document["rules"][str(name)] = rule


def _find(source: PathLike) -> Path:
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A scenario is a path, a bundled name or a dict, not {brief(source)}.")
    name, shipped = os.fspath(source), bundled()
    if name in shipped and not os.path.isfile(name):
        return shipped[name]
    if not os.path.exists(name):
        raise InputError(f"No scenario file {brief(name)}. {choices(name, shipped, 'Bundled')}")
    return Path(name)
