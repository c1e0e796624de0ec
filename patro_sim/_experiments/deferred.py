"""Slow libraries, imported when they are first used.

An experiment's keys and its model share a file. Checking a scenario reads only the keys, and
should not have to wait over a second for PyMC.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__all__ = ["compiling", "component", "pm", "priors", "pt", "special"]


class _Deferred:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        return getattr(import_module(self._name), attribute)


if TYPE_CHECKING:
    import pymc as pm
    import pytensor.tensor as pt
    from scipy import special

    from patro_sim import _compiling as compiling
    from patro_sim._priors import component
    from patro_sim._priors import prior as priors
else:
    pm = _Deferred("pymc")
    pt = _Deferred("pytensor.tensor")
    special = _Deferred("scipy.special")
    compiling = _Deferred("patro_sim._compiling")
    component = _Deferred("patro_sim._priors.component")
    priors = _Deferred("patro_sim._priors.prior")
