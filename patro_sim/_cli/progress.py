"""Progress on standard error: a bar in a terminal, and a line now and then in a log."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

FIRST_LINE_SECONDS = 3.0
_LONGEST_SILENCE = 60.0
_LAST_STEP = "Finishing"


@contextmanager
def showing_progress(task: str) -> Iterator[Callable[[float], None]]:
    """Yields a function to call with the share that is done. Time is shown without it too."""
    from rich.console import Console

    with (_bar if Console(stderr=True).is_interactive else _lines)(task) as advance:
        yield advance


@contextmanager
def _bar(task: str) -> Iterator[Callable[[float], None]]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn

    columns = "{task.description}", BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        line = bar.add_task(task, total=None)

        def advance(share: float) -> None:  # the clock of a full bar would stop
            step = task if share < 1 else _LAST_STEP
            bar.update(line, total=1, completed=min(share, 0.99), description=step)

        yield advance


@contextmanager
def _lines(task: str) -> Iterator[Callable[[float], None]]:
    """Written by a thread, so that a step which reports nothing is still seen to be running."""
    stream, start, ended, done = sys.stderr, time.monotonic(), threading.Event(), 0.0

    def advance(share: float) -> None:
        nonlocal done
        done = share

    def write() -> None:
        pause = FIRST_LINE_SECONDS
        while not ended.wait(pause):
            elapsed = time.monotonic() - start
            step = _LAST_STEP if done >= 1 else f"{task}, {int(100 * done)}%" if done else task
            minutes, seconds = divmod(round(elapsed), 60)
            with suppress(OSError, ValueError):  # a closed log must not stop the work
                print(f"{step} ({minutes}:{seconds:02d} elapsed)", file=stream, flush=True)
            pause = min(max(FIRST_LINE_SECONDS, elapsed / 4), _LONGEST_SILENCE)

    writer = threading.Thread(target=write, daemon=True)
    writer.start()
    try:
        yield advance
    finally:
        ended.set()
        writer.join()
