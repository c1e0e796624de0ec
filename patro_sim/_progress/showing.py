"""Progress on standard error: a bar in a terminal, and a line now and then anywhere else."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from patro_sim._progress.steps import Step, current_step

FIRST_LINE_SECONDS = 3.0
_LONGEST_SILENCE = 60.0
_REFRESH_SECONDS = 0.25
_USUAL_SECONDS = 15.0  # of a command
_LAST_STEP = "Finishing"


@contextmanager
def showing_progress(task: str, after: float | None = None) -> Iterator[Callable[[float], None]]:
    """Yields a function to call with the share that is done. Time is shown without it too.

    With `after`, nothing is shown for that many seconds, and then lines alone.
    """
    whole = Step(task, _USUAL_SECONDS)
    in_terminal = False
    if after is None:
        from rich.console import Console

        in_terminal = Console(stderr=True).is_interactive
    with _bar(whole) if in_terminal else _lines(whole, after or FIRST_LINE_SECONDS):
        yield whole.advance


def _status(whole: Step) -> tuple[str, str]:
    """What is being done, and how long is left: of the whole, once its pace is known."""
    part = current_step()
    doing = _LAST_STEP if whole.done >= 1 else whole.name
    doing += f": {part.name}" if part else ""
    timed = part or whole
    if whole.is_paced and whole.done < 1:
        timed = max(whole, timed, key=Step.seconds_left)
    hedge = "about" if timed.is_paced and timed.done < 1 else "perhaps"
    where = "" if timed is whole else " in this step"
    return doing, f"{hedge} {_clock(timed.seconds_left())} left{where}"


def _clock(seconds: float) -> str:
    minutes, rest = divmod(max(round(seconds), 1), 60)
    return f"{minutes}:{rest:02d}"


@contextmanager
def _bar(whole: Step) -> Iterator[None]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn

    columns = "{task.description}", BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    with Progress(
        *columns, "{task.fields[left]}", console=Console(stderr=True), transient=True
    ) as bar:
        line = bar.add_task(whole.name, total=None, left="")

        def show() -> float:
            doing, left = _status(whole)
            total = 1 if whole.done else None
            # The clock of a full bar would stop.
            bar.update(
                line, total=total, completed=min(whole.done, 0.99), description=doing, left=left
            )
            return _REFRESH_SECONDS

        with _repeating(show, _REFRESH_SECONDS):
            yield
        show()


@contextmanager
def _lines(whole: Step, first_pause: float) -> Iterator[None]:
    stream = sys.stderr

    def show() -> float:
        elapsed = time.monotonic() - whole.start
        doing, left = _status(whole)
        share = f", {int(100 * whole.done)}%" if 0 < whole.done < 1 else ""
        with suppress(OSError, ValueError):  # a closed log must not stop the work
            print(f"{doing}{share} ({_clock(elapsed)} elapsed, {left})", file=stream, flush=True)
        return min(max(first_pause, elapsed / 4), _LONGEST_SILENCE)

    with _repeating(show, first_pause):
        yield


@contextmanager
def _repeating(show: Callable[[], float], first_pause: float) -> Iterator[None]:
    """In a thread, so that a step which reports nothing is still seen. `show` gives each pause."""
    ended = threading.Event()

    def repeat() -> None:
        pause = first_pause
        while not ended.wait(pause):
            pause = show()

    thread = threading.Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()
