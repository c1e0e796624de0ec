"""Sending a value to workers, with whatever code of the user's it needs."""

import io
import os
import pickle
import sys
import sysconfig
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from patro_sim._errors import InputError
from patro_sim._jobs.software import LIBRARIES

PACKAGE_FOLDER = f"{Path(__file__).parents[1]}{os.sep}"
_STANDARD_LIBRARY = sysconfig.get_path("stdlib")
_MOST_OPENED = 4  # parcels that a worker keeps unpacked

# PyMC keeps a distribution's methods in these single-dispatch functions, not on its class.
_DISPATCHERS = {
    "pymc.logprob.abstract": ("_logprob", "_logcdf", "_logccdf", "_icdf"),
    "pymc.distributions.distribution": ("_support_point",),
    "pymc.distributions.shape_utils": ("_change_dist_size",),
    "pymc.distributions.transforms": ("_default_transform",),
}

_opened: dict[str, Any] = {}


def is_installed(path: str) -> bool:
    """Whether a file is part of Python, of a library or of this package, and so on every worker."""
    in_library = "site-packages" in path or "dist-packages" in path
    return in_library or path.startswith((_STANDARD_LIBRARY, PACKAGE_FOLDER, "<frozen"))


def own_types(types: Iterable[type]) -> list[type]:
    """Those that a user wrote, out of the classes of some parts and their bases."""
    return [cls for cls in dict.fromkeys(types) if not _is_ours(cls.__module__)]


def _is_ours(module: str) -> bool:
    """Of this package or what it is built on, even if that is run from a checkout."""
    return module.partition(".")[0] in ("patro_sim", "pydantic", "builtins", *LIBRARIES)


def users_modules() -> list[ModuleType]:
    """Every loaded module of source that is not installed."""
    found = []
    for name, module in list(sys.modules.items()):
        if isinstance(module, ModuleType) and vars(module).get("__name__") == name:
            path = str(vars(module).get("__file__"))
            if path.endswith(".py") and not is_installed(path) and not _is_ours(name):
                found.append(module)
    return found


@contextmanager
def by_value(modules: Iterable[ModuleType]) -> Iterator[None]:
    """Have cloudpickle write out these modules' code and data, where it would give their names."""
    already = cloudpickle.list_registry_pickle_by_value()
    added = {module for module in modules if module.__name__ not in already}
    for module in added:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in added:
            cloudpickle.unregister_pickle_by_value(module)


class ModelPickler(cloudpickle.Pickler):
    """Also sends the density of a `CustomDist`, or of a distribution class of the user's."""

    def __init__(self, file: Any) -> None:
        super().__init__(file)
        self._classes: list[type] = []  # pickled by value, and their methods not yet

    def reducer_override(self, obj: Any) -> Any:
        reduced = super().reducer_override(obj)
        if isinstance(obj, type) and reduced is not NotImplemented:
            self._classes.append(obj)
        return reduced

    def dump_with_methods(self, value: Any) -> None:
        """The value, then a pickle for each method that is registered for a class in it."""
        self.dump(value)
        while self._classes:
            cls = self._classes.pop()
            for module, names in _DISPATCHERS.items():
                for name in names:
                    dispatcher = getattr(sys.modules.get(module), name, None)
                    if dispatcher and cls in dispatcher.registry:
                        self.dump((module, name, cls, dispatcher.registry[cls]))


def _pack(value: Any, modules: Iterable[ModuleType]) -> bytes:
    file = io.BytesIO()
    with by_value(modules):
        ModelPickler(file).dump_with_methods(value)
    return file.getvalue()


def _unpack(packed: bytes) -> Any:
    file = io.BytesIO(packed)
    unpickler = pickle.Unpickler(file)
    value = unpickler.load()
    with suppress(EOFError):
        while True:
            module, name, cls, method = unpickler.load()
            getattr(import_module(module), name).register(cls, method)
    return value


class Parcel[T]:
    """A value for workers: pickled at most once, and unpickled once by each process."""

    def __init__(self, value: T, types: Iterable[type] = ()) -> None:
        """`types` are the classes of the experiment, payoff and rules in it, with their bases."""
        self._value: T | None = value
        self._own_types = own_types(types)
        self._token = uuid.uuid4().hex
        self._packed = b""

    def pack(self) -> None:
        """All of a user's modules go by value, so that a worker's stale copy is never used."""
        if self._packed:
            return
        for cls in self._own_types:
            # pydantic keeps every local variable of the function in which a class was defined.
            if getattr(cls, "__pydantic_complete__", False):
                cls.__pydantic_parent_namespace__ = None  # type: ignore[attr-defined]
        modules = users_modules()
        with suppress(Exception):
            self._packed = _pack(self._value, modules)
            return
        # A whole library that is installed from a checkout may not pickle. Workers can import it.
        defining = {cls.__module__ for cls in self._own_types}
        try:
            self._packed = _pack(self._value, [m for m in modules if m.__name__ in defining])
        except Exception as error:
            names = ", ".join(sorted(cls.__name__ for cls in self._own_types))
            raise InputError(
                f"{names or 'The model'} cannot be sent to workers ({error}). "
                "Open files, locks and the like inside the code that uses them, or use one worker."
            ) from error

    def __getstate__(self) -> dict[str, Any]:
        self.pack()
        return vars(self) | {"_value": None, "_own_types": []}

    def open(self) -> T:
        if self._value is not None:
            return self._value
        if self._token not in _opened:
            while len(_opened) >= _MOST_OPENED:
                del _opened[next(iter(_opened))]
            _opened[self._token] = _unpack(self._packed)
        return _opened[self._token]
