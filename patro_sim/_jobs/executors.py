"""Where tasks run: in this process, in local workers, or on a Dask cluster."""

import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from patro_sim import _limits as limits
from patro_sim._errors import Failure, InputError, brief
from patro_sim._jobs.cluster import cluster
from patro_sim._jobs.parcels import Parcel

_TASKS_PER_WORKER = 2  # one running, and one on its way
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_one_at_a_time = threading.RLock()  # compiled PyTensor functions are not thread-safe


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
    slots: Callable[[], int]  # how many tasks to keep in flight; raises if the workers have gone

    def map(
        self,
        task: Callable[..., Any],
        cases: Sequence[tuple[Any, ...]],
        report: Callable[[int], None],
    ) -> list[Any]:
        """Each case's result, or its `Failure`. `report` is told how many are done."""
        futures = []
        for case in cases:
            futures.append(self.executor.submit(guarded, task, *case))
            report(sum(future.done() for future in futures))
        for each in futures:
            each.result()
            report(sum(future.done() for future in futures))
        return [future.result() for future in futures]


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
        with cluster(scheduler) as remote:
            yield Pool(_Elsewhere(remote), lambda: _TASKS_PER_WORKER * (remote.workers() + 1))
    elif workers == 1:
        yield Pool(_InThisProcess(), lambda: 1)
    else:
        import loky

        # A cell may need hundreds of MB. loky then replaces its worker, and no work is lost.
        warnings.filterwarnings("ignore", "A worker was restarted while", module="loky")
        local = loky.ProcessPoolExecutor(
            workers, initializer=_follow, initargs=(os.getpid(),), env=_ONE_THREAD
        )
        try:
            yield Pool(_Elsewhere(local), lambda: _TASKS_PER_WORKER * workers)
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
