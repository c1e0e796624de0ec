"""Signs that a user's code has changed: in what a worker would be sent, or in a file that it read.

A sign only has saved work done again in full, so a false one costs nothing but time. The lack of
one never suffices alone: see `replay`.
"""

import hashlib
import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib.util import source_from_cache
from pathlib import Path
from types import CodeType, FrameType
from typing import Any

from pytensor.graph import Variable

from patro_sim._jobs.jobs import Job
from patro_sim._jobs.parcels import (
    PACKAGE_FOLDER,
    ModelPickler,
    by_value,
    is_installed,
    own_types,
    users_modules,
)

type FileDigests = dict[str, str]

# Made by pydantic or Python from the rest of a class, and different in every process.
_DERIVED = "__pydantic_", "_abc_", "__signature__", "__dict__", "__weakref__", "__firstlineno__"

_watching: list[set[str]] = []


def has_own_code(job: Job) -> bool:
    return job.model is not None or bool(own_types(job.cell.own_types))


def code_digest(job: Job) -> str | None:
    """Of the user's parts, and every function and value that they reach. None if unpicklable."""
    cell = job.cell
    parts: list[Any] = [cell.experiment, cell.payoff, cell.rules, *filter(None, [cell.analysis])]
    if job.model:
        model = job.model.model
        parts += [job.model.estimate, model.basic_RVs, model.deterministics]
    for cls in own_types(cell.own_types):  # an installed one is pickled by its name alone
        path = str(getattr(sys.modules.get(cls.__module__), "__file__", ""))
        if is_installed(path):
            parts.append(file_digest(path))
    file = io.BytesIO()
    try:
        with by_value(users_modules()):
            _RepeatablePickler(file).dump_with_methods(parts)
    except Exception:
        return None
    return hashlib.sha256(file.getvalue()).hexdigest()


class _RepeatablePickler(ModelPickler):
    """Leaves out what differs between two processes with the same code. It cannot be unpickled."""

    def persistent_id(self, obj: Any) -> Any:
        if type(obj) is str:  # whether two equal strings are one object is an accident
            return obj.encode(errors="replace")
        if type(obj) in (set, frozenset):
            return sorted(obj, key=repr)
        return None

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, CodeType):  # a notebook gives its cells new file names in each session
            return list, (), [obj.co_code, obj.co_consts, obj.co_names, obj.co_exceptiontable]
        if isinstance(obj, Variable):
            return list, (), _what_it_computes(obj)
        reduced = super().reducer_override(obj)
        if isinstance(obj, type) and reduced is not NotImplemented:
            stated = {k: v for k, v in vars(obj).items() if not k.startswith(_DERIVED)}
            return list, (), [obj.__name__, obj.__bases__, stated]
        return reduced


def _what_it_computes(variable: Any) -> list[Any]:
    if node := variable.owner:
        # An operation that wraps a graph is known by that graph: it caches much else.
        inner = getattr(node.op, "inner_outputs", None)
        operation = [type(node.op), inner] if inner else node.op
        return [variable.name, operation, node.inputs, variable.index]
    if hasattr(variable, "get_value"):  # a stream of random numbers is seeded before each use
        value = variable.get_value()
        return [variable.name, None if hasattr(value, "bit_generator") else value]
    return [variable.name, getattr(variable, "data", None)]


def file_digest(path: str) -> str:
    """Empty if there is no such file."""
    with suppress(OSError):
        if os.path.isfile(path):
            with open(path, "rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
    return ""


@contextmanager
def files_read(watch: bool) -> Iterator[FileDigests]:
    """Filled on leaving, with the files that a user's code opened through Python meanwhile."""
    if watch:
        _start_auditing()
    paths: set[str] = set()
    digests: FileDigests = {}
    _watching.append(paths)
    try:
        yield digests
    finally:
        _watching.pop()
    digests |= {path: file_digest(path) for path in paths}


@cache
def _start_auditing() -> None:
    """Once, since Python cannot remove such a hook."""
    sys.addaudithook(_note_opened_file)


def _note_opened_file(event: str, arguments: tuple[Any, ...]) -> None:
    if event != "open" or not _watching:
        return
    name, _, flags = arguments
    if isinstance(name, int) or flags & os.O_WRONLY or not _in_users_code(sys._getframe(1)):
        return
    path = os.fsdecode(name)  # a relative one stays so, and is looked up anew where a run resumes
    if Path(path).parent.name == "__pycache__":  # a module that is imported inside a function
        with suppress(ValueError):
            path = source_from_cache(path)
    if not is_installed(path):
        _watching[-1].add(path)


def _in_users_code(frame: FrameType | None) -> bool:
    """Whether a function of the user's stands between this frame and the package."""
    while frame and not frame.f_code.co_filename.startswith(PACKAGE_FOLDER):
        if not is_installed(frame.f_code.co_filename):
            return True
        frame = frame.f_back
    return False
