"""Where tasks run: in this process, in local workers, or on a Dask cluster."""

import os
import signal
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

import cloudpickle
from threadpoolctl import ThreadpoolController

from patro_sim import _limits as limits
from patro_sim._errors import Failure, InputError, brief
from patro_sim._jobs.cluster import cluster

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_one_at_a_time = threading.RLock()  # compiled PyTensor functions are not thread-safe
_opened: dict[str, Any] = {}


class Parcel[T]:
    """A value for workers: pickled at most once, and unpickled once by each process."""

    def __init__(self, value: T, own_types: tuple[Any, ...] = ()) -> None:
        """`own_types` are a user's classes and functions, which workers may be unable to import."""
        self._value: T | None = value
        self._own_types, self._token, self._packed = own_types, uuid.uuid4().hex, b""

    def pack(self) -> None:
        if self._packed:
            return
        for item in self._own_types:
            # pydantic keeps every local variable of the function in which a class was defined.
            if getattr(item, "__pydantic_complete__", False):
                item.__pydantic_parent_namespace__ = None
        names = [getattr(item, "__module__", "") or "" for item in self._own_types]
        modules = {sys.modules[name] for name in names if _is_users(name)}
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        try:
            self._packed = cloudpickle.dumps(self._value)
        except Exception as error:
            own = {item.__name__ for item in self._own_types if _is_own(item)}
            raise InputError(
                f"{', '.join(sorted(own)) or 'The model'} cannot be sent to workers ({error}). "
                "Open files, locks and the like inside the code that uses them, or use one worker."
            ) from error
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)

    def __getstate__(self) -> dict[str, Any]:
        self.pack()
        return vars(self) | {"_value": None, "_own_types": ()}

    def open(self) -> T:
        if self._value is not None:
            return self._value
        if self._token not in _opened:
            while len(_opened) >= 4:
                del _opened[next(iter(_opened))]
            _opened[self._token] = cloudpickle.loads(self._packed)
        return _opened[self._token]


def _is_own(item: Any) -> bool:
    package = str(getattr(item, "__module__", "")).partition(".")[0]
    return hasattr(item, "__name__") and package not in ("patro_sim", "pydantic", "builtins")


def _is_users(module: str) -> bool:
    path = getattr(sys.modules.get(module), "__file__", None)
    return bool(path) and not module.startswith("patro_sim.") and "site-packages" not in str(path)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def guarded(task: Callable[..., Any], *arguments: Any) -> Any:
    """The task's result, or a `Failure`: one cell must not take the others with it."""
    try:
        with _one_at_a_time, _thread_pools().limit(limits=1):
            return task(*arguments)
    except InputError as error:
        return Failure(str(error), bad_input=True)
    except Exception as error:
        cause: BaseException | None = error
        while cause:  # numba wraps a Ctrl-C that lands in compiled code in errors of its own
            if isinstance(cause, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            cause = cause.__cause__
        return Failure(f"{type(error).__name__}: {error}", bad_input=False)


class _InThisProcess(Executor):
    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_result(fn(*args, **kwargs))
        return future


@dataclass(frozen=True)
class _Elsewhere(Executor):
    """Packs parcels first, since an executor would bury the cause of a failure to do so."""

    executor: Executor

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        for argument in args:
            if isinstance(argument, Parcel):
                argument.pack()
        return self.executor.submit(fn, *args, **kwargs)


@dataclass(frozen=True)
class Pool:
    executor: Executor
    slots: Callable[[], int]  # how many tasks to keep in flight


@contextmanager
def open_pool(workers: int = 1, scheduler: Any = None) -> Iterator[Pool]:
    """`scheduler` is a Dask scheduler's address, or a Dask client."""
    if (
        isinstance(workers, bool)
        or not isinstance(workers, int)
        or not 1 <= workers <= limits.WORKERS
    ):
        raise InputError(f"workers: must be from 1 to {limits.WORKERS}, not {brief(workers)}.")
    if scheduler is not None:
        if workers > 1:
            raise InputError("Give either workers or a scheduler, which has workers of its own.")
        with cluster(scheduler) as (executor, threads):
            yield Pool(_Elsewhere(executor), lambda: 2 * threads() + 2)
    elif workers == 1:
        yield Pool(_InThisProcess(), lambda: 1)
    else:
        import loky

        local = loky.ProcessPoolExecutor(
            workers, initializer=_follow, initargs=(os.getpid(),), env=_ONE_THREAD
        )
        try:
            yield Pool(_Elsewhere(local), lambda: 2 * workers)
        finally:
            local.shutdown(kill_workers=True)


def _follow(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
