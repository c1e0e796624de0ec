"""Finding, reading and validating a scenario."""

import os
from collections.abc import Container, Iterable, Mapping
from pathlib import Path
from typing import Any

from patro_sim._errors import InputError, brief, choices
from patro_sim._experiments.base import STATED_MODELS, Experiment, keys_given
from patro_sim._experiments.registry import RESERVED_EXPERIMENTS
from patro_sim._payoffs.base import Payoff, shared_keys
from patro_sim._payoffs.learned import as_tables
from patro_sim._payoffs.registry import RESERVED
from patro_sim._plugins import classes_in, kind_of, run_plugin
from patro_sim._rules.base import Rule
from patro_sim._rules.registry import KINDS
from patro_sim._scenario import editing
from patro_sim._scenario.reading import read_toml
from patro_sim._scenario.schema import Scenario
from patro_sim._scenario.validation import Kinds, validate_all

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
    experiment: Experiment | None = None,
    analysis: Experiment | None = None,
) -> Scenario:
    """Validate every cell. `payoff` is a user's payoff, or a plugin file as `plugin` is."""
    STATED_MODELS.clear()  # the user may have edited anything since the last command
    if isinstance(source, Mapping):
        name, document = "scenario", editing.plain(source)
    else:
        path = _find(source)
        name, document = path.stem, editing.plain(read_toml(path))
    kinds = Kinds()
    for file in plugin, payoff:
        if isinstance(file, str | os.PathLike):
            _add_plugin(Path(file), kinds)
    _add_rules(document, rules or {}, kinds.rules)
    if not isinstance(payoff, str | os.PathLike | None):
        _add_payoff(document, payoff, kinds.payoffs)
    if experiment is not None:
        _add_experiment(document, experiment, kinds)
    if analysis is not None:
        _add_analysis(document, analysis, kinds.experiments)
    for key, value in (overrides or {}).items():
        editing.override(document, key, editing.plain(value))
    title = document.get("title", name)
    if not isinstance(title, str) or len(title) > 500:
        raise InputError(f"title: must be text of at most 500 characters, not {brief(title)}.")
    title = "".join(c if c.isprintable() else " " for c in title)
    return Scenario(title, document, validate_all(document, kinds, overrides or ()))


def _add_plugin(path: Path, kinds: Kinds) -> None:
    module = run_plugin(path)
    seams: list[tuple[type[Any], dict[str, Any], Container[str]]] = [
        (Experiment, kinds.experiments, RESERVED_EXPERIMENTS),
        (Payoff, kinds.payoffs, RESERVED),
        (Rule, kinds.rules, KINDS),
    ]
    if not any(classes_in(module, base) for base, _, _ in seams):
        raise InputError(
            f"The plugin {path} defines no subclass of patro_sim.Payoff, patro_sim.Rule or "
            "patro_sim.Experiment."
        )
    for base, known, reserved in seams:
        for own in classes_in(module, base):
            if (kind := kind_of(own)) in reserved:
                raise InputError(f"The plugin {path} reuses the built-in kind {kind!r}: rename it.")
            known[kind] = own


# An instance given from Python is entered as a table, so that its keys can be set and swept.


def _add_payoff(document: dict[str, Any], payoff: object, kinds: dict[str, type[Payoff]]) -> None:
    if not isinstance(payoff, Payoff):
        raise InputError(f"payoff must be a Payoff instance or a plugin's path: {brief(payoff)}.")
    kinds[kind := kind_of(type(payoff))] = type(payoff)
    shared = _keys_of(document, "payoff", shared_keys(type(payoff)))
    document["payoff"] = {"kind": kind, **shared, **keys_given(payoff), **as_tables(payoff)}


def _add_experiment(document: dict[str, Any], experiment: object, kinds: Kinds) -> None:
    """It replaces the scenario's experiment, but for the size, and the noise of the payoff."""
    if not isinstance(experiment, Experiment):
        raise InputError(
            "experiment must be an instance of a subclass of patro_sim.Experiment, such as "
            f"Stores(n=20), not {brief(experiment)}."
        )
    own_class = type(experiment)
    kinds.experiments[kind := kind_of(own_class)] = own_class
    if not experiment._traits().known_sigma:
        _move_sigma_to_payoff(document, kinds.payoffs)
    same_kind = _keys_of(document, "experiment", ["kind"]).get("kind") == kind
    shared = [key for key in Experiment.model_fields if _has_usual_default(own_class, key)]
    kept = _keys_of(document, "experiment", own_class.model_fields if same_kind else shared)
    document["experiment"] = {"kind": kind, **kept, **keys_given(experiment)}


def _add_analysis(
    document: dict[str, Any], analysis: object, kinds: dict[str, type[Experiment]]
) -> None:
    if not isinstance(analysis, Experiment):
        raise InputError(
            "analysis must be an instance of a subclass of patro_sim.Experiment, not "
            f'{brief(analysis)}. For a built-in kind, pass overrides={{"analysis": {{...}}}}.'
        )
    document["analysis"] = {"kind": _entered(type(analysis), kinds), **keys_given(analysis)}


def _entered[T](own_class: type[T], kinds: dict[str, type[T]]) -> str:
    """Its kind, made distinct from any other class's, since a subclass may inherit its parent's."""
    kind = kind_of(own_class)
    while kinds.setdefault(kind, own_class) is not own_class:
        kind += "'"
    return kind


def _move_sigma_to_payoff(document: dict[str, Any], kinds: dict[str, type[Payoff]]) -> None:
    sigma = _keys_of(document, "experiment", ["sigma"]).get("sigma")
    kind = kinds.get(str(_keys_of(document, "payoff", ["kind"]).get("kind")))
    if isinstance(sigma, int | float) and kind and "sigma" in shared_keys(kind):
        document["payoff"].setdefault("sigma", sigma)


def _has_usual_default(own_class: type[Experiment], key: str) -> bool:
    return own_class.model_fields[key].default == Experiment.model_fields[key].default


def _keys_of(document: dict[str, Any], name: str, keys: Iterable[str]) -> dict[str, Any]:
    table = document.get(name)
    return {key: table[key] for key in keys if isinstance(table, dict) and key in table}


def _add_rules(document: dict[str, Any], rules: object, kinds: dict[str, type[Rule]]) -> None:
    if not isinstance(rules, Mapping):
        raise InputError(f"rules must be a dict from names to Rule instances, not {brief(rules)}.")
    for name, rule in rules.items():
        if isinstance(rule, Rule):
            rule = {"kind": _entered(type(rule), kinds), **keys_given(rule)}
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
