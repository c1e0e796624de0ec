"""A Dask cluster as an executor, with its failures turned into plain errors."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from typing import Any

from patro_sim._errors import InputError
from patro_sim._files import reason

# These log a traceback for each task in flight when a scheduler goes.
_LOGGERS = (
    "distributed",
    "distributed.client",
    "tornado.application",
    "concurrent.futures",
    "asyncio",
)


@contextmanager
def cluster(scheduler: Any) -> Iterator[tuple[Executor, Callable[[], int]]]:
    """An executor, and a count of its workers. `scheduler` is an address or a Dask client.

    Raises:
        InputError: If there is no such scheduler, or it has no workers.
        BrokenExecutor: If the scheduler closes, or a task kills one worker after another.
    """
    try:
        from distributed import Client, KilledWorker
        from distributed.comm import CommClosedError
    except ImportError:
        raise InputError(
            "A scheduler needs Dask: install patro-sim with its `cluster` extra."
        ) from None
    with ExitStack() as held:
        client = scheduler
        if not isinstance(scheduler, Client):
            held.enter_context(_quiet())
            try:
                client = Client(str(scheduler), timeout=10, set_as_default=False)
            except (OSError, ValueError, RuntimeError) as error:
                raise InputError(
                    f"No Dask scheduler answers at {scheduler}: {reason(error)}."
                ) from error
            held.callback(_close, client)
        if client.status != "running":
            raise InputError("The Dask client is closed, or has lost its scheduler.")
        address, executor = client.scheduler.address, client.get_executor(pure=False)
        try:
            try:
                client.wait_for_workers(1, timeout=30)
            except TimeoutError:
                raise InputError(
                    "The Dask scheduler has no workers: start one with `dask worker`."
                ) from None
            workers = cache(lambda _: len(client.nthreads()))  # asked anew every few seconds
            yield executor, lambda: workers(int(time.monotonic() / 5))
        except KilledWorker as error:
            raise BrokenExecutor(
                "One task killed several Dask workers in turn. They may be short of memory."
            ) from error
        except (Exception, asyncio.CancelledError) as error:
            lost = CancelledError, asyncio.CancelledError, CommClosedError
            if client.status == "running" and not isinstance(error, lost):
                raise
            raise BrokenExecutor(
                f"The Dask scheduler at {address} closed or restarted before the work was done."
            ) from error
        finally:
            if client.status == "running":
                with suppress(OSError):
                    executor.shutdown(wait=False)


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
