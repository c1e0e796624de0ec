"""Which class each `kind` names: the built-in payoffs, and those in a user's plugin file."""

import hashlib
import sys
import traceback
from pathlib import Path
from types import ModuleType

from patro_sim._errors import InputError
from patro_sim._files import decode, read_bytes
from patro_sim._payoffs.base import Payoff
from patro_sim._payoffs.linear_pricing import LinearPricing
from patro_sim._payoffs.loglinear_pricing import LoglinearPricing
from patro_sim._payoffs.newsvendor import Newsvendor
from patro_sim._payoffs.plain import Plain
from patro_sim._payoffs.service import Service

BUILT_IN: dict[str, type[Payoff]] = {
    payoff.kind: payoff for payoff in (Newsvendor, Service, LinearPricing, LoglinearPricing, Plain)
}


def kind_of(payoff: type[Payoff]) -> str:
    return payoff.kind or payoff.__name__


def load_plugin(path: Path) -> dict[str, type[Payoff]]:
    """Run a Python file and return the payoffs that it defines, by kind."""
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
    found = {
        kind_of(value): value
        for value in vars(module).values()
        if isinstance(value, type) and issubclass(value, Payoff) and value is not Payoff
    }
    if not found:
        raise InputError(f"The plugin {path} defines no subclass of patro_sim.Payoff.")
    if taken := sorted(found.keys() & BUILT_IN.keys()):
        raise InputError(f"The plugin {path} reuses the built-in kind {taken[0]!r}: rename it.")
    return found
