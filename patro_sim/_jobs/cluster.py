"""A Dask cluster as an executor, with its failures turned into plain errors."""

import asyncio
import logging
import math
import pickle
import time
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

import cloudpickle

from patro_sim._errors import InputError
from patro_sim._files import reason
from patro_sim._jobs.software import SOFTWARE

# These log a traceback for each task in flight when a scheduler goes.
_LOGGERS = (
    "distributed",
    "distributed.client",
    "tornado.application",
    "concurrent.futures",
    "asyncio",
)
_SECONDS_TO_CONNECT = 10
_SECONDS_WITHOUT_WORKERS = 30  # enough for a worker to be restarted
_SECONDS_BETWEEN_COUNTS = 5
_OTHER_CODE = "A Dask worker has other code, and would give other numbers"


class _Cluster(Executor):
    """Each task checks its worker's software, since workers can join at any time."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._executor = client.get_executor(pure=False)
        self._check = _software_check()
        self._count = 0
        self._counted_at = -math.inf
        self._last_had_workers = time.monotonic()

    def admit_workers(self) -> None:
        try:
            self._client.wait_for_workers(1, timeout=_SECONDS_WITHOUT_WORKERS)
        except TimeoutError:
            raise InputError(
                "The Dask scheduler has no workers: start one with `dask worker`."
            ) from None
        for problem in self._client.run(self._check, on_error="return").values():
            if _OTHER_CODE in str(problem):
                raise problem

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        check = self._check

        def checked(task: bytes) -> Any:
            check()  # before unpickling, which may fail under other code
            return pickle.loads(task)()

        return self._executor.submit(checked, cloudpickle.dumps(partial(fn, *args, **kwargs)))

    def workers(self) -> int:
        """How many there are. Dask itself would wait for ever for one to come."""
        now = time.monotonic()
        if now - self._counted_at >= _SECONDS_BETWEEN_COUNTS:
            had_workers = self._count > 0 or self._counted_at == -math.inf
            self._count = len(self._client.nthreads())
            self._counted_at = now
            if self._count or had_workers:
                self._last_had_workers = now
            elif now - self._last_had_workers >= _SECONDS_WITHOUT_WORKERS:
                raise BrokenExecutor(
                    f"All the Dask workers have gone, and none came in {_SECONDS_WITHOUT_WORKERS} "
                    "seconds. Start some with `dask worker`."
                )
        return self._count

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        if self._client.status == "running":
            with suppress(OSError):
                self._executor.shutdown(wait=False)


def _software_check() -> Callable[[], None]:
    """A local function is sent by value, so it runs on a worker with any patro-sim, or none."""
    ours = dict(SOFTWARE)

    def check() -> None:
        import socket

        try:
            from patro_sim._jobs.software import SOFTWARE as theirs
        except ImportError:
            found = ["no patro-sim, or an older one"]
        else:
            found = [f"{k} {theirs.get(k)}, not {v}" for k, v in ours.items() if theirs.get(k) != v]
        if found:
            raise ImportError(
                f"{_OTHER_CODE}: on {socket.gethostname()} it has {'; '.join(found)}. "
                "Install the same versions on every machine, and restart the workers."
            )

    return check


@contextmanager
def cluster(scheduler: Any) -> Iterator[_Cluster]:
    """`scheduler` is an address or a Dask client.

    Raises:
        InputError: If there is no such scheduler, it has no workers, or one has other code.
        BrokenExecutor: If the scheduler or all the workers go, or a task kills one after another.
    """
    with _client_of(scheduler) as client:
        from distributed import KilledWorker
        from distributed.comm import CommClosedError

        address = client.scheduler.address
        remote = _Cluster(client)
        try:
            remote.admit_workers()
            yield remote
        except KilledWorker as error:
            raise BrokenExecutor(
                "One task killed several Dask workers in turn. They may be short of memory."
            ) from error
        except (Exception, asyncio.CancelledError) as error:
            if str(error).startswith(_OTHER_CODE):
                raise InputError(str(error)) from None
            lost = CancelledError, asyncio.CancelledError, CommClosedError
            if client.status == "running" and not isinstance(error, lost):
                raise
            raise BrokenExecutor(
                f"The Dask scheduler at {address} closed or restarted before the work was done."
            ) from error
        finally:
            remote.shutdown()


@contextmanager
def _client_of(scheduler: Any) -> Iterator[Any]:
    """A client of the user's own is left open."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "A scheduler needs Dask: install patro-sim with its `cluster` extra."
        ) from None
    with ExitStack() as held:
        client = scheduler
        if not isinstance(scheduler, Client):
            held.enter_context(_quiet())
            try:
                client = Client(str(scheduler), timeout=_SECONDS_TO_CONNECT, set_as_default=False)
            except (OSError, ValueError, RuntimeError) as error:
                raise InputError(
                    f"No Dask scheduler answers at {scheduler}: {reason(error)}."
                ) from error
            held.callback(_close, client)
        if client.status != "running":
            raise InputError("The Dask client is closed, or has lost its scheduler.")
        yield client


def _close(client: Any) -> None:
    with suppress(OSError, asyncio.CancelledError):
        client.close(timeout=2)


@contextmanager
def _quiet() -> Iterator[None]:
    loggers = [logging.getLogger(name) for name in _LOGGERS]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
