"""The steps that this process is in. Any layer may name one; only `showing` reads them."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

_steps: list["Step"] = []


@dataclass(eq=False)
class Step:
    """Some work, with the share of it that is done."""

    name: str
    usual_seconds: float  # a guess, for until some of it is done
    done: float = 0.0
    start: float = field(default_factory=time.monotonic)
    _first: tuple[float, float] | None = None  # when any share was first done, and that share
    _last: float = 0.0  # when the share last grew

    def advance(self, share: float) -> None:
        if share > self.done:
            self.done, self._last = share, time.monotonic()
            self._first = self._first or (self._last, share)

    @property
    def is_paced(self) -> bool:
        """Whether it has advanced twice, which shows its pace apart from any set-up."""
        return self._first is not None and self.done > self._first[1]

    def seconds_left(self) -> float:
        """At the pace so far. What is overdue is expected to go on for half as long again."""
        now = time.monotonic()
        if self.done:
            since, share = self._first if self._first and self.is_paced else (self.start, 0.0)
            expected = (1 - self.done) * (self._last - since) / (self.done - share)
            waited = now - self._last
        else:
            expected, waited = self.usual_seconds, now - self.start
        return max(expected - waited, waited / 2)


@contextmanager
def step(name: str, usual_seconds: float) -> Iterator[Step]:
    """Name what is being done, in words that follow the command's own: "tuning the rules"."""
    _steps.append(own := Step(name, usual_seconds))
    try:
        yield own
    finally:
        _steps.remove(own)


def current_step() -> Step | None:
    """The outermost that has made progress, or else the innermost."""
    steps = _steps.copy()  # another thread may end one meanwhile
    return next((each for each in steps if each.done), steps[-1] if steps else None)
