"""A user's Python file of experiments, payoffs and rules."""

import hashlib
import sys
import traceback
from pathlib import Path
from types import ModuleType

from patro_sim._errors import InputError
from patro_sim._files import decode, read_bytes


def kind_of(cls: type) -> str:
    """The name that selects an experiment, a payoff or a rule in a scenario."""
    return getattr(cls, "kind", "") or cls.__name__


def classes_in[T](module: ModuleType, base: type[T]) -> list[type[T]]:
    classes = [value for value in vars(module).values() if isinstance(value, type)]
    return [cls for cls in classes if issubclass(cls, base) and cls is not base]


def run_plugin(path: Path) -> ModuleType:
    source = decode(read_bytes(path, 10_000_000, "plugin"), str(path))
    module = ModuleType("patro_sim_plugin_" + hashlib.sha256(source.encode()).hexdigest()[:12])
    module.__file__ = str(path)
    sys.modules[module.__name__] = module  # pydantic resolves annotations through it
    try:
        exec(compile(source, str(path), "exec"), module.__dict__)
    except Exception as error:
        lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f[0] == str(path)]
        where = f" at line {lines[-1]}" if lines else ""
        raise InputError(
            f"The plugin {path} failed{where}: {type(error).__name__}: {error}"
        ) from error
    return module
